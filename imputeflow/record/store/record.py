"""A workspace's ledger and files, checked. No run is opened except through this."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from imputeflow.errors import RecordError
from imputeflow.record.store.archive import Unpacked
from imputeflow.record.store.files import read_json, sha256_of
from imputeflow.record.store.ledger import ENDINGS, Entry, Ledger, closes_a_zip, runs_in
from imputeflow.record.store.workspace import Workspace, run_file

_SAID_TWICE = {"name": "name", "user": "user", "time": "started", "reason": "reason"}


def describe_problems(problems: Sequence[str]) -> str:
    return "\n".join(["The record does not verify:", *(f"- {each}" for each in problems)])


class Record:
    """The ledger as it stood when this was made. Runs share their data snapshots, so each file is hashed once."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.is_export = isinstance(workspace, Unpacked)
        self.hashes: dict[str, str | None] = {}
        ledger = Ledger(workspace)
        if self.is_export:
            self.entries = ledger.entries()
            self.ledger_problems = ledger.problems(excerpt=True) + self._lost_end()
        else:
            with workspace.lock_to_read("ledger"):
                self.entries = ledger.entries()
                self.ledger_problems = ledger.problems() + self._unlisted_runs()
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
        if not sealed or any(self.file_problems(sealed)):
            return None
        return read_json(self.workspace.artifact(*sealed))

    def files_of(self, summary: Entry) -> dict[str, str]:
        """The run's manifest and all that it lists, with their hashes."""
        manifest = self.manifest_of(summary)
        return _manifest_file(summary) | (manifest["files"] if manifest else {})

    def run_problems(self, summary: Entry) -> list[str]:
        """Those of the run's own files and entries."""
        problems = list(self.file_problems(self.files_of(summary)))
        if manifest := self.manifest_of(summary):
            problems += _contradictions(summary, manifest, self.entries_of[summary["run_id"]])
            lock = manifest["lock"]
            if lock and not any(entry["number"] == lock["number"] for entry in self.entries):
                problems.append(f"ledger entry {lock['number']} was removed")
        return problems

    def require_intact(self, summary: Entry | None = None) -> None:
        """Refuse a ledger that does not verify, or this run of it."""
        if problems := self.ledger_problems + (self.run_problems(summary) if summary else []):
            remedy = "Restore the workspace from a copy, or begin another with --home."
            raise RecordError(describe_problems(problems) + ("" if self.is_export else f"\n{remedy}"))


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
