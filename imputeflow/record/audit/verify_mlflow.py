"""Compares what MLflow holds with the transcript in the record."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from imputeflow.record.store.files import sha256_of
from imputeflow.record.store.mlflow_files import files_below
from imputeflow.record.store.workspace import Workspace, name_in_run, run_file
from imputeflow.record.tracking.local_store import OtherReleaseError, TrackingError
from imputeflow.record.tracking.tracker import PARENT_TAG, Tracker, dataset_source
from imputeflow.record.upgrade import usual_places

# Anyone may tag a run or note on it, but not with a tag that would pass for one of ours.
_OUR_TAGS = (
    *(PARENT_TAG, "mlflow.source.git.commit", "status", "reason", "sets_reused_from", "prefect_run_id"),
    *("file_sha256", "table_sha256", "set_sha256"),
    *("plan", "cut", "lock", "ledger", "verdict", "rejection", "expectations"),
)
_EDITS = {
    "run_name": "was renamed",
    "user_id": "has another user",
    "start_time": "has another start time",
    "end_time": "has another end time",
}


@dataclass(frozen=True)
class Expected:
    """`recorded` is the transcript."""

    run_id: str
    recorded: Mapping[str, Any]
    files: Mapping[str, str]

    def agrees(self, run_id: str, key: str, value: Any) -> bool:
        """Whether this is the run's name, user or time of that key. A time that was not noted lies in a period."""
        info = self.recorded["info"][run_id]
        if key in info:
            return bool(value == info[key])
        earliest, latest = self.recorded["period"]
        return isinstance(value, int) and earliest <= value <= latest

    def histories(self, run_id: str) -> dict[str, dict[int, float]]:
        """Each metric's value at each step."""
        steps = self.recorded["steps"].get(run_id) or {0: self.recorded["runs"][run_id]["metrics"]}
        histories: dict[str, dict[int, float]] = defaultdict(dict)
        for step, metrics in steps.items():
            for key, value in metrics.items():
                histories[key][int(step)] = value
        return histories


