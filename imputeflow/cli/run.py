"""The main command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from imputeflow.cli.options import Force, Home, Json, Out, Reason, Runner, Workers
from imputeflow.cli.reading import Reading

if TYPE_CHECKING:
    from imputeflow.plan.schema import Plan

_PLAN_SUFFIXES = (".yaml", ".yml")


def run(
    file: Annotated[Path, Parameter(name="PLAN", help="A plan (.yaml), or a table to analyse without one.")],
    /,
    *,
    formula: Annotated[str | None, Parameter(help='With a table: the analysis, such as "y ~ x".')] = None,
    model: Annotated[str | None, Parameter(help="With a table: linear (default), logistic, cox, ...")] = None,
    m: Annotated[str | None, Parameter(name="-m", help="The number of sets, or auto.")] = None,
    seed: Annotated[int | None, Parameter(help="The seed. Default: the plan's, or a drawn one.")] = None,
    blinded: Annotated[
        bool, Parameter(help="A trial's dry run, with dummy arms dealt at random.", show_default=False)
    ] = False,
    cut: Annotated[str | None, Parameter(help="The name of this cut. Default: its source gives one.")] = None,
    data: Annotated[str | None, Parameter(help="The table's path or URL, in place of the plan's.")] = None,
    as_of: Annotated[str | None, Parameter(help="A Delta table's version, or a time.")] = None,
    experiment: Annotated[
        str | None, Parameter(help="The MLflow experiment. Default: the plan's name.")
    ] = None,
    out: Out = None,
    workers: Workers = None,
    runner: Runner = "local",
    force: Force = False,
    reason: Reason = None,
    home: Home = None,
    json: Json = False,
    watch: Annotated[
        bool,
        Parameter(help="Stay, and run again whenever the plan or its data are saved.", show_default=False),
    ] = False,
    reading: Reading | None = None,
) -> None:
    """Validate, impute, analyse, pool, report and record."""
    from imputeflow.cli.process import collect_seldom, own_prefect_settings
    from imputeflow.cli.terminal import progress_bars

    def planned() -> "Plan":
        from imputeflow.plan.load import with_data

        plan = with_data(_plan_for(file, formula, model, reading or Reading()), data, as_of)
        plan = _with_overrides(plan, {"m": m, "seed": seed})
        return plan.model_copy(update={"blinded": True}) if blinded else plan

    def once() -> None:
        with progress_bars() as progress:
            from imputeflow.flows.launch import errors_located, frameworks, launch, open_job
            from imputeflow.record.store.workspace import Workspace

            workspace = Workspace.at(home)
            own_prefect_settings(workspace.home)
            plan = planned()
            with errors_located(file if is_plan(file) else None):
                job = open_job(
                    plan,
                    file,
                    workspace,
                    cut=cut,
                    experiment=experiment,
                    force=force,
                    reason=reason,
                    workers=workers,
                    runner=runner,
                    progress=progress,
                )
                finished = launch(job, out, loaded)
            if watch and finished.skipped:
                with frameworks(job, loaded):
                    pass  # So that the next run finds them started.
        from imputeflow.cli.outcome import print_run

        print_run(finished, out, json)

    with collect_seldom() as loaded:
        if watch:
            from imputeflow.cli.watch import repeat_on_save

            repeat_on_save(once, file, planned)
        else:
            once()


def is_plan(file: Path) -> bool:
    return file.suffix.lower() in _PLAN_SUFFIXES


def _plan_for(file: Path, formula: str | None, model: str | None, reading: Reading) -> "Plan":
    from imputeflow.plan.load import load_plan
    from imputeflow.plan.paths import anchor
    from imputeflow.plan.schema import Plan
    from imputeflow.record.store.files import UsageError
    from imputeflow.section import parse_section

    if is_plan(file):
        if formula is not None or model is not None or reading.keys():
            raise UsageError(
                "--formula, --model and the reading options go with a table. "
                "In a plan, write them under `analyses` and `data`."
            )
        return load_plan(file)
    if formula is None:
        if not file.exists():
            raise UsageError(f"There is no file {file}. Check the path.")
        raise UsageError(f'{file} is not a plan (.yaml). To analyse a table, add --formula "y ~ x".')
    keys = {"data": reading.plan(file), "analyses": {"primary": analysis_of(formula, model)}}
    return anchor(parse_section(Plan, keys), Path.cwd())


def analysis_of(formula: str, model: str | None) -> dict[str, str]:
    return {
        "model": model or ("cox" if formula.lstrip().startswith("Surv(") else "linear"),
        "formula": formula,
    }


def _with_overrides(plan: "Plan", given: dict[str, object]) -> "Plan":
    from imputeflow.plan.imputation import ImputationPlan
    from imputeflow.section import parse_section

    keys = plan.imputation.model_dump(exclude_unset=True) | {k: v for k, v in given.items() if v is not None}
    imputation = parse_section(ImputationPlan, keys, ("imputation",))
    return plan.model_copy(update={"imputation": imputation})
