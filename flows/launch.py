"""Starts the tracked flow, unless its work is done already or its plan is bad."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from imputeflow.errors import AnalysisError, DataError, PlanError
from imputeflow.plan.load import load_plan, locate
from imputeflow.record.files import UsageError
from imputeflow.record.job import Job
from imputeflow.record.load import Run
from imputeflow.record.workspace import Workspace

Location = str | os.PathLike[str]


def run(
    plan: Location,
    *,
    home: Location | None = None,
    out: Location | None = None,
    force: bool = False,
    reason: str | None = None,
    workers: int = 1,
    runner: str = "local",
) -> Run:
    """Run a plan as the tracked flow, or return the finished run that had the same data, plan and code."""
    path = Path(plan)
    with errors_located(path):
        job = Job(
            load_plan(path),
            path,
            Workspace.at(home),
            force=force,
            reason=reason,
            workers=workers,
            runner=runner,
        )
        return launch(job, out)


@contextmanager
def errors_located(path: Path | None) -> Iterator[None]:
    """Adds the line of the plan, where there is a plan, to an error that names a key."""
    try:
        yield
    except PlanError as error:
        raise (locate(error, path) if path else error) from None


def launch(job: Job, out: Location | None = None, on_loaded: Callable[[], None] = lambda: None) -> Run:
    folder = None if out is None else usable_folder(Path(out))
    finished = job.unchanged_run() or _run_flow(job, on_loaded)
    if folder:
        from imputeflow.record.export import write_folder

        job.progress("Write the results")
        write_folder(finished, folder)
    return finished


def usable_folder(folder: Path) -> Path:
    try:
        with tempfile.TemporaryFile(
            dir=next(each for each in (folder, *folder.absolute().parents) if each.exists())
        ):
            return folder
    except OSError as error:
        raise UsageError(
            f"Results cannot be written to {folder}: {error.strerror}. Choose another folder."
        ) from None


def _run_flow(job: Job, on_loaded: Callable[[], None]) -> Run:
    from imputeflow.flows.servers import prefect_session

    job.progress("Check the plan")
    _refuse_a_bad_plan(job)
    job.workspace.create()
    job.progress("Start Prefect and MLflow")

    def load() -> None:
        for module in ("great_expectations", "imputeflow.flows.analysis", "imputeflow.report.run_report"):
            import_module(module)
        job.tracker.connect()
        on_loaded()

    with prefect_session(job.workspace, meanwhile=load):
        from imputeflow.flows.analysis import run_job

        return run_job(job)


def _refuse_a_bad_plan(job: Job) -> None:
    """Everything that can be known before a server starts."""
    from imputeflow.analysis.study import check_analyses
    from imputeflow.data.read import load_dataset
    from imputeflow.flows.runners import check_runner
    from imputeflow.imputation.imputer import prepare
    from imputeflow.record.gates import check_gates
    from imputeflow.record.results import nonresponse_results
    from imputeflow.validation.check import build_expectations, validate_input

    plan = job.plan
    check_runner(job.runner)
    check_gates(plan)
    job.dataset = dataset = job.dataset or load_dataset(plan.data)
    try:
        check_analyses(dataset, plan)
        nonresponse_results(dataset, plan)
        job.imputer = prepare(dataset, plan.imputation, plan.analyses, plan.trial)
    except (PlanError, DataError, AnalysisError):
        # The fault may be a table that fails its expectations. That is rejected, and recorded, by the flow.
        has_rules = job.suite or plan.data.columns or plan.data.id
        if not has_rules or validate_input(dataset, list(plan.data.columns), job.suite).success:
            raise
    if job.suite:
        build_expectations(job.suite["expectations"])
