"""The tracked flow: read, validate, describe, impute, analyse, pool, report and record."""

from prefect import flow

from imputeflow.flows.cancellation import ending_as_cancelled
from imputeflow.flows.sealing import in_its_turn, recorded
from imputeflow.record.runs.disclosure import without_cell_values
from imputeflow.record.runs.job import Job
from imputeflow.record.store.load import Run


@flow(
    name="imputeflow",
    flow_run_name="{job.name}: {job.cut}",
    validate_parameters=False,
    persist_result=False,
    retries=0,
)
@ending_as_cancelled
def run_job(job: Job) -> Run:
    """One analysis, from the table to the sealed record."""
    return conduct(job)


def conduct(job: Job) -> Run:
    """The body of the flow. A run that has waited for another may find its work done."""
    with without_cell_values(job.plan), in_its_turn(job):
        if unchanged := job.unchanged_run():
            return unchanged
        with recorded(job, job.plan) as recording:
            pass  # With no task called here, flows/pipeline.py calls them all.
        assert recording.run
        return recording.run
