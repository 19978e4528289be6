"""`imputeflow export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from imputeflow.cli.options import Home, Json, RunName
from imputeflow.cli.terminal import print_json, say

if TYPE_CHECKING:
    from imputeflow.record.store.load import Run

# The first of each is its default.
_SUFFIXES = {"adam": (".xpt", ".json", ".ndjson"), "ard": (".csv", ".json"), "tables": (".rtf", ".docx")}


def export(
    run: RunName,
    /,
    *,
    out: Annotated[
        Path | None, Parameter(help="The file, or a folder for it. Default: here, named after the run.")
    ] = None,
    format: Annotated[
        Literal["zip", "mice", "sas", "stata", "adam", "ard", "tables"],
        Parameter(help="The whole record; the stacked sets for a program; or files for a study report."),
    ] = "zip",
    estimand: Annotated[str | None, Parameter(help="With --format: the one estimand to write.")] = None,
    home: Home = None,
    json: Json = False,
) -> None:
    """Write a run as one zip; its sets for mice, SAS, Stata or as ADaM; or its results as data or tables."""
    from imputeflow.record.audit.export import export_zip, record_export
    from imputeflow.record.audit.opening import load_run
    from imputeflow.record.store.files import UsageError, sha256_of
    from imputeflow.record.store.signing import KEY_VARIABLE, signing_key

    if estimand is not None and format == "zip":
        raise UsageError("The zip holds every estimand. For one estimand's sets, add --format.")
    key = signing_key()
    found, renamed, notes = load_run(run, home=home), {}, []
    if out is None or out.is_dir() or not out.suffix:
        out = (out or Path()) / _default_name(found, format)
    if out.is_file() and sha256_of(out) in (each["sha256"] for each in found.manifest["inputs"]):
        raise UsageError(f"{out} is the table that this run read. Choose another name for --out.")
    if format == "zip":
        notes.append(f"Head: {export_zip(found, out)['hash']}")
        if found.summary.get("key") and not key:
            notes.append(f"The run is signed and this export is not. For `verify --key`, set {KEY_VARIABLE}.")
    elif format == "mice" or format == "sas" or format == "stata":
        from imputeflow.record.audit.stacked import how_to_read, write_stacked

        sets = found.sets_of(estimand)
        renamed = write_stacked(sets, format, out)
        notes += [
            f"{each.column}: {each.message}" for each in sets.setup_events if each.code == "not_derived"
        ]
        notes += filter(None, [how_to_read(format, out)])
    else:
        notes = _write_for_report(found, format, estimand, out)
    beside = [out.with_name(f"{out.stem}-variables.csv")] if format == "adam" else []
    if format != "zip" and not record_export(found, format, [out, *beside]):
        notes.append(
            "A zip or a read-only workspace cannot record this export, so `verify` will not know the file."
        )
    for note in notes:
        say(note, aside=True)
    if json:
        print_json({"run_id": found.run_id, "path": str(out), "renamed": renamed})
        return
    if found.status != "finished":
        say(f"Run {found.run_id} was {found.status}; `imputeflow history` lists the others.", aside=True)
    for old, new in renamed.items():
        say(f"The column '{old}' is named '{new}' in this format.", aside=True)
    say(out)


def _default_name(run: "Run", format: str) -> str:
    if format == "adam":
        named = run.plan.submission and run.plan.submission.dataset
        return f"{Path(named or 'admi').name.lower()}.xpt"
    return (
        f"{run.run_id}.zip"
        if format == "zip"
        else f"{run.run_id}-{format}{_SUFFIXES.get(format, ['.csv'])[0]}"
    )


def _write_for_report(run: "Run", format: str, estimand: str | None, out: Path) -> list[str]:
    from imputeflow.record.audit.submission import write_adam, write_ard, write_tables
    from imputeflow.record.store.files import UsageError

    if out.suffix.lower() not in _SUFFIXES[format]:
        raise UsageError(
            f"--format {format} is written as {' or '.join(_SUFFIXES[format])}. Change the suffix of --out."
        )
    write = {"adam": write_adam, "ard": write_ard, "tables": write_tables}[format]
    return write(run, estimand, out)