class MlflowChecker:
    """Opens each store once."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._trackers: dict[str | None, Tracker] = {}

    def problems(self, expected: Expected) -> list[str]:
        address = expected.recorded["address"]
        tracker = self._trackers.get(address) or self._tracker_for(address)
        if address is None and not tracker.database.exists():
            return ["mlflow.db is missing"]
        try:
            with tracker.talking():
                if address is None and address not in self._trackers:
                    tracker.require_sound()
                self._trackers[address] = tracker
                return list(_Comparison(tracker, expected).problems())
        except TrackingError as error:
            # A server that is away or a store that is too new says nothing of the record. A damaged file does.
            if error.transient or isinstance(error, OtherReleaseError) or not tracker.is_sqlite:
                raise
            return [f"MLflow's store cannot be read. {str(error).splitlines()[0]}"]

    def _tracker_for(self, address: str | None) -> Tracker:
        """The recorded address has no credentials, and a server may move, so the configured one comes first."""
        if address is None:
            return Tracker(self._workspace, Tracker(self._workspace).local_uri)
        if Tracker(self._workspace).address is None:
            raise TrackingError(
                f"This record was tracked at {address}. Set MLFLOW_TRACKING_URI to that server, "
                "or pass --offline to check the files and the ledger alone."
            )
        return Tracker(self._workspace)


class _Comparison:
    def __init__(self, tracker: Tracker, expected: Expected) -> None:
        self._tracker, self._expected = tracker, expected
        self._recorded, self._run_id = expected.recorded, expected.run_id

    def problems(self) -> Iterator[str]:
        tracker, run_id = self._tracker, self._run_id
        parent = tracker.find_run(run_id)
        if parent is None or parent.info.lifecycle_stage != "active":
            fate = (
                "and purged, with its metrics, params and files" if parent is None else "but can be restored"
            )
            yield f"MLflow run {run_id} was deleted {fate}; --offline checks the record without it"
            return
        self._experiment = tracker.client.get_experiment(parent.info.experiment_id)
        yield from self._experiment_problems()
        children = tracker.children(parent.info.experiment_id, run_id)
        found = {run.info.run_id: run for run in (parent, *children) if run.info.lifecycle_stage == "active"}
        ours = {each: found[each] for each in self._recorded["runs"] if each in found}
        for each in self._recorded["runs"]:
            if each in ours:
                yield from self._info_problems(ours[each].info)
                yield from self._data_problems(ours[each])
                yield from self._dataset_problems(ours[each])
            else:
                yield f"MLflow run {each}, a set of {run_id}, was deleted or lost its {PARENT_TAG}"
        yield from self._added_runs(parent, found)
        yield from self._history_problems(ours)
        yield from self._uploaded_file_problems() if self._recorded["uploaded"] else self._link_problems(ours)

    def _places(self, uri: str) -> set[str]:
        """A move of the workspace corrects its own store, and leaves a team's as it was."""
        now = uri.replace(self._recorded["folder"], self._tracker.folder.as_uri(), 1)
        return {now} if self._tracker.address is None else {now, uri}

    def _experiment_problems(self) -> Iterator[str]:
        experiment, recorded = self._experiment, self._recorded["experiment"]
        label = f"the MLflow experiment of run {self._run_id}"
        if str(experiment.experiment_id) != self._recorded["experiment_id"]:
            yield f"MLflow run {self._run_id} was moved to another experiment"
            return
        if experiment.lifecycle_stage != "active":
            yield f"{label} was deleted"
        if experiment.name != recorded["name"]:
            yield f"{label} was renamed"
        location = recorded.get("artifact_location")
        if location and experiment.artifact_location not in self._places(location):
            yield f"{label} has another artifact location"

    def _info_problems(self, info: Any) -> Iterator[str]:
        run_id, expected = info.run_id, self._recorded["info"][info.run_id]
        status = self._recorded["status"] if run_id == self._run_id else "FINISHED"
        if info.status != status:
            yield f"MLflow run {run_id} has the status {info.status}, not {status}"
        for key, edit in _EDITS.items():
            if not self._expected.agrees(run_id, key, getattr(info, key)):
                yield f"MLflow run {run_id} {edit}"
        if "artifact_uri" in expected:
            places = self._places(expected["artifact_uri"])
        else:
            places = usual_places(str(self._experiment.artifact_location), run_id)
        if info.artifact_uri not in places:
            yield f"MLflow run {run_id} has another artifact location"

    def _data_problems(self, run: Any) -> Iterator[str]:
        run_id = run.info.run_id
        for kind, logged in self._recorded["runs"][run_id].items():
            stored = getattr(run.data, kind)
            keys = logged | stored
            if kind == "tags":
                logged = logged | {"mlflow.runName": self._recorded["info"][run_id]["run_name"]}
                keys = dict.fromkeys([*logged, *_OUR_TAGS])
            for key in keys:
                if stored.get(key) != logged.get(key):
                    what = "added" if key not in logged else "edited" if key in stored else "removed"
                    yield f"{kind[:-1]} '{key}' of MLflow run {run_id} was {what}"

    def _dataset_problems(self, run: Any) -> Iterator[str]:
        datasets = self._recorded["datasets"] if run.info.run_id == self._run_id else []
        stored = [
            (
                *(getattr(each.dataset, key) or "" for key in ("name", "digest", "source_type", "source")),
                each.dataset.schema or each.dataset.profile or "",
                {tag.key: tag.value for tag in each.tags},
            )
            for each in run.inputs.dataset_inputs
        ]
        for name, sha256, uri in datasets:
            if (name, sha256[:32], "local", dataset_source(uri), "", {"sha256": sha256}) not in stored:
                yield f"the dataset {name} of MLflow run {run.info.run_id} was edited or removed"
        if len(stored) > len(datasets):
            yield f"a dataset was added to MLflow run {run.info.run_id}"

    def _added_runs(self, parent: Any, found: Mapping[str, Any]) -> Iterator[str]:
        tracker, ours = self._tracker, self._recorded["runs"]
        if tracker.is_database:
            with tracker.tables() as tables:
                tagged = tables.runs_tagged(PARENT_TAG, ours)
            below = [tracker.find_run(run_id) for run_id in tagged if run_id not in ours]
        else:
            sets = (each for each in ours if each != self._run_id)
            deeper = (run for each in sets for run in tracker.children(parent.info.experiment_id, each))
            below = [run for run in (*found.values(), *deeper) if run.info.run_id not in ours]
        for run in below:
            if run and run.info.lifecycle_stage == "active" and not _is_lost_attempt(run, parent):
                yield f"MLflow run {run.info.run_id} was added as a child of {run.data.tags[PARENT_TAG]}"

    def _stored_histories(self, runs: Mapping[str, Any]) -> dict[tuple[str, str], list[Any]]:
        """A server gives one history a request, so there a child of one set is held to its latest values."""
        tracker = self._tracker
        histories: dict[tuple[str, str], list[Any]] = defaultdict(list)
        if tracker.is_database:
            with tracker.tables() as tables:
                for point in tables.metric_points(runs):
                    histories[point.run_uuid, point.key].append(point)
            return histories
        for run_id, run in runs.items():
            has_history = run_id == self._run_id or run_id in self._recorded["steps"]
            for latest in run.data.to_proto().metrics:
                history = tracker.client.get_metric_history(run_id, latest.key) if has_history else [latest]
                histories[run_id, latest.key] = history
        return histories

    def _history_problems(self, runs: Mapping[str, Any]) -> Iterator[str]:
        histories = self._stored_histories(runs)
        for run_id, run in runs.items():
            latest = {point.key: [point] for point in run.data.to_proto().metrics}
            for key, logged in self._expected.histories(run_id).items():
                history = histories.pop((run_id, key), [])
                if len(history) < len(logged):
                    yield f"the history of metric '{key}' of MLflow run {run_id} was removed"
                elif not all(
                    self._is_as_logged(run_id, point, logged) for point in (*history, *latest.get(key, ()))
                ):
                    yield f"metric '{key}' of MLflow run {run_id} was edited"
        for run_id, key in histories:
            yield f"metric '{key}' of MLflow run {run_id} was added"

    def _is_as_logged(self, run_id: str, point: Any, by_step: Mapping[int, float]) -> bool:
        is_same = point.value == by_step.get(point.step) and not getattr(point, "is_nan", False)
        return is_same and self._expected.agrees(run_id, "metrics_time", point.timestamp)

    def _link_problems(self, runs: Mapping[str, Any]) -> Iterator[str]:
        folder, files = self._tracker.folder, self._expected.files
        # A team's database still points at where a moved workspace was.
        here = {each for each, run in runs.items() if run.info.artifact_uri == self._tracker.own_place(each)}
        sources = {file: file for file in files}
        sources |= {run_file(self._run_id, name_in_run(file)): file for file in self._recorded["linked"]}
        for link, file in sources.items():
            if (run_id := link.partition("/")[0]) in here:
                shown, own = folder / link, self._tracker.workspace.artifact(file)
                if not shown.is_file():
                    yield f"{shown.name} of MLflow run {run_id} is missing in {folder.name}/"
                elif not (own.is_file() and shown.samefile(own)) and sha256_of(shown) != files[file]:
                    yield f"{shown.name} of MLflow run {run_id} was changed in {folder.name}/"
        for run_id in sorted(here):
            for file in files_below(folder, run_id):
                if file not in sources:
                    yield f"{file.partition('/artifacts/')[2] or file} was added to MLflow run {run_id}"

    def _uploaded_file_problems(self) -> Iterator[str]:
        files = self._expected.files
        held: dict[str, dict[str, str]] = {run_id: {} for run_id in self._recorded["runs"]}
        for file, sha256 in files.items():
            # The manifest cannot list itself as uploaded.
            if holder := self._recorded["uploaded"].get(file, file.startswith(self._run_id) and self._run_id):
                held.setdefault(holder, {})[name_in_run(file)] = sha256
        for holder, hashes in held.items():
            run = self._tracker.find_run(holder)
            is_gone = run is None or run.info.lifecycle_stage != "active"
            if is_gone and holder in self._recorded["may_be_gone"]:
                continue
            listed = set(self._tracker.artifact_names(holder)) if run else set()
            for name in sorted(listed - set(hashes)):
                yield f"{name} was added to MLflow run {holder}"
            for name, sha256 in hashes.items():
                with tempfile.TemporaryDirectory(prefix="imputeflow-") as folder:
                    if name not in listed:
                        yield f"{name} of MLflow run {holder} is missing on the server"
                    elif sha256_of(self._tracker.download(run, name, folder)) != sha256:
                        yield f"{name} of MLflow run {holder} was changed on the server"


def _is_lost_attempt(run: Any, parent: Any) -> bool:
    """A server may create a run and fail to say so. The next attempt makes another, and this stays empty."""
    is_empty = run.info.status == "RUNNING" and not run.data.metrics and not run.data.params
    return is_empty and parent.info.start_time <= run.info.start_time <= (parent.info.end_time or 0)
