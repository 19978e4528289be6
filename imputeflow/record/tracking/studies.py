"""Studies on a team's MLflow. Each has an experiment "NAME (ledger)", whose one run holds its ledger.

MLflow lets nobody change or remove a param, and refuses a second value for one. So line 12 of the ledger is the
param `entry.000012`, and of two workers that write it at once, one is refused.
"""

import re
import time
from collections import defaultdict
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from imputeflow.record.store.mlflow_files import is_closed_to_us, is_in_a_workspace, keep_mlflow_apart
from imputeflow.record.store.server import HeldLedger
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.local_store import TrackingError
from imputeflow.record.tracking.tracker import Tracker, is_web_address

_SUFFIX = " (ledger)"
_NAME_TAG = "imputeflow.ledger_of"
_ENTRY = re.compile(r"entry\.(\d{6})(\.\d\d)?")
# MLflow would cut a param at 6,000 characters.
_PIECE = 5000
_SECONDS_TO_BEGIN = 20
_ABOUT = "imputeflow keeps the ledger of a study here. The study cannot go on without it, so never delete it."


def connected(
    workspace: Workspace, experiment: str | None = None, tracker: Tracker | None = None
) -> Workspace:
    """The workspace with the team's server, if one is named. `experiment` is where a new study's runs will go."""
    keep_mlflow_apart(workspace)
    tracker = tracker or Tracker(workspace)
    return replace(workspace, server=Studies(tracker, experiment) if tracker.address else None)


