"""A workspace's ledger and files, checked. No run is opened except through this."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from imputeflow.errors import RecordError, UsageError
from imputeflow.record.store.archive import Unpacked
from imputeflow.record.store.fetching import fetch, note_as_fetched, was_made_here
from imputeflow.record.store.files import read_json, sha256_of
from imputeflow.record.store.ledger import ENDINGS, Entry, Ledger, closes_a_zip, find_run, runs_in
from imputeflow.record.store.shared import entries_of_study, merged, refresh, shared_ledgers
from imputeflow.record.store.workspace import Workspace, run_file
from imputeflow.record.upgrade import was_uploaded

_SAID_TWICE = {"name": "name", "user": "user", "time": "started", "reason": "reason"}


def describe_problems(problems: Sequence[str]) -> str:
    return "\n".join(["The record does not verify:", *(f"- {each}" for each in problems)])


class Record:
    """The ledgers as they stood when this was made. Runs share their data snapshots, so each file is hashed once.

    It has the workspace's own ledger, and those of the studies on a team's server. With `study`, it has only the
    entries that decide that study's next run.
    """

    def __init__(self, workspace: Workspace, study: str | None = None) -> None:
        self.workspace = workspace
        self.is_export = isinstance(workspace, Unpacked)
        self.hashes: dict[str, str | None] = {}
        self._unfetched: dict[str, str] = {}
        self._shared_problems = defaultdict(list, refresh(workspace, study))
        self._shared_runs: set[object] = set()
        ledger = Ledger(workspace)
        if self.is_export:
            self.entries = ledger.entries()
            self._own_problems = ledger.problems(excerpt=True) + self._lost_end()
        else:
            with workspace.lock_to_read("ledger"):
                copies = shared_ledgers(workspace)
                self.entries = merged([ledger, *copies])
                self._own_problems = ledger.problems() + self._unlisted_runs()
                for copy in (each for each in copies if study in (None, each.name)):
                    self._shared_problems[copy.name] += copy.problems()
                    self._shared_runs |= {entry.get("run_id") for entry in copy.entries()}
                if study:
                    self.entries = entries_of_study(workspace, study)
        self.ledger_problems = [*self._own_problems, *chain(*self._shared_problems.values())]
        self.runs = runs_in(self.entries)
        self.entries_of: dict[object, list[Entry]] = defaultdict(list)
        for entry in self.entries:
            self.entries_of[str(entry.get("run_id"))].append(entry)

    def _lost_end(self) -> list[str]:
        is_linked = any("earlier" in entry for entry in self.entries)
        if is_linked and not closes_a_zip(self.entries[-1]):
            return ["the ledger entry that closed this export was removed, and others may have been"]
        return []

    def _unlisted_runs(self) -> list[str]:
        listed = {str(entry.get("run_id")) for entry in self.entries}
        found = (path.parents[1].name for path in self.workspace.artifacts.glob("*/artifacts/manifest.json"))
        return [
            f"run {run_id} has a manifest, but was removed from the ledger"
            for run_id in found
            if run_id not in listed
        ]

    def problems_of(self, name: str | None) -> list[str]:
        """Those of the ledgers that concern this study. Another study's damage on the server stops no work here."""
        return self._own_problems + self._shared_problems.get(str(name), [])

    @property
    def own_studies(self) -> set[str]:
        """Those that were run in this workspace, or else all: a server may have many that are not its business."""
        own = {run["name"] for run in self.runs if not self.is_foreign(run)}
        return own or {entry["name"] for entry in self.entries} | set(self._shared_problems)

    def find(self, reference: str) -> Entry:
        """The run that an id, a unique prefix or `latest` names, from a ledger that verifies."""
        names = self.own_studies
        try:
            found = find_run(
                [run for run in self.runs if reference != "latest" or run["name"] in names], reference
            )
        except UsageError:
            self.require_intact()
            raise
        self._require_none(self.problems_of(found["name"]))
        return found

    def is_foreign(self, summary: Entry) -> bool:
        """Whether another workspace made the run, so that its files come from the server."""
        return summary["run_id"] in self._shared_runs and not was_made_here(self.workspace, summary["run_id"])

    def is_elsewhere(self, summary: Entry) -> bool:
        """Whether it is sealed, and its files were never uploaded and are out of reach."""
        is_kept_there = self.is_foreign(summary) and not was_uploaded(summary)
        return is_kept_there and bool(_manifest_file(summary)) and self.manifest_of(summary) is None

    def fetch(self, summary: Entry, files: Collection[str] | None = None) -> None:
        """Bring these files of a foreign run, or all. `run_problems` then says what was wrong with them."""
        if self.is_foreign(summary) and (manifest := self.manifest_of(summary)):
            hashes = {
                file: manifest["files"][file] for file in (manifest["files"] if files is None else files)
            }
            self._fetch(summary, hashes, manifest["mlflow"]["uploaded"])

    def _fetch(self, summary: Entry, files: Mapping[str, str], uploaded: Mapping[str, str]) -> None:
        if self.workspace.server and (wanted := {f: h for f, h in files.items() if f not in self._unfetched}):
            own = {
                file: file.partition("/")[0] if "/artifacts/" in file else summary["run_id"]
                for file in wanted
            }
            note_as_fetched(self.workspace, summary["run_id"])
            self._unfetched |= fetch(self.workspace, wanted, own | dict(uploaded))
            for file in (each for each in wanted if self.hashes.get(each, "") is None):
                del self.hashes[file]

    def why_lacking(self, summary: Entry, file: str) -> str:
        """Why a file of the run cannot be read, and what to do."""
        if not self.is_foreign(summary) or self.workspace.artifact(file).exists():
            return f"artifacts/{file} is changed or missing. Restore the workspace from a copy."
        if not was_uploaded(summary):
            return (
                f"The files of run {summary['run_id']} are only in the workspace that made it. Work there. For a team "
                "to share them, track the study on a server, or in an experiment with a shared artifact location."
            )
        if file in self._unfetched:
            return describe_problems([self._unfetched[file]])
        return f"Run {summary['run_id']} is kept at {summary.get('tracking')}. Set MLFLOW_TRACKING_URI to it."

    def runs_of(self, plan_name: str) -> list[Entry]:
        """Newest first."""
        return [run for run in reversed(self.runs) if run["name"] == plan_name]

    def file_problems(self, files: Mapping[str, str]) -> Iterator[str]:
        for file, recorded in files.items():
            if file not in self.hashes:
                path = self.workspace.artifact(file)
                self.hashes[file] = sha256_of(path) if path.is_file() else None
            if self.hashes[file] != recorded:
                yield f"artifacts/{file} {'is missing' if self.hashes[file] is None else 'was changed'}"

    def manifest_of(self, summary: Entry) -> dict[str, Any] | None:
        """None where the run has none, or it is not the one that the ledger names."""
        sealed = _manifest_file(summary)
        if self.is_foreign(summary):
            self._fetch(summary, sealed, {})
        if not sealed or any(self.file_problems(sealed)):
            return None
        return read_json(self.workspace.artifact(*sealed))

    def files_of(self, summary: Entry) -> dict[str, str]:
        """The run's manifest and all that it lists, with their hashes."""
        manifest = self.manifest_of(summary)
        return _manifest_file(summary) | (manifest["files"] if manifest else {})

    def run_problems(self, summary: Entry) -> list[str]:
        """Those of the run's own files and entries. A foreign run's file is checked once it has been fetched."""
        files, problems = self.files_of(summary), []
        if self.is_foreign(summary):
            if not self.is_elsewhere(summary):
                problems = [self._unfetched[file] for file in files if file in self._unfetched]
            files = {file: sha256 for file, sha256 in files.items() if self.workspace.artifact(file).exists()}
        problems += self.file_problems(files)
        if manifest := self.manifest_of(summary):
            problems += _contradictions(summary, manifest, self.entries_of[summary["run_id"]])
            lock = manifest["lock"]
            if lock and not any(is_lock(entry, lock) for entry in self.entries):
                problems.append(f"ledger entry {lock['number']} was removed")
        return problems

    def require_intact(self, summary: Entry | None = None) -> None:
        """Refuse a ledger that does not verify, or this run of it."""
        if summary:
            self._require_none(self.problems_of(summary["name"]) + self.run_problems(summary))
        else:
            self._require_none(self.ledger_problems)

    def _require_none(self, problems: Sequence[str]) -> None:
        if problems:
            remedy = "Restore the workspace from a copy, or begin another with --home."
            is_local = not self.is_export and (self._own_problems or not self.workspace.server)
            raise RecordError(describe_problems(problems) + (f"\n{remedy}" if is_local else ""))


