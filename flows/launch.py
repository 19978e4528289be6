"""Starts the tracked flow, unless its work is done already or its plan is bad."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module
from pathlib import Path

from imputeflow.errors import PlanError, require_type
from imputeflow.plan.load import load_plan, locate
from imputeflow.plan.schema import Plan
from imputeflow.progress import shown_by
from imputeflow.record.runs.job import Job
from imputeflow.record.store.files import UsageError
from imputeflow.record.store.load import Run
from imputeflow.record.store.outputs import OutputError
from imputeflow.record.store.workspace import Workspace
from imputeflow.system import try_writing_in
from imputeflow.validation.suites import Suite, read_suite

Location = str | os.PathLike[str]


def run(
    plan: Location,
    *,
    home: Location | None = None,
    out: Location | None = None,
    force: bool = False,
    reason: str | None = None,
    workers: int | None = None,
    runner: str = "local",
) -> Run:
    """Run a plan as the tracked flow, or return the finished run that had the same data, plan and code."""
    require_type(str | os.PathLike, "the path of a plan", plan=plan)
    require_type(str | os.PathLike | None, "a folder's path", out=out)
    require_type(str | None, "text", reason=reason)
    require_type(str, "text", runner=runner)
    path = Path(plan)
    with errors_located(path), shown_by() as progress:
        job = Job(
            load_plan(path),
            path,
            Workspace.at(home),
            force=force,
            reason=reason,
            workers=workers,
            runner=runner,
            progress=progress,
        )
        return launch(job, out)


@contextmanager
def errors_located(path: Path | None) -> Iterator[None]:
    """Adds the line of the plan, where there is a plan, to an error that names a key."""
    try:
        yield
    except PlanError as error:
        raise (locate(error, path) if path else error) from None


def checked_plan(path: Path) -> tuple[Plan, Suite | None]:
    """The plan with its name, and its suite, checked as far as they can be before the data arrive."""
    from imputeflow.flows.precheck import check_without_data

    with errors_located(path):
        plan = load_plan(path)
        suite = read_suite(Path(plan.expectations)) if plan.expectations else None
        check_without_data(plan, suite)
    return plan.model_copy(update={"name": plan.name or path.stem}), suite


def launch(job: Job, out: Location | None = None, on_loaded: Callable[[], None] = lambda: None) -> Run:
    folder = None if out is None else usable_folder(Path(out))
    finished = job.unchanged_run() or _run_flow(job, on_loaded)
    if folder:
        from imputeflow.record.audit.export import write_folder

        job.progress("Write the results")
        try:
            write_folder(finished, folder)
        except OutputError as error:
            error.add_note(f"The run is recorded as {finished.run_id}.")
            raise
    return finished


def usable_folder(folder: Path) -> Path:
    try:
        try_writing_in(next(each for each in (folder, *folder.absolute().parents) if each.exists()))
        return folder
    except OSError as error:
        raise UsageError(
            f"Results cannot be written to {folder}: {error.strerror}. Choose another folder."
        ) from None


def _run_flow(job: Job, on_loaded: Callable[[], None]) -> Run:
    from imputeflow.servers.session import start_early

    start_early(job.workspace)
    job.progress("Check the plan")
    from imputeflow.flows.precheck import check_with_data

    check_with_data(job)
    job.workspace.create()
    with frameworks(job, on_loaded):
        from imputeflow.flows.analysis import run_job

        return run_job(job)


def frameworks(job: Job, on_loaded: Callable[[], None]) -> AbstractContextManager[None]:
    """Imports them while Prefect's server starts."""
    from imputeflow.servers.session import prefect_session

    def load() -> None:
        for module in ("great_expectations", "imputeflow.flows.analysis"):
            import_module(module)
        job.tracker.connect()
        on_loaded()

    job.progress("Start Prefect and MLflow")
    return prefect_session(job.workspace, meanwhile=load)
