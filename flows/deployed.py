"""The flow that deployments run. Its parameters are paths and names, which Prefect may store."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.runtime import flow_run
from prefect.states import Cancelled, Completed

from imputeflow.data.cuts import CutNotReadyError
from imputeflow.errors import CancelledError
from imputeflow.flows.analysis import conduct
from imputeflow.flows.blocks import Tracking
from imputeflow.plan.load import load_plan
from imputeflow.record.runs.gates import check_gates
from imputeflow.record.runs.job import Job
from imputeflow.record.store.files import UsageError
from imputeflow.record.store.workspace import Workspace
from imputeflow.servers.session import recorded_tasks
from imputeflow.study.steps import check_m
from imputeflow.tasks.step import without_cell_values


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
    """
    with without_cell_values(), tracking_block(tracking), recorded_tasks():
        loaded, workspace = load_plan(plan), Workspace.at(home).create()
        check_m(loaded)
        check_gates(loaded)
        try:
            job = Job(
                loaded, Path(plan), workspace, force=force, reason=reason, workers=workers, runner=runner
            )
        except CutNotReadyError as error:
            return Completed(name="Skipped", message=str(error))
        last = next(iter(job.record().runs_of(job.name)), None)
        if last and not force and (last["status"], last.get("fingerprint")) == ("rejected", job.fingerprint):
            # People were told once; a schedule must not tell them again at every tick.
            job.note_unchanged(last["run_id"])
            return Completed(
                name="Skipped", message=f"The cut is still the one rejected in run {last['run_id']}."
            )
        try:
            run = conduct(job)
        except CancelledError as stop:
            return Cancelled(message=str(stop), data=stop)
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
