"""A parent run and its children in MLflow, with a transcript of all that MLflow was told, for `verify`."""

import time
import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from imputeflow.record.store.mlflow_files import show_in_mlflow
from imputeflow.record.tracking import bulk
from imputeflow.record.tracking.tracker import PARENT_TAG, Tracker

# The file that holds a transcript where there is no manifest.
TRANSCRIPT = "mlflow.json"


def _now() -> int:
    return int(time.time() * 1000)


class TrackedRuns:
    """Every method may be called again after it failed."""

    def __init__(self, tracker: Tracker, experiment: str, name: str) -> None:
        self._tracker = tracker
        self._experiment = tracker.experiment(experiment)
        self.experiment_id = str(self._experiment.experiment_id)
        self._logged: dict[str, dict[str, dict[str, Any]]] = {}
        self._info: dict[str, dict[str, Any]] = {}
        self._published: set[str] = set()
        self._uploaded: dict[str, str] = {}
        self.run_id = self._start(name, {})
        self.is_remote = self._info[self.run_id]["artifact_uri"] != tracker.own_place(self.run_id)
        self.in_bulk = not self.is_remote and bulk.takes_bulk(tracker.store)

    def _start(self, name: str, tags: Mapping[str, str]) -> str:
        info = self._tracker.start_run(self._experiment, name, tags)
        kept = ("run_name", "user_id", "start_time", "artifact_uri")
        self._info[info.run_id] = {key: getattr(info, key) for key in kept}
        self._logged[info.run_id] = {"metrics": {}, "params": {}, "tags": dict(tags)}
        return str(info.run_id)

    def start_child(self, name: str, tags: Mapping[str, str]) -> str:
        """Where runs go in bulk, MLflow hears of it only in `end_children`."""
        tags = {PARENT_TAG: self.run_id, **tags}
        if not self.in_bulk:
            return self._start(name, tags)
        run_id = uuid.uuid4().hex
        self._info[run_id] = {
            "run_name": name[:200],
            "user_id": tags.get("mlflow.user", "unknown"),
            "start_time": _now(),
            "artifact_uri": self._tracker.own_place(run_id),
        }
        self._logged[run_id] = {"metrics": {}, "params": {}, "tags": tags}
        return run_id

    def log(
        self,
        run_id: str,
        metrics: Mapping[str, float] | None = None,
        params: Mapping[str, str] | None = None,
        tags: Mapping[str, Any] | None = None,
    ) -> None:
        values: dict[str, Mapping[str, Any]] = {
            "metrics": metrics or {},
            "params": params or {},
            "tags": {key: str(value)[:5000] for key, value in (tags or {}).items() if value is not None},
        }
        # With one time for a run's metrics, a second attempt adds no second point.
        timestamp = self._info[run_id].setdefault("metrics_time", _now()) if metrics else 0
        if run_id == self.run_id or not self.in_bulk:
            self._tracker.log(run_id, **values, timestamp=timestamp)
        for kind, logged in values.items():
            self._logged[run_id][kind].update(logged)

    def describe(self, experiment_tags: Mapping[str, str], description: str) -> None:
        self._tracker.describe(self._experiment, experiment_tags, self.run_id, description)

    def changed(self, file: str) -> None:
        self._published.discard(file)

    def publish(self, files: Iterable[str]) -> None:
        """Give MLflow the files that it does not have yet."""
        workspace = self._tracker.workspace
        for file in [file for file in files if file not in self._published]:
            path, folder = workspace.artifact(file), file.partition("/")[0]
            is_snapshot = folder not in self._info  # In the workspace, runs share it.
            if self.is_remote:
                # A snapshot goes with its own run, and so only where the study's experiment points.
                holder = self.run_id if is_snapshot else folder
                self._tracker.upload(holder, path)
                self._uploaded[file] = holder
            elif not is_snapshot:
                show_in_mlflow(workspace, file)
            self._published.add(file)

    def end_children(self, run_ids: Sequence[str]) -> None:
        for run_id in run_ids:
            if not self.in_bulk:
                self._info[run_id]["end_time"] = _now()
                self._tracker.end_run(run_id, "FINISHED", self._info[run_id]["end_time"])
            self._info[run_id].setdefault("end_time", _now())
        if self.in_bulk and run_ids:
            runs = [(run_id, self._info[run_id], self._logged[run_id]) for run_id in run_ids]
            with self._tracker.talking():
                bulk.add_finished_runs(self._tracker.store, self.experiment_id, runs)

    def transcript(self, status: str) -> dict[str, Any]:
        """MLflow as it will be after `end`."""
        self._status, self._info[self.run_id]["end_time"] = status, _now()
        return {
            "address": self._tracker.address,
            "experiment_id": self.experiment_id,
            "experiment": {key: getattr(self._experiment, key) for key in ("name", "artifact_location")},
            "folder": self._tracker.folder.as_uri(),
            "status": status,
            "runs": self._logged,
            "info": self._info,
            "uploaded": dict(self._uploaded),
        }

    def end(self) -> None:
        self._tracker.end_run(self.run_id, self._status, self._info[self.run_id]["end_time"])
