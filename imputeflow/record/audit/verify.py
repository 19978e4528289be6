"""All that `verify` checks: the record, who signed it, what was added to it, and MLflow's copy."""

import re
import zipfile
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from imputeflow.errors import RecordError, UsageError, name_some
from imputeflow.record.audit.verify_mlflow import Expected, MlflowChecker
from imputeflow.record.store.files import read_json, sha256_of
from imputeflow.record.store.ledger import Entry, closes_a_zip, find_run
from imputeflow.record.store.load import Run
from imputeflow.record.store.mlflow_files import files_below
from imputeflow.record.store.plans import fetch_lock
from imputeflow.record.store.record import Record
from imputeflow.record.store.workspace import Workspace, run_file
from imputeflow.record.tracking.studies import Studies
from imputeflow.record.tracking.tracked_runs import TRANSCRIPT
from imputeflow.record.upgrade import upgraded_transcript

# Each row of an ADaM file names its run, and the first comes after a header of some kilobytes.
_BYTES_SEARCHED = 1 << 22


def verify(
    record: Record,
    reference: str | None = None,
    *,
    keys: Sequence[str] = (),
    head: str | None = None,
    offline: bool = False,
) -> dict[str, Any]:
    """Check one run, or every sealed run of the record's own studies. `keys` are the public keys to be trusted."""
    workspace, names = record.workspace, record.own_studies
    asks_mlflow = not (offline or record.is_export)
    runs = [run for run in record.runs if run["name"] in names]
    try:
        sealed = [run for run in runs if run.get("manifest_sha256")]
        chosen = (
            [find_run(runs if reference == "latest" else record.runs, reference)] if reference else sealed
        )
    except UsageError:
        if not record.ledger_problems:
            raise
        chosen, names = [], set()
    if reference and chosen:
        names = {chosen[0]["name"]}
    entries = [entry for entry in record.entries if entry["name"] in names or "study" not in entry]
    problems = (
        [each for name in names for each in record.problems_of(name)] if names else record.ledger_problems[:]
    )
    elsewhere = [] if reference else [run["run_id"] for run in chosen if record.is_elsewhere(run)]
    chosen = [run for run in chosen if run["run_id"] not in elsewhere]
    ids = {run["run_id"] for run in chosen}
    concerned = [entry for entry in entries if not reference or entry.get("run_id") in ids]
    # Whoever may read a run may export it, with or without a key. That changes nothing of the run.
    to_be_signed = [entry for entry in concerned if entry["kind"] != "exported"]
    if keys and (untrusted := [entry["number"] for entry in to_be_signed if entry.get("key") not in keys]):
        problems.append(f"ledger entry {name_some(untrusted)} is not signed by a key that you gave")
    if head and not any(entry["hash"] == head.lower() for entry in entries):
        problems.append(f"the ledger has no entry with the head {head}: it was cut short or rewritten")
    is_closed = record.is_export and closes_a_zip(entries[-1])
    if (
        is_closed
        and keys
        and entries[-1].get("key") not in keys
        and entries[-1]["hash"] != (head or "").lower()
    ):
        problems.append(
            "the export is not signed by a key that you gave, so its last approvals may have been cut off: "
            "have it exported with a key, or pass the head that `export` printed"
        )

    mlflow = MlflowChecker(workspace)
    for entry in concerned:
        files = _files_named_in(entry)
        if entry["kind"] == "locked" and files:
            fetch_lock(workspace, entry)
        changed = list(record.file_problems(files))
        problems += changed + _added_files(workspace, files)
        transcript = run_file(str(entry.get("comparison_id")), TRANSCRIPT)
        if transcript in files and asks_mlflow and not changed:
            del files[transcript]
            recorded = upgraded_transcript(read_json(workspace.artifact(transcript)))
            problems += mlflow.problems(Expected(entry["comparison_id"], recorded, files))
    for summary in chosen:
        if not summary.get("manifest_sha256"):
            problems.append(f"run {summary['run_id']} never finished: it is {summary['status']}")
        record.fetch(summary)
        problems += record.run_problems(summary)
        files = record.files_of(summary)
        if record.is_foreign(summary):
            lacking = (file for file in files if not workspace.artifact(file).exists())
            if (file := next(lacking, None)) and not record.run_problems(summary):
                problems.append(record.why_lacking(summary, file))
        if not record.manifest_of(summary):
            continue
        problems += _foreign_files(workspace, files) if record.is_export else _added_files(workspace, files)
        if asks_mlflow:
            with suppress(RecordError):  # Its causes are listed, and leave nothing to compare MLflow with.
                problems += mlflow.problems(
                    Expected(summary["run_id"], Run(record, summary).manifest["mlflow"], files)
                )
    if not reference:
        problems += _misnamed_snapshots(record) + _unlisted_runs(record, names)
    return {
        "ok": not problems,
        "problems": list(dict.fromkeys(problems)),
        "runs": [{key: run.get(key) for key in ("run_id", "name", "status", "approvals")} for run in chosen],
        "unfinished": [] if reference else [run["run_id"] for run in runs if not run.get("manifest_sha256")],
        "elsewhere": elsewhere,
        "files": len(record.hashes),
        "mlflow_checked": asks_mlflow,
        "entries": len(entries),
        "all_approvals_shown": is_closed or not record.is_export,
        "unsigned_entries": sum(not entry.get("key") for entry in to_be_signed),
        "keys": sorted({str(entry["key"]) for entry in concerned if entry.get("key")}),
        "head": entries[-1]["hash"] if entries else None,
    }


