"""Starts the tracked flow, unless its work is done already or its plan is bad."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import date
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from imputeflow.data.cut_errors import CutNotReadyError
from imputeflow.errors import ImputeflowError, PlanError, UsageError, require_type
from imputeflow.flows.alarms import Alarm
from imputeflow.plan.load import load_plan, locate, with_data
from imputeflow.plan.schema import Plan
from imputeflow.progress import shown_by
from imputeflow.record.runs.disclosure import details_of, in_full, public_text, without_cell_values
from imputeflow.record.runs.failures import record_failure, runs_of_plan
from imputeflow.record.runs.job import Job, name_of
from imputeflow.record.store.load import Run
from imputeflow.record.store.outputs import OutputError
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.studies import connected
from imputeflow.system import try_writing_in
from imputeflow.validation.suites import Suite, suite_of

Location = str | os.PathLike[str]


def run(
    plan: Location | Mapping[str, Any] | Plan,
    *,
    data: pd.DataFrame | Location | None = None,
    as_of: int | str | date | None = None,
    cut: str | None = None,
    experiment: str | None = None,
    home: Location | None = None,
    out: Location | None = None,
    force: bool = False,
    reason: str | None = None,
    workers: int | None = None,
    runner: str = "local",
) -> Run:
    """Run a plan as the tracked flow, or return the finished run that had the same data, plan and code.

    Parameters
    ----------
    plan
        The path of a YAML file, or a mapping with the same keys. In a mapping, an analysis may be a function, and
        `expectations` a suite of Great Expectations.
    data
        A DataFrame, or a path or URL, in place of the plan's `data.path`.
    as_of
        A Delta table's version, or a time, in place of the plan's `data.as_of`.
    cut
        The name of this cut of the data. By default its source gives one.
    experiment
        The MLflow experiment. By default that of the caller's active run, or else the plan's name.
    home
        The workspace. By default IMPUTEFLOW_HOME, or else `./.imputeflow`.
    out
        A folder that gets results.json, the report and the completed sets.
    force
        Run, and draw every set, even if nothing has changed.
    reason
        Why it was run. The ledger, the manifest and the report keep it.
    workers
        How many sets to draw at once. It never changes a result.
    runner
        "local", "dask", or the address of a Dask scheduler.

    Returns
    -------
    Run
        The recorded run, with its `results`, `sets` and `report`.

    Examples
    --------
    >>> import imputeflow as imf
    >>> run = imf.run("plan.yaml")
    >>> run.status
    'finished'
    """
    require_type(pd.DataFrame | str | os.PathLike | None, "a pandas DataFrame, or a table's path", data=data)
    require_type(str | os.PathLike | None, "a folder's path", out=out)
    require_type(str | None, "text", reason=reason)
    require_type(str, "text", runner=runner)
    path = Path(plan) if isinstance(plan, str | os.PathLike) else None
    frame = data if isinstance(data, pd.DataFrame) else None
    if frame is not None and as_of is not None:
        raise UsageError("`as_of` chooses a version of a Delta table. Leave it out for a DataFrame.")
    loaded = with_data(load_plan(plan), data if frame is None else None, as_of)
    workspace = Workspace.at(home)
    with _guarded_in_a_flow(loaded), errors_located(path), shown_by() as progress:
        options = {"force": force, "reason": reason, "workers": workers, "runner": runner}
        options |= {"frame": frame, "cut": cut, "experiment": experiment}
        return launch(open_job(loaded, path, workspace, progress=progress, **options), out)


def _guarded_in_a_flow(plan: Plan) -> AbstractContextManager[None]:
    """In the caller's own flow, Prefect stores what we raise."""
    from imputeflow.servers.session import is_inside_a_flow

    return without_cell_values(plan) if is_inside_a_flow() else nullcontext()


def open_job(plan: Plan, source: Path | None, workspace: Workspace, **options: Any) -> Job:
    """Where the sources of a plan that has finished before cannot be opened, that is recorded and announced."""
    try:
        return Job(plan, source, workspace, **options)
    except ImputeflowError as error:
        if not error.at_source:
            raise
        alarm = Alarm(connected(workspace, options.get("experiment")), name_of(plan, source), plan.notify)
        is_early = isinstance(error, CutNotReadyError) and not error.is_stalled
        has_finished = any(run["status"] == "finished" for run in runs_of_plan(workspace, alarm.name))
        if has_finished and not is_early:
            problem, details = public_text(error, plan), details_of(error)
            if run_id := alarm.known_failure(problem) or _report(alarm, problem, details):
                error.add_note(f"Recorded as the failed run {run_id}.")
        raise


def _report(alarm: Alarm, problem: str, details: str | None) -> str | None:
    from imputeflow.servers.processes import ServerError
    from imputeflow.servers.session import prefect_session

    try:
        with prefect_session(alarm.workspace):
            return alarm.report_failure(problem, details)
    except ServerError:  # It holds the notification blocks.
        return record_failure(alarm.workspace, alarm.name, problem, details)


@contextmanager
def errors_located(path: Path | None) -> Iterator[None]:
    """Adds the line of the plan, where there is a plan, to an error that names a key."""
    try:
        yield
    except PlanError as error:
        located = locate(error, path) if path else error
        located.is_public, located.summary = error.is_public, error.summary
        located.__notes__ = getattr(error, "__notes__", [])
        raise located from None


def checked_plan(path: Path) -> tuple[Plan, Suite | None]:
    """The plan with its name, and its suite, checked as far as they can be before the data arrive."""
    from imputeflow.flows.precheck import check_without_data

    with errors_located(path):
        plan = load_plan(path)
        suite = suite_of(plan)
        check_without_data(plan, suite)
    return plan, suite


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
    from imputeflow.flows.precheck import check_suite, check_with_data

    check_with_data(job)
    with _head_start(job):
        check_suite(job.suite)
        job.workspace.create()
        with frameworks(job, on_loaded), in_full():
            from imputeflow.flows.analysis import run_job

            return run_job(job)


@contextmanager
def _head_start(job: Job) -> Iterator[None]:
    from imputeflow.record.runs.head_start import HeadStart, is_worth_a_head_start
    from imputeflow.study.steps import first_m

    part = job.parts[1][0] if job.parts else None
    has_time = "imputeflow.flows.analysis" not in sys.modules and job.runner == "local" and job.workers != 1
    if has_time and part and part.imputer and is_worth_a_head_start(part.imputer):
        job.head_start = HeadStart(part.imputer, first_m(part.plan))
    try:
        yield
    finally:
        if job.head_start:
            job.head_start.stop()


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
