"""`imputeflow inspect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from imputeflow.cli.options import Json
from imputeflow.cli.reading import Reading
from imputeflow.cli.run import is_plan
from imputeflow.cli.terminal import print_events, print_json, print_result_table, print_table, say
from imputeflow.errors import name_some
from imputeflow.wording import counted

if TYPE_CHECKING:
    from imputeflow.missingness.result import Missingness

_MOST_PATTERNS = 10


def inspect(
    data: Annotated[Path, Parameter(help="A table, or a plan whose table is meant.")],
    /,
    *,
    by: Annotated[
        str | None, Parameter(help="Also count missing values within each level of this column.")
    ] = None,
    reading: Reading | None = None,
    as_json: Json = False,
) -> None:
    """Show a table's column types, missing values and their patterns, and Little's test."""
    from imputeflow.data.questions import questions_about
    from imputeflow.data.read import load_dataset
    from imputeflow.data.summary import summarise
    from imputeflow.missingness.describe import describe_missingness

    reading = reading or Reading()
    if is_plan(data):
        dataset, (described, columns, group) = _load_plan(data, reading)
    else:
        dataset = load_dataset(reading.plan(data))
        described, columns, group = dataset, None, None
    summary, missingness = summarise(dataset), describe_missingness(described, columns, by or group)
    if as_json:
        print_json({"format": 1, "data": summary, "missingness": missingness, "events": dataset.events})
        return
    _print_columns(data, summary if described is dataset else summarise(described), missingness)
    if missingness.missing_cells:
        _print_gaps(missingness)
    print_events(dataset.events)
    for question in questions_about(dataset, dataset.columns):
        say(f"Check: {question.column} holds {question.finding}, which may be a code for missing.")


def _load_plan(path: Path, reading: Reading) -> tuple[Any, Any]:
    """The plan's table, and what a run would describe of it."""
    from imputeflow.data.cuts import with_newest_cut
    from imputeflow.data.read import load_dataset
    from imputeflow.errors import PlanError
    from imputeflow.flows.launch import errors_located
    from imputeflow.missingness.describe import described_table
    from imputeflow.plan.load import load_plan
    from imputeflow.study.parts import estimand, with_seed

    if reading.keys():
        raise PlanError("With a plan, put the reading options in its `data` section.")
    with errors_located(path):
        plan = with_newest_cut(load_plan(path))
        dataset = load_dataset(plan.data, plan.endpoint)
        if plan.estimands:
            first = estimand(with_seed(plan), next(iter(plan.estimands)), dataset)
            say(f"This is the table of the first estimand, {first.name}.", aside=True)
            plan, dataset = first.plan, first.dataset
        return dataset, described_table(dataset, plan)


def _print_columns(path: Path, data: dict[str, Any], missingness: "Missingness") -> None:
    rows, complete = data["rows"], missingness.complete_rows
    say(f"{path.name}: {rows:,} rows, {len(data['columns'])} columns, {complete:,} complete rows\n")
    cells = {
        "Column": list(data["columns"]),
        "Label": [column.get("label", "") for column in data["columns"].values()],
        "Type": [column["type"] for column in data["columns"].values()],
        "Where missing, these differ (in SDs)": [missingness.differing_columns(n) for n in data["columns"]],
    }
    cells = {header: values for header, values in cells.items() if any(values)}
    gaps = [column["missing"] for column in data["columns"].values()]
    lines = zip(*cells.values(), (f"{n:,}" for n in gaps), (f"{n / rows:.1%}" for n in gaps), strict=True)
    print_table(None, [*cells, "Missing", "Share"], lines, text_columns=len(cells))


def _print_gaps(missingness: "Missingness") -> None:
    count = missingness.pattern_count
    print_table(
        f"{counted(count, 'pattern')}, {'' if missingness.monotone else 'not '}monotone"
        + (f"; the {_MOST_PATTERNS} commonest" if count > _MOST_PATTERNS else ""),
        ["Missing", "Rows"],
        [
            (name_some(pattern.missing, 10) or "(nothing)", f"{pattern.count:,}")
            for pattern in missingness.patterns[:_MOST_PATTERNS]
        ],
    )
    if missingness.by_group:
        print_result_table(missingness.group_table(missingness.by_group, {}))
    print_result_table(missingness.test_table())
