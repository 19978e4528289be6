"""`imputeflow init`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from imputeflow.cli.reading import Reading
from imputeflow.cli.run import analysis_of, is_plan
from imputeflow.cli.terminal import print_events, say
from imputeflow.errors import ImputeflowError

if TYPE_CHECKING:
    from imputeflow.data.dataset import Dataset


def init(
    data: Annotated[Path, Parameter(help="The table.")],
    /,
    *,
    out: Annotated[
        Path | None, Parameter(help="The plan to write, or its folder. Default: the table's name, here.")
    ] = None,
    formula: Annotated[str | None, Parameter(help='The primary analysis, such as "y ~ x + z".')] = None,
    model: Annotated[str | None, Parameter(help="Its model. Default: linear, or cox for Surv(...).")] = None,
    force: Annotated[bool, Parameter(help="Replace files that exist.", show_default=False)] = False,
    reading: Reading | None = None,
) -> None:
    """Write a commented plan, and a suite of expectations, fitted to a table. An ADaM table gets a trial."""
    import json
    import os

    from imputeflow.data.questions import questions_about
    from imputeflow.data.read import load_dataset
    from imputeflow.data.starter import starter_plan, starter_suite
    from imputeflow.plan.analysis import AnalysisPlan
    from imputeflow.plan.schema import Plan
    from imputeflow.record.store.files import UsageError
    from imputeflow.record.store.outputs import text_writer, write_together
    from imputeflow.study.analyses import check_analyses
    from imputeflow.system import quoted
    from imputeflow.trial.starter import adam_plan, is_adam, subjects_beside

    reading = reading or Reading()
    source = reading.plan(data)
    dataset = load_dataset(source)
    analysis = None if formula is None else AnalysisPlan.model_validate(analysis_of(formula, model))
    if analysis is not None:
        check_analyses(dataset, Plan(data=source, analyses={"primary": analysis}))
    name = data.name.split(".")[0] or "study"
    plan_path = out if out and is_plan(out) else (out or Path()) / f"{name}.yaml"
    suite_path = plan_path.with_suffix(".expectations.json")
    for path in (plan_path, suite_path):
        if path.exists() and not force:
            raise UsageError(f"{path} exists. Choose another place with --out, or replace it with --force.")

    def from_plan(file: Path) -> str:
        if file.resolve().drive != plan_path.resolve().drive:
            return file.resolve().as_posix()
        return Path(os.path.relpath(file.parent.resolve() / file.name, plan_path.parent.resolve())).as_posix()

    keys = {"path": from_plan(data) if source.is_local else source.path} | reading.keys()
    trial = None
    if analysis is None and is_adam(dataset.frame):
        adsl = subjects_beside(data) if source.is_local else None
        trial = adam_plan(
            name, dataset.frame, keys, suite_path.name, (adsl, from_plan(adsl)) if adsl else None
        )
    # Both files hold the table's levels, so they are written as results are.
    plan_text = trial.text if trial else starter_plan(name, dataset, keys, suite_path.name, analysis)
    write_together({plan_path: text_writer(plan_text)})
    checks = trial.guesses if trial else []
    try:
        dataset = _of_the_trial(plan_path) if trial else dataset
    except ImputeflowError as error:
        checks.append(f"The plan does not run as it stands. {error}")
        dataset = replace(dataset, columns={"USUBJID": dataset.columns["USUBJID"]}, events=())
    answer = "list it under the column's na_values or not_missing" if trial else "answer in the plan"
    checks += [
        f"{each.column} holds {each.finding}, which may be a code for missing. Before a run, {answer}."
        for each in questions_about(dataset, dataset.columns)
    ]
    suite_text = json.dumps(starter_suite(name, dataset), indent=2, ensure_ascii=False) + "\n"
    write_together({suite_path: text_writer(suite_text)})
    print_events(event for event in dataset.events if event.code != "carried_along")
    say(f"Wrote {plan_path} and {suite_path}.")
    for check in checks:
        say(f"Check: {check}")
    command = f"imputeflow run {quoted(plan_path)}"
    left = "the trial section" if trial else "the types" if analysis else "the types and add your analysis"
    say(f"Check {left}, then: {command}")


def _of_the_trial(path: Path) -> "Dataset":
    """The table that this plan reads, described only in the columns that its trial uses."""
    from imputeflow.data.read import load_dataset
    from imputeflow.plan.load import load_plan
    from imputeflow.study.parts import prepare_parts

    plan = load_plan(path)
    prepare_parts(plan, dataset := load_dataset(plan.data, plan.endpoint))
    used = [name for name in plan.endpoint.columns if name not in plan.row_key[:1]]
    events = tuple(
        each for each in dataset.events if each.needs_action or each.column in plan.endpoint.columns
    )
    return replace(dataset, columns={name: dataset.columns[name] for name in used}, events=events)
