"""A run for use elsewhere: as one zip that verifies by itself, or as a folder of results."""

import re
import shutil
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from imputeflow.record.audit.verify import require_intact
from imputeflow.record.store.files import FORMAT, UsageError, canonical, to_json
from imputeflow.record.store.ledger import Ledger
from imputeflow.record.store.load import Run
from imputeflow.record.store.outputs import write_together
from imputeflow.record.store.workspace import run_file, slug
from imputeflow.system import is_reserved


def export_zip(run: Run, path: Path) -> None:
    """The run's files as the workspace lays them out. Other runs' ledger entries are left out."""
    if path.suffix.lower() != ".zip":
        raise UsageError("The whole record is written as .zip. For the stacked sets, add --format.")
    require_intact(run)
    lock = run.manifest["lock"] or {}
    entries = [
        entry
        for entry in Ledger(run.workspace).entries()
        if entry.get("run_id") == run.run_id or entry["number"] == lock.get("number")
    ]
    head = {key: entries[-1][key] for key in ("number", "hash")}

    def write(target: Path) -> None:
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as bundle:
            bundle.writestr("workspace.json", to_json({"format": FORMAT}))
            bundle.writestr("ledger.jsonl", b"".join(canonical(entry) + b"\n" for entry in entries))
            bundle.writestr("ledger.head", to_json({"format": FORMAT, **head}))
            for file in (run_file(run.run_id, "manifest.json"), *run.manifest["files"]):
                packed = zipfile.ZIP_STORED if file.endswith(".parquet") else zipfile.ZIP_DEFLATED
                bundle.write(run.workspace.artifact(file), f"artifacts/{file}", packed)

    write_together({path: write})


def write_folder(run: Run, folder: Path) -> None:
    """results.json, report.html, and each completed set as sets/set-NNN.parquet, or in sets/ESTIMAND/."""

    def write_set(sets: Sequence[pd.DataFrame], index: int, path: Path) -> None:
        sets[index].to_parquet(path, index=False)

    writers: dict[Path, Callable[[Path], object]] = {}
    for estimand in (each for each in run.parts if run.children(each)):
        sets, place = run.sets_of(estimand), folder / "sets" / _folder_name(estimand, run.parts)
        for index in range(len(sets)):
            writers[place / f"set-{index + 1:0{max(3, len(str(len(sets))))}}.parquet"] = partial(
                write_set, sets, index
            )
    for name in ("report.html", "results.json"):
        writers[folder / name] = partial(shutil.copyfile, run.file(run_file(run.run_id, name)))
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