class Studies:
    """The `Server` of record/store/server.py."""

    def __init__(self, tracker: Tracker, experiment: str | None) -> None:
        self.tracker, self.address, self._experiment = tracker, str(tracker.address), experiment
        self.ledger_ids: dict[str, str] = {}

    def _experiments(self, name: str | None) -> list[Any]:
        from mlflow.entities import ViewType

        client = self.tracker.client
        if name is not None:
            return list(filter(None, [client.get_experiment_by_name(name[:400] + _SUFFIX)]))
        found, token = [], None
        while True:
            page = client.search_experiments(
                ViewType.ALL, filter_string=f"name LIKE '%{_SUFFIX}'", page_token=token
            )
            found += page
            if not (token := page.token):
                return found

    def ledgers(self, name: str | None) -> list[HeldLedger]:
        with self.tracker.talking():
            ids = [each.experiment_id for each in self._experiments(name)]
        runs = defaultdict(list)
        for run in self.tracker.search(ids, f"tags.`{_NAME_TAG}` LIKE '%'", deleted_too=True):
            runs[run.data.tags[_NAME_TAG]].append(run)
        held = [_held(study, own) for study, own in runs.items() if name in (None, study)]
        if name is None:
            self.ledger_ids.clear()
        else:
            self.ledger_ids.pop(name, None)
        self.ledger_ids |= {each.name: each.id for each in held}
        return held

    def open_ledger(self, name: str) -> str:
        """Only one worker can create the experiment. Any other waits for the run that this one is about to make."""
        if name not in self.ledger_ids:
            experiment, is_ours = self._create_experiment(name)
            deadline = time.monotonic() + (0 if is_ours else _SECONDS_TO_BEGIN)
            while not self.ledgers(name) and time.monotonic() < deadline:
                time.sleep(0.2)
            if name not in self.ledger_ids:
                tags = {_NAME_TAG: name, "mlflow.note.content": _ABOUT}
                self.tracker.end_run(self.tracker.start_run(experiment, "ledger", tags).run_id, "FINISHED")
                self.ledgers(name)
        return self.ledger_ids[name]

    def _create_experiment(self, name: str) -> tuple[Any, bool]:
        """And whether this call made it. A locked plan goes where the study's other files do."""
        tracker = self.tracker
        with tracker.talking():
            of_runs = tracker.client.get_experiment_by_name((self._experiment or name)[:400])
            location = None if is_web_address(self.address) else tracker.folder.as_uri()
            if of_runs and not is_in_a_workspace(of_runs.artifact_location):
                location = of_runs.artifact_location
            try:
                tags = {"mlflow.experimentKind": "custom_model_development", "mlflow.note.content": _ABOUT}
                made = tracker.client.create_experiment(name[:400] + _SUFFIX, location, tags)
                return tracker.client.get_experiment(made), True
            except Exception:
                if found := self._experiments(name):
                    return found[0], False
                raise

    def add_line(self, ledger_id: str, position: int, line: bytes) -> bool:
        key, text = f"entry.{position:06}", line.decode("ascii")
        first, *others = (text[start : start + _PIECE] for start in range(0, len(text), _PIECE))
        return self.claim(
            ledger_id, {key: first} | {f"{key}.{at:02}": each for at, each in enumerate(others, 2)}
        )

    def claim(self, ledger_id: str, params: Mapping[str, str]) -> bool:
        """Whether these params now have these values. A refusal does not tell that from a fault, so it reads them."""
        failure = None
        try:
            self.tracker.log(ledger_id, {}, params, {})
        except TrackingError as error:
            failure = error
        held = self.data_of(ledger_id).params
        if failure and held.keys().isdisjoint(params):
            raise failure
        return all(held.get(key) == value for key, value in params.items())

    def data_of(self, ledger_id: str) -> Any:
        with self.tracker.talking():
            return self.tracker.client.get_run(ledger_id).data

    def keep_note(self, ledger_id: str, key: str, text: str) -> None:
        self.tracker.log(ledger_id, {}, {}, {key: text})

    def note(self, ledger_id: str, key: str) -> str | None:
        text: str | None = self.data_of(ledger_id).tags.get(key)
        return text

    def upload(self, ledger_id: str, path: Path) -> None:
        self.tracker.upload(ledger_id, path, PurePosixPath())

    def download(self, wanted: Mapping[Path, tuple[str, str]]) -> None:
        by_run: dict[str, dict[str, Path]] = defaultdict(dict)
        for path, (run_id, name) in wanted.items():
            by_run[run_id][name] = path
        with self.tracker.talking(), ThreadPoolExecutor(8) as threads:
            list(threads.map(self._download_from, by_run, by_run.values()))

    def _download_from(self, run_id: str, paths: Mapping[str, Path]) -> None:
        """What lies in another account's workspace is as good as missing."""
        run = self.tracker.find_run(run_id)
        if run is None or is_closed_to_us(run.info.artifact_uri):
            return
        for name, path in paths.items():
            with TemporaryDirectory(dir=path.parent) as folder:
                try:
                    self.tracker.download(run, name, folder).rename(path)
                except TrackingError:
                    if name in set(self.tracker.artifact_names(run_id)):
                        raise

    def unlisted_runs(self, name: str, entries: Collection[Mapping[str, Any]]) -> list[Any]:
        """The study's runs in MLflow that read a table, and that these entries know nothing of."""
        with self.tracker.talking():
            named = (
                self.tracker.client.get_experiment_by_name(each[:400])
                for each in {name, self._experiment or name}
            )
            own = {each.experiment_id: each.name for each in named if each}
        ids = {
            *own,
            *(each["experiment_id"] for each in entries if "study" in each and "experiment_id" in each),
        }
        listed = {entry.get("run_id") for entry in entries}
        return [
            run
            for run in self.tracker.search(ids, "tags.table_sha256 LIKE '%'")
            if run.info.run_id not in listed
            and run.data.tags.get("plan", own.get(run.info.experiment_id)) == name
        ]


def _held(name: str, runs: list[Any]) -> HeldLedger:
    """A run that nobody has written to may be left from a start that was cut short."""
    used = [run for run in runs if run.data.params]
    run = min(used or runs, key=lambda each: (each.info.start_time, each.info.run_id))
    lines: dict[int, str] = defaultdict(str)
    for key, value in sorted(run.data.params.items()):
        if found := _ENTRY.fullmatch(key):
            lines[int(found[1])] += value
    problems = []
    if len(used) > 1:
        ids = " and ".join(each.info.run_id for each in used)
        problems.append(f"the ledger of '{name}' has forked: the MLflow runs {ids} each hold one")
    if run.info.lifecycle_stage != "active":
        problems.append(
            f"the ledger of '{name}', MLflow run {run.info.run_id}, was deleted but can be restored"
        )
    return HeldLedger(run.info.run_id, name, [line.encode() for line in lines.values()], problems)