def verify_file(
    record: Record,
    path: Path,
    *,
    keys: Sequence[str] = (),
    head: str | None = None,
    offline: bool = False,
) -> dict[str, Any]:
    """Which run a file was exported from, whether it is unchanged, and whether that run verifies."""
    workspace, sha256 = record.workspace, sha256_of(path)
    exports = [entry for entry in record.entries if isinstance(entry.get("exports"), dict)]
    same = [entry for entry in exports if sha256 in entry["exports"].values()]
    alike = same or [entry for entry in exports if path.name in entry["exports"]]
    named = None if same else _run_named_in(path, record)
    if not (named or alike):
        record.require_intact()
        raise RecordError(
            f"{path} is no export of the workspace {workspace.home}: its ledger has neither the file's hash nor "
            "a run that the file names. For another workspace's file, pass --home."
        )
    run_id = named or alike[-1]["run_id"]
    found = verify(record, run_id, keys=keys, head=head, offline=offline)
    # Such as the report under --out.
    is_copy = sha256 in record.files_of(find_run(record.runs, run_id)).values()
    if not same and not is_copy:
        found["problems"].append(
            f"{path} is not as it was exported from run {run_id}: the ledger lacks its hash"
        )
    elif same and keys and not any(entry.get("key") in keys for entry in same):
        found["problems"].append(f"the export of {path} is not signed by a key that you gave")
    exported = {key: same[0][key] for key in ("time", "user")} if same else None
    about = {"path": str(path), "run_id": run_id, "unchanged": bool(same or is_copy), "exported": exported}
    return found | {"ok": not found["problems"], "file": about}


def _run_named_in(path: Path, record: Record) -> str | None:
    try:
        with zipfile.ZipFile(path) as document:
            content = b" ".join(document.open(name).read(_BYTES_SEARCHED) for name in document.namelist())
    except zipfile.BadZipFile:
        with path.open("rb") as file:
            content = file.read(_BYTES_SEARCHED)
    ids = "|".join(re.escape(run["run_id"]) for run in record.runs)
    found = re.search(ids.encode(), content)
    return found[0].decode() if ids and found else None


def _files_named_in(entry: Entry) -> dict[str, str]:
    """A lock and a comparison of methods have no manifest; their entries hold their files' hashes."""
    if entry["kind"] == "locked" and "file" in entry:
        return {str(entry["file"]): entry.get("sha256", "")}
    files = entry["files"] if isinstance(entry.get("files"), dict) else {}
    return {run_file(entry.get("comparison_id", ""), name): sha256 for name, sha256 in files.items()}


def _added_files(workspace: Workspace, files: Mapping[str, str]) -> list[str]:
    folders = dict.fromkeys(file.partition("/")[0] for file in files if "/artifacts/" in file)
    found = (file for folder in folders if folder for file in files_below(workspace.artifacts, folder))
    return [f"artifacts/{file} was added" for file in found if file not in files]


def _unlisted_runs(record: Record, names: Collection[str]) -> list[str]:
    """They show a ledger on the server that has lost its end, to someone who has no earlier copy of it."""
    if not isinstance(server := record.workspace.server, Studies):
        return []
    problems = []
    for name in sorted(server.ledger_ids.keys() & names):
        found = server.unlisted_runs(name, [entry for entry in record.entries if entry["name"] == name])
        if found := [run.info.run_id for run in found if "ledger" in run.data.tags]:
            # One may have begun since the ledger was read.
            listed = {run["run_id"] for run in Record(record.workspace, name).runs}
            problems += [
                f"MLflow run {each} of '{name}' is not in its ledger" for each in found if each not in listed
            ]
    return problems


def _misnamed_snapshots(record: Record) -> list[str]:
    """A run that failed leaves snapshots that no manifest lists. They too are named by their hashes."""
    workspace = record.workspace
    return [
        f"artifacts/{file} was added"
        for file in files_below(workspace.artifacts, "data")
        if file not in record.hashes and not (path := workspace.artifact(file)).name.startswith(".partial-")
        if not path.is_file() or not path.name.startswith(sha256_of(path))
    ]


def _foreign_files(unpacked: Workspace, files: Mapping[str, str]) -> list[str]:
    own = {f"artifacts/{file}" for file in files}
    names = (
        path.relative_to(unpacked.home).as_posix() for path in unpacked.home.rglob("*") if path.is_file()
    )
    strangers = set(names) - own - {"workspace.json", "ledger.jsonl", "ledger.head"}
    return [f"{name} was added to the export" for name in sorted(strangers)]
