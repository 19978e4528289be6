"""Starts the comparison's flow, once its plan and settings are known to be good."""

import shutil
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path

from imputeflow.comparison.result import Comparison
from imputeflow.comparison.simulation import Settings, Simulation
from imputeflow.data.cuts import with_newest_cut
from imputeflow.data.questions import require_answers
from imputeflow.data.read import load_dataset
from imputeflow.flows.launch import errors_located, usable_folder
from imputeflow.imputation.imputer import prepare
from imputeflow.plan.load import load_plan
from imputeflow.record.runs.comparison import ComparisonRecord
from imputeflow.record.runs.disclosure import in_full
from imputeflow.record.store.outputs import write_together
from imputeflow.record.store.signing import signing_key
from imputeflow.record.store.workspace import Workspace
from imputeflow.section import parse_section
from imputeflow.servers.runners import check_runner
from imputeflow.servers.session import prefect_session
from imputeflow.study.analyses import check_analyses
from imputeflow.study.steps import check_plan


def compare_plan(
    path: Path,
    settings: Mapping[str, object],
    workspace: Workspace,
    out: Path | None,
    runner: str,
    workers: int | None,
    progress: Callable[..., None],
) -> tuple[Comparison, Path]:
    """The results, and the path of the report."""
    progress("Check the plan")
    chosen = parse_section(Settings, settings)
    check_runner(runner)
    signing_key()
    folder = out and usable_folder(out)
    with errors_located(path):
        plan = with_newest_cut(load_plan(path))
        dataset = load_dataset(plan.data, plan.endpoint)
        plan.endpoint.by_subject(dataset)
        check_plan(plan)
        check_analyses(dataset, plan)
        require_answers((dataset, plan))
        prepare(dataset, plan.imputation, plan.analyses, plan.endpoint)
    simulation = Simulation(dataset, plan, chosen)
    record = ComparisonRecord(workspace.create(), plan.name or path.stem, plan, dataset)
    progress("Start Prefect and MLflow")
    with prefect_session(workspace, meanwhile=lambda: import_module("imputeflow.flows.compare")):
        from imputeflow.flows.compare import compare_methods

        with in_full():
            results = compare_methods(simulation, record, runner, workers, progress)
    if not folder:
        return results, record.file("comparison.html")
    names = ("comparison.html", "comparison.json")
    write_together({folder / name: partial(shutil.copyfile, record.file(name)) for name in names})
    return results, folder / "comparison.html"
