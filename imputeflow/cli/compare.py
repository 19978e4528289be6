"""`imputeflow compare`."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from imputeflow.cli.options import Home, Json, Runner, Workers
from imputeflow.cli.terminal import print_events, print_json, print_result_table, progress_bars, say


def compare(
    file: Annotated[Path, Parameter(name="PLAN", help="A plan with an analysis.")],
    /,
    *,
    repeats: Annotated[int, Parameter(help="How many samples lose values.")] = 200,
    mechanism: Annotated[
        Literal["patterns", "mcar", "mar", "mnar"] | None,
        Parameter(
            help="How they lose them. Default: the table's own patterns, or mar if it has no missing values."
        ),
    ] = None,
    share: Annotated[
        float | None, Parameter(help="The share of a column that is deleted. Default: 0.3.")
    ] = None,
    columns: Annotated[
        str, Parameter(help="The columns that lose values, with commas.", show_default=False)
    ] = "",
    methods: Annotated[str, Parameter(help="The methods, with commas, or all.", show_default=False)] = "",
    analysis: Annotated[str | None, Parameter(help="The analysis. Default: the first.")] = None,
    term: Annotated[str | None, Parameter(help="The term to show. Default: the one covered least.")] = None,
    baseline: Annotated[
        str | None, Parameter(help="For locf and bocf: the baseline's column, or a number.")
    ] = None,
    m: Annotated[int, Parameter(name="-m", help="Imputed sets in each repeat.")] = 10,
    seed: Annotated[int | None, Parameter(help="The seed. Default: the plan's, or a drawn one.")] = None,
    out: Annotated[Path | None, Parameter(help="A folder for comparison.json and comparison.html.")] = None,
    workers: Workers = None,
    runner: Runner = "local",
    home: Home = None,
    json: Json = False,
) -> None:
    """Score methods on your own table, by deleting known values."""
    from imputeflow.cli.process import own_prefect_settings
    from imputeflow.record.store.workspace import Workspace

    workspace = Workspace.at(home)
    own_prefect_settings(workspace.home)
    settings = {
        "repeats": repeats, "mechanism": mechanism, "share": share, "columns": _split(columns),
        "methods": _split(methods), "analysis": analysis, "term": term, "baseline": baseline, "m": m, "seed": seed,
    }  # fmt: skip
    with progress_bars() as progress:
        from imputeflow.flows.launch_compare import compare_plan

        results, report = compare_plan(file, settings, workspace, out, runner, workers, progress)
    if json:
        print_json(results)
    else:
        print_result_table(next(results.to_tables()))
        print_events(results.events)
        say(f"Report: {report}")


def _split(names: str) -> list[str]:
    return [name.strip() for name in names.split(",") if name.strip()]
