"""The tracked flow: read, validate, describe, impute, analyse, pool, report and record."""

from prefect import flow

from imputeflow.flows.cancellation import ending_as_cancelled
from imputeflow.flows.tracked_run import TrackedRun
from imputeflow.record.runs.disclosure import without_cell_values
from imputeflow.record.runs.job import Job
from imputeflow.record.store.load import Run
from imputeflow.record.store.workspace import slug


def pipeline(run: TrackedRun) -> None:
    """Each line is a named task in Prefect, or several. study/steps.py lists the steps of each stage."""
    run.read_table()
    run.validate_table()
    run.check_gates_on_data()
    for part in run.parts():  # Each estimand, or else the plan itself.
        with run.imputing(part) as (study, impute):
            study.run("before imputing")  # Describe what is missing.
            for m in study.rounds():  # One round, or under `m: auto` until the estimates are precise.
                impute(m)  # Draw the sets, and validate them.
                study.run("in each round")  # Analyse and pool.
            run.show_pooled(study)  # Before it is sealed.
            study.run("after imputing")  # Diagnostics and sensitivity.
    run.study.run("across estimands")  # Multiplicity.
    run.judge_results()  # The gates on the results, and the verdict.
    run.record_sets()
    run.write_report()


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
    """The body of the flow. Runs of one plan wait for each other, and the later may find its work done."""
    waiting = "Wait for another run of this plan"
    with (
        without_cell_values(job.plan),
        job.workspace.lock(f"plan-{slug(job.name)}", lambda: job.progress(waiting)),
    ):
        return job.unchanged_run() or TrackedRun(job).record(pipeline)
