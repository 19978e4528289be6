"""Commands that read the record."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from imputeflow.cli.options import Home, Json, RunName, Workers
from imputeflow.cli.terminal import number, print_json, print_table, progress_bars, say
from imputeflow.errors import RecordError, name_some

if TYPE_CHECKING:
    from imputeflow.record.audit.changes import Shift

_CELLS_PRINTED = 20
_HISTORY_KEYS = (
    "run_id",
    "name",
    "status",
    "time",
    "user",
    "cut",
    "table_sha256",
    "seed",
    "m",
    "reason",
    "problem",
)


def history(
    plan: Annotated[str | None, Parameter(help="Only the plan with this name.")] = None,
    /,
    *,
    home: Home = None,
    json: Json = False,
) -> None:
    """List the runs, oldest first."""
    from imputeflow.record.audit.opening import open_record
    from imputeflow.record.store.record import describe_problems
    from imputeflow.record.store.workspace import Workspace

    record = open_record(Workspace.at(home))
    record.require_intact()
    runs: list[dict[str, Any]] = []
    problems: list[str] = []
    for run in (run for run in record.runs if plan in (None, run["name"])):
        own = record.run_problems(run)
        problems += own
        damaged = {key: run[key] for key in ("run_id", "name", "time")} | {
            "status": "damaged",
            "approvals": [],
        }
        runs.append(damaged if own else run)
    if json:
        print_json([{key: run.get(key) for key in (*_HISTORY_KEYS, "approvals")} for run in runs])
    elif not runs:
        say(f"No run{f' of {plan}' if plan else ''} is recorded in {record.workspace.home}.")
    else:
        rows = [
            [
                *(run.get(key) or "-" for key in ("run_id", "time", "name", "cut", "status", "user")),
                "; ".join(filter(None, [run.get("reason"), *map(_signature, run["approvals"])])),
            ]
            for run in runs
        ]
        print_table(None, ["Run", "Started", "Plan", "Cut", "Status", "User", "Notes"], rows, text_columns=7)
        say(f"Head: {record.entries[-1]['hash']}")
    if problems:
        raise RecordError(describe_problems(list(dict.fromkeys(problems))))


def _signature(approval: Mapping[str, Any]) -> str:
    return f"{approval['meaning']} by {approval['signer']}, {approval['time']}"


def verify(
    run: Annotated[
        str | None, Parameter(help="An id, a prefix, latest, or an exported file. Default: all.")
    ] = None,
    /,
    *,
    key: Annotated[
        list[str] | None, Parameter(help="A trusted public key, or its file. Entries must be signed by one.")
    ] = None,
    head: Annotated[
        str | None, Parameter(help="A head kept elsewhere, which the ledger must contain.")
    ] = None,
    offline: Annotated[
        bool, Parameter(help="Leave out the comparison with MLflow.", show_default=False)
    ] = False,
    home: Home = None,
    json: Json = False,
) -> int:
    """Rehash the record, and compare MLflow with it."""
    from imputeflow.record.audit import verify as checks
    from imputeflow.record.audit.opening import locate_record
    from imputeflow.record.store.archive import is_archive
    from imputeflow.record.store.record import describe_problems
    from imputeflow.record.store.signing import read_public_key

    keys = [read_public_key(each) for each in key or ()]
    if run and run != "latest" and Path(run).is_file() and not is_archive(Path(run)):
        record, _ = locate_record(None, home, offline)
        found = checks.verify_file(record, Path(run), keys=keys, head=head, offline=offline)
    else:
        found = checks.verify(*locate_record(run, home, offline), keys=keys, head=head, offline=offline)
    if json:
        print_json(found)
    if not found["ok"]:
        raise RecordError(describe_problems(found["problems"]))
    if not json:
        _print_verified(found, bool(keys))
    return 0


def _print_verified(found: Mapping[str, Any], keys_given: bool) -> None:
    runs = found["runs"]
    if file := found.get("file"):
        exported = file["exported"]
        origin = f"exported {exported['time']} by {exported['user']}" if exported else "copied"
        say(
            f"{file['path']} is unchanged since it was {origin} from run {file['run_id']} of {runs[0]['name']}."
        )
    subject = f"run {runs[0]['run_id']} ({runs[0]['status']})" if len(runs) == 1 else f"{len(runs)} runs"
    mlflow = ", and MLflow agrees" if found["mlflow_checked"] and runs else ""
    say(f"Verified {subject}: {found['files']} file(s) and the ledger are unchanged{mlflow}.")
    for run in runs:
        for approval in run["approvals"]:
            say(f"{run['run_id'][:8]}: {_signature(approval)}, with the key {approval['key']}")
    if not found["all_approvals_shown"]:
        say("A zip of an earlier release cannot show that no approval was left out. A new export does.")
    if found["unfinished"]:
        say(f"Not verified, because they never finished: {name_some(found['unfinished'])}")
    if found["elsewhere"]:
        say(
            f"Not verified, because their files are only where they were made: {name_some(found['elsewhere'])}"
        )
    if found["unsigned_entries"]:
        say(
            f"Unsigned ledger entries: {found['unsigned_entries']}. "
            "Only a head that you keep elsewhere would show a rewritten chain."
        )
    if found["keys"] and not keys_given:
        say(f"Signed with {name_some(found['keys'])}. Pass --key to demand a key that you trust.")
    say(f"Head: {found['head']}")


def reproduce(run: RunName, /, *, workers: Workers = None, home: Home = None, json: Json = False) -> int:
    """Run again from the record alone, and compare every set and result."""
    from imputeflow.record.audit import reproduce as again
    from imputeflow.record.audit.opening import load_run

    with progress_bars() as progress:
        found = again.reproduce(load_run(run, home=home), workers, progress)
    if json:
        print_json(found)
    elif found["identical"]:
        results = "every other result" if found["functions_not_run"] else "every result"
        say(f"Run {found['run_id']} is reproduced: all {found['m']} sets and {results} are bit-identical.")
    elif found["drawn_by"] and found["outcome"] != "different":
        say(f"Run {found['run_id']} is refitted: its {found['m']} stored sets give every result again.")
    elif found["outcome"] == "rounding":
        say(
            f"Run {found['run_id']} is reproduced: all {found['m']} sets and every result are the same to "
            f"rounding. {found['rounded']} value(s) differ in their last digits."
        )
        _print_changes("Versions", found["versions"])
    else:
        say("\n- ".join([f"Run {found['run_id']} came out differently:", *found["differences"]]) + "\n")
        _print_shifts(found["estimates"])
        _print_changes("Versions", found["versions"])
    if by := found["drawn_by"]:
        source = f", with the source hash {by['source'][:12]}" if by["source"] else ""
        say(
            f"This release draws other sets. To draw the same ones, use imputeflow {by['release']}{source}.",
            json,
        )
    for analysis, function in found["functions_not_run"].items():
        say(
            f"Not repeated: the analysis '{analysis}' is the function {function}, and a record runs no code.",
            json,
        )
    if not found["read_anew"]:
        say(
            "It began from the record's parsed table: its source is a database or a DataFrame, "
            "or is now parsed differently.",
            json,
        )
    return RecordError.exit_status if found["outcome"] == "different" else 0


def diff(before: RunName, after: RunName, /, *, home: Home = None, json: Json = False) -> None:
    """Explain why a result moved between two runs."""
    from imputeflow.record.audit.changes import diff_runs
    from imputeflow.record.audit.opening import load_run

    found = diff_runs(load_run(before, home=home), load_run(after, home=home))
    if json:
        print_json(found)
        return
    if found["same_table"]:
        say(f"Data: the same table{'' if found['same_files'] else ', though an input file differs'}.")
    else:
        _print_data_changes("Data", found["data"])
    for name, data in found["estimand_data"].items():
        _print_data_changes(f"Data of the estimand {name}", data)
    for each in found["events"]:
        say(
            f"Intercurrent events in {each['file']}: {each['added']} added, {each['removed']} removed; "
            f"{each['strategy_changed']} with another strategy, {each['visit_changed']} at another visit, "
            f"{each['use_data_changed']} with another use_data."
        )
    _print_changes("Plan", found["plan"])
    if not found["same_suite"]:
        say("Expectations: the suite was changed.")
    _print_changes("Versions", found["versions"])
    say()
    _print_shifts(found["estimates"])


def _print_data_changes(title: str, data: Mapping[str, Any]) -> None:
    from imputeflow.plan.data import label

    say(
        f"{title}: {data['rows_added']} rows added, {data['rows_removed']} removed; "
        f"{data['cells_changed']} cells changed, {data['cells_newly_observed']} newly observed, "
        f"{data['cells_newly_missing']} newly missing."
    )
    if data["matched_by"]:
        say(f"Subjects: {data['subjects_added']} added, {data['subjects_lost']} removed.")
    else:
        say("Rows were matched by position. Name a key in data.id to match them by subject.")
    if data["rows_reordered"]:
        say("The rows are in another order, which changes the draws as a new seed would.")
    for what in ("added", "removed"):
        if data[f"columns_{what}"]:
            say(f"Columns {what}: {name_some(data[f'columns_{what}'], most=30)}")
    if data["columns"]:
        counts = ("changed", "newly_observed", "newly_missing", "new_levels")
        rows = [[name, *(each[k] for k in counts)] for name, each in data["columns"].items()]
        print_table(None, ["Column", "Changed", "Newly observed", "Newly missing", "New levels"], rows)
    if cells := data["cells"][:_CELLS_PRINTED]:
        lines = [["-" if value is None else label(value) for value in cell.values()] for cell in cells]
        print_table(None, [key.capitalize() for key in cells[0]], lines, text_columns=len(cells[0]) - 2)
    if len(data["cells"]) > len(cells):
        say(f"These are the first {len(cells)} cells. --json lists {len(data['cells'])}.")


def _print_changes(title: str, changes: Sequence[Mapping[str, Any]]) -> None:
    from imputeflow.record.store.plans import describe_change

    say(f"{title}:{'' if changes else ' no change.'}")
    for change in changes:
        say(f"  {describe_change(change)}")


def _print_shifts(shifts: Sequence["Shift"]) -> None:
    def reading(row: "Shift") -> str:
        if row.shift is None:
            return "new term" if row.before is None else "term is gone"
        return f"{'beyond' if row.beyond_mc_error else 'within'} Monte Carlo error" if row.shift else "same"

    figures = ("before", "after", "shift", "mc_error", "shift_in_mc_errors", "shift_in_std_errors")
    if rows := [
        [
            row.analysis,
            row.term + (" (log scale)" if row.is_logarithm else ""),
            *(number(getattr(row, key), 3) for key in figures),
            reading(row),
        ]
        for row in shifts
    ]:
        headers = ["Analysis", "Term", "Before", "After", "Shift", "MC error", "In MC errors", "In SEs", ""]
        print_table(None, headers, rows, text_columns=2)
