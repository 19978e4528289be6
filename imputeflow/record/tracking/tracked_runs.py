"""A parent run and its children in MLflow, with a transcript of all that MLflow was told, for `verify`."""

import time
from collections.abc import Iterable, Mapping
from pathlib import PurePosixPath
from typing import Any

from imputeflow.record.store.mlflow_files import show_in_mlflow
from imputeflow.record.store.workspace import name_in_run, run_file
from imputeflow.record.tracking.tracker import PARENT_TAG, Tracker

# The file that holds a transcript where there is no manifest.
TRANSCRIPT = "mlflow.json"


def _now() -> int:
    return int(time.time() * 1000)


class TrackedRuns:
    """Every method may be called again after it failed."""

    def __init__(self, tracker: Tracker, experiment: str, name: str, parent: str | None = None) -> None:
        self._tracker = tracker
        self._experiment = tracker.experiment(experiment)
        self.experiment_id = str(self._experiment.experiment_id)
        self._logged: dict[str, dict[str, dict[str, Any]]] = {}
        self._steps: dict[str, Mapping[int, Mapping[str, float]]] = {}
        self._info: dict[str, dict[str, Any]] = {}
        self._published: set[str] = set()
        self._uploaded: dict[str, str] = {}
        self._linked: list[str] = []
        self._datasets: list[list[str]] = []
        self.run_id = self._start(name, {PARENT_TAG: parent} if parent else {})
        self.is_remote = self._info[self.run_id]["artifact_uri"] != tracker.own_place(self.run_id)

    def _start(self, name: str, tags: Mapping[str, str]) -> str:
        info = self._tracker.start_run(self._experiment, name, tags)
        kept = ("run_name", "user_id", "start_time", "artifact_uri")
        self._info[info.run_id] = {key: getattr(info, key) for key in kept}
        self._logged[info.run_id] = {"metrics": {}, "params": {}, "tags": dict(tags)}
        return str(info.run_id)

    def start_child(self, name: str, tags: Mapping[str, str]) -> str:
        return self._start(name, {PARENT_TAG: self.run_id, **tags})

    def log(
        self,
        run_id: str,
        metrics: Mapping[str, float] | None = None,
        params: Mapping[str, str] | None = None,
        tags: Mapping[str, Any] | None = None,
    ) -> None:
        self.log_steps(run_id, {0: metrics} if metrics else {}, params, tags)

    def log_steps(
        self,
        run_id: str,
        steps: Mapping[int, Mapping[str, float]],
        params: Mapping[str, str] | None = None,
        tags: Mapping[str, Any] | None = None,
    ) -> None:
        """`steps` has the metrics of each step, in rising order. A run's steps are all logged in one call."""
        texts = {key: str(value)[:5000] for key, value in (tags or {}).items() if value is not None}
        # With one time for a run's metrics, a second attempt adds no second point.
        timestamp = self._info[run_id].setdefault("metrics_time", _now()) if steps else 0
        self._tracker.log(run_id, steps, params or {}, texts, timestamp)
        logged = self._logged[run_id]
        logged["params"].update(params or {})
        logged["tags"].update(texts)
        for metrics in steps.values():
            logged["metrics"].update(metrics)
        if steps.keys() - {0}:
            self._steps[run_id] = steps

    def rename(self, name: str) -> None:
        if self._info[self.run_id]["run_name"] != name[:200]:
            self._tracker.rename(self.run_id, name[:200])
            self._info[self.run_id]["run_name"] = name[:200]

    def log_dataset(self, name: str, sha256: str, file: str) -> None:
        """Its source is a run's copy of the snapshot, which MLflow finds wherever that run's files are.

        Within an experiment, MLflow keeps the first source that it was given for a name and a digest. Where that one
        can no longer be loaded, the dataset gets a name of its own.
        """
        self.publish([file])
        if any(logged[1] == sha256 for logged in self._datasets):
            return
        name = name[:400]
        if self._tracker.has_lost_dataset(self.experiment_id, name, sha256):
            name = f"{name} ({self.run_id[:8]})"
        uri = self._tracker.log_dataset(self.run_id, name, sha256, f"runs:/{self.run_id}/{name_in_run(file)}")
        self._datasets.append([name, sha256, uri])

    def describe(self, experiment_tags: Mapping[str, str], description: str) -> None:
        self._tracker.describe(self._experiment, experiment_tags, self.run_id, description)

    def changed(self, file: str) -> None:
        self._published.discard(file)

    def publish(self, files: Iterable[str]) -> None:
        """Give MLflow the files that it does not have yet."""
        workspace = self._tracker.workspace
        for file in [file for file in files if file not in self._published]:
            folder = file.partition("/")[0]
            is_snapshot = folder not in self._info  # In the workspace, runs share it.
            if self.is_remote:
                # A snapshot goes with its own run, and so only where the study's experiment points.
                holder = self.run_id if is_snapshot else folder
                self._tracker.upload(
                    holder, workspace.artifact(file), PurePosixPath(name_in_run(file)).parent
                )
                self._uploaded[file] = holder
            elif is_snapshot:
                show_in_mlflow(workspace, file, run_file(self.run_id, name_in_run(file)))
                self._linked.append(file)
            else:
                show_in_mlflow(workspace, file)
            self._published.add(file)

    def end_child(self, run_id: str) -> None:
        self._info[run_id]["end_time"] = _now()
        self._tracker.end_run(run_id, "FINISHED", self._info[run_id]["end_time"])

    def transcript(self, status: str) -> dict[str, Any]:
        """MLflow as it will be after `end`. `runs` has each metric's latest value, and `steps` any others."""
        self._status = status
        self._info[self.run_id]["end_time"] = _now()
        return {
            "address": self._tracker.address,
            "experiment_id": self.experiment_id,
            "experiment": {key: getattr(self._experiment, key) for key in ("name", "artifact_location")},
            "folder": self._tracker.folder.as_uri(),
            "status": status,
            "runs": self._logged,
            "steps": self._steps,
            "info": self._info,
            "uploaded": dict(self._uploaded),
            "linked": list(self._linked),
            "datasets": self._datasets,
        }

    def end(self) -> None:
        self._tracker.end_run(self.run_id, self._status, self._info[self.run_id]["end_time"])
