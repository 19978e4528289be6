"""The flow that deployments run. Its parameters are paths and names, which Prefect may store."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.runtime import flow_run
from prefect.states import Cancelled, Completed

from imputeflow.data.cut_errors import CutInDoubtError, CutNotReadyError
from imputeflow.errors import CancelledError, ImputeflowError, PlanError, UsageError
from imputeflow.flows.alarms import Alarm, deployed_name
from imputeflow.flows.analysis import conduct
from imputeflow.flows.blocks import Tracking
from imputeflow.flows.looks import note_tick
from imputeflow.plan.load import load_plan, with_data
from imputeflow.plan.schema import Plan
from imputeflow.record.runs.disclosure import (
    details_of,
    public_text,
    without_cell_values,
    without_library_messages,
)
from imputeflow.record.runs.failures import never_began
from imputeflow.record.runs.gates import check_gates
from imputeflow.record.runs.job import Job
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.studies import connected
from imputeflow.servers.session import recorded_tasks
from imputeflow.study.steps import check_m
from imputeflow.tasks.step import as_task


def _run_name() -> str:
    return f"{Path(flow_run.parameters['plan']).stem} at {flow_run.scheduled_start_time:%Y-%m-%d %H:%M:%S}"


@flow(name="imputeflow", flow_run_name=_run_name, persist_result=False, retries=0)
def run_plan(
    plan: str,
    home: str | None = None,
    force: bool = False,
    reason: str | None = None,
    workers: int | None = None,
    runner: str = "local",
    tracking: str | None = None,
    cut: str | None = None,
    data: str | None = None,
    as_of: int | str | None = None,
    experiment: str | None = None,
) -> Any:
    """Analyse the plan's newest data cut, unless that was done already. Returns the run's id.

    Args:
        plan: The plan's path.
        home: The workspace folder.
        force: Run even if nothing has changed.
        reason: Why this run is made; kept in the ledger.
        workers: Sets to draw at once; if empty, one, or all cores for a long job.
        runner: local, dask, or a Dask scheduler's address.
        tracking: The name of a saved imputeflow-tracking block.
        cut: The name of this cut; if empty, its source gives one.
        data: The table's path or URL, in place of the plan's.
        as_of: A Delta table's version, or a time.
        experiment: The MLflow experiment; if empty, the plan's name.
    """
    path = Path(plan)
    with without_cell_values(), without_library_messages(), recorded_tasks(), ExitStack() as stack:
        workspace = Workspace.at(home).create()
        alarm = Alarm.remembered(workspace, path)
        alarm.send_unsent()
        try:
            with workspace.lock(deployed_name(path)), without_cell_values():
                loaded = _checked_plan(path, data, as_of)
                alarm = Alarm.remembering(workspace, path, loaded)
                stack.enter_context(tracking_block(tracking))
                alarm = replace(alarm, workspace=connected(workspace, experiment))
                alarm.report_dead_runs()
                note_tick(alarm.workspace, alarm.name)
                new_job = partial(
                    Job,
                    loaded,
                    path,
                    workspace,
                    cut=cut,
                    experiment=experiment,
                    force=force,
                    reason=reason,
                    workers=workers,
                    runner=runner,
                )
                with without_cell_values(loaded):
                    return _run_if_new(new_job, loaded, alarm)
        except CancelledError as stop:
            return Cancelled(message=str(stop), data=stop)
        except ImputeflowError as error:
            if error.run_id is None:
                alarm.report_failure(public_text(error, None), details_of(error))
            raise


def _checked_plan(path: Path, data: str | None, as_of: int | str | None) -> Plan:
    try:
        plan = with_data(load_plan(path), data, as_of)
        check_m(plan)
        check_gates(plan)
    except PlanError as error:
        error.is_public = True  # No table has been read yet.
        raise
    return plan


def _run_if_new(new_job: Callable[[], Job], plan: Plan, alarm: Alarm) -> Any:
    def open_sources() -> Job | str:
        """The job, or why there is none yet."""
        try:
            return new_job()
        except ImputeflowError as error:
            if isinstance(error, CutNotReadyError) and not error.is_stalled:
                return str(error)
            # A server or a share may be back soon, unless it was already away at the last tick.
            is_question = isinstance(error, CutNotReadyError | CutInDoubtError)
            is_known = alarm.known_failure(public_text(error, plan))
            error.transient = error.at_source and not (is_question or is_known)
            raise

    job = as_task("Open the sources", open_sources, io=True)
    if isinstance(job, str):
        return Completed(name="Skipped", message=job)
    job.is_deployed = True
    last = next((run for run in job.record().runs_of(job.name) if not never_began(run)), None)
    if last and not job.force and last["status"] == "rejected" and job.is_the_same_as(last):
        # People were told once; a schedule must not tell them again at every tick.
        job.note_unchanged(last["run_id"])
        return Completed(
            name="Skipped", message=f"The cut is still the one rejected in run {last['run_id']}."
        )
    run = conduct(job)
    if run.skipped:
        return Completed(
            name="Skipped", message=f"Nothing has changed since run {run.run_id}.", data=run.run_id
        )
    return run.run_id


def tracking_block(name: str | None) -> Any:
    if name is None:
        return nullcontext()
    try:
        block: Any = Tracking.load(name, _sync=True)  # type: ignore[call-arg]
    except ValueError:
        raise UsageError(
            f"Prefect has no imputeflow-tracking block named '{name}'. Save one first."
        ) from None
    return block._applied()