def is_lock(entry: Entry, lock: Mapping[str, Any]) -> bool:
    """Whether this is the entry of the lock that a manifest names."""
    return (entry["number"], entry.get("file")) == (lock["number"], lock["file"])


def _manifest_file(summary: Entry) -> dict[str, str]:
    sha256 = summary.get("manifest_sha256")
    return {run_file(summary["run_id"], "manifest.json"): sha256} if sha256 else {}


def _contradictions(summary: Entry, manifest: Mapping[str, Any], entries: Sequence[Entry]) -> Iterator[str]:
    """The chain cannot show these in an export, whose entries have gaps between them."""
    if (manifest["run_id"], manifest["status"]) != (summary["run_id"], summary["status"]):
        yield f"the ledger calls run {summary['run_id']} {summary['status']}, and its manifest does not"
    starts = [entry for entry in entries if entry["kind"] == "started"]
    if not starts:
        yield f"the ledger entry that started run {summary['run_id']} was removed"
    elif len(starts) > 1 or sum(entry["kind"] in ENDINGS for entry in entries) > 1:
        yield f"the ledger starts or ends run {summary['run_id']} twice"
    elif any(starts[0].get(ours) != manifest[theirs] for ours, theirs in _SAID_TWICE.items()):
        yield f"the ledger and the manifest differ on how run {summary['run_id']} started"
    for entry in (each for each in entries if each["kind"] == "approved"):
        if not entry.get("key"):
            yield f"the approval in ledger entry {entry['number']} is not signed"
        elif entry.get("manifest_sha256") != summary["manifest_sha256"]:
            yield f"the approval in ledger entry {entry['number']} was given to another record than this"
