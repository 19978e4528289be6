"""A run for use elsewhere: as one zip that verifies by itself, or as a folder of results."""

import re
import shutil
import zipfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from imputeflow.errors import UsageError
from imputeflow.record.store.archive import Unpacked
from imputeflow.record.store.files import FORMAT, canonical, sha256_of, to_json
from imputeflow.record.store.ledger import Entry, Ledger
from imputeflow.record.store.load import Run
from imputeflow.record.store.outputs import write_together
from imputeflow.record.store.record import is_lock
from imputeflow.record.store.shared import ledger_holding, merged, shared_ledgers
from imputeflow.record.store.workspace import run_file, slug
from imputeflow.record.tracking.local_store import TrackingError
from imputeflow.system import is_reserved


def export_zip(run: Run, path: Path) -> Entry:
    """The run's files as the workspace lays them out, and its ledger entries. Returns the last of those."""
    if path.suffix.lower() != ".zip":
        raise UsageError("The whole record is written as .zip. For the stacked sets, add --format.")
    entries: list[Entry] = []
    manifest = run_file(run.run_id, "manifest.json")
    paths = {manifest: run.workspace.artifact(manifest)} | {
        file: run.file(file) for file in run.manifest["files"]
    }

    def write(target: Path) -> None:
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as bundle:
            for file, source in paths.items():
                packed = zipfile.ZIP_STORED if file.endswith(".parquet") else zipfile.ZIP_DEFLATED
                bundle.write(source, f"artifacts/{file}", packed)
            entries.extend(_closed_entries(run))
            head = {key: entries[-1][key] for key in ("number", "hash")}
            bundle.writestr("workspace.json", to_json({"format": FORMAT}))
            bundle.writestr("ledger.jsonl", b"".join(canonical(entry) + b"\n" for entry in entries))
            bundle.writestr("ledger.head", to_json({"format": FORMAT, **head}))

    write_together({path: write})
    return entries[-1]


def _closed_entries(run: Run) -> list[Entry]:
    """The run's and its lock's, and last the export's own, which shows that none before it is missing."""
    if isinstance(run.workspace, Unpacked):
        return Ledger(run.workspace).entries()
    ledger, name = ledger_holding(run.workspace, run.summary), run.summary["name"]
    fields = {"run_id": run.run_id, "form": "zip", "manifest_sha256": run.summary["manifest_sha256"]}
    closing = _append(ledger, name, fields) or ledger.next_entry("exported", name, **fields)
    earlier = [entry for entry in ledger.entries() if entry["number"] < closing["number"]]
    own = [entry for entry in earlier if entry.get("run_id") == run.run_id]
    known = merged([Ledger(run.workspace), *shared_ledgers(run.workspace, name)])
    locks = [entry for entry in known if run.manifest["lock"] and is_lock(entry, run.manifest["lock"])]
    return [*locks[:1], *own, closing]


def _append(ledger: Ledger, name: str, fields: Mapping[str, Any]) -> Entry | None:
    """None for someone who may read the ledger, but not write to it."""
    try:
        return ledger.append("exported", name, **fields) if ledger.is_reachable else None
    except TrackingError as error:
        if error.transient:
            raise
        return None


def record_export(run: Run, form: str, paths: Sequence[Path]) -> bool:
    """Put these files' hashes into the ledger, or into the workspace's own where the server's cannot take them."""
    if isinstance(run.workspace, Unpacked):
        return False
    fields = {"run_id": run.run_id, "form": form, "exports": {path.name: sha256_of(path) for path in paths}}
    ledgers = ledger_holding(run.workspace, run.summary), Ledger(run.workspace)
    return any(_append(ledger, run.summary["name"], fields) for ledger in ledgers)


def write_folder(run: Run, folder: Path) -> None:
    """results.json, report.html, and each completed set as sets/set-NNN.parquet, or in sets/ESTIMAND/."""

    def write_set(sets: Sequence[pd.DataFrame], index: int, path: Path) -> None:
        sets[index].to_parquet(path, index=False)

    def copy_of(name: str) -> Callable[[Path], object]:
        return partial(shutil.copyfile, run.file(run_file(run.run_id, name)))

    writers = {folder / "report.html": copy_of("report.html")}
    for estimand in (each for each in run.parts if run.set_paths(each)):
        sets, place = run.sets_of(estimand), folder / "sets" / _folder_name(estimand, run.parts)
        for index in range(len(sets)):
            writers[place / f"set-{index + 1:0{max(3, len(str(len(sets))))}}.parquet"] = partial(
                write_set, sets, index
            )
    # It comes last, so that a folder which has it has every set.
    writers[folder / "results.json"] = copy_of("results.json")
    # Sets left by a run with a larger m would be pooled with these.
    places = {folder / "sets", *(folder / "sets" / _folder_name(each, run.parts) for each in run.parts)}
    earlier = [
        path for place in places for path in place.glob("*") if re.fullmatch(r"set-\d+\.parquet", path.name)
    ]
    write_together(writers, earlier)


def _folder_name(estimand: str | None, parts: Sequence[str | None]) -> str:
    """The name itself, where the file system takes it and keeps it apart from the others."""
    if estimand is None:
        return ""
    is_alone = [str(each).casefold() for each in parts].count(estimand.casefold()) == 1
    is_plain = re.fullmatch(r"[A-Za-z0-9_-]{1,60}", estimand) and not is_reserved(estimand)
    return estimand if is_alone and is_plain else slug(estimand)
