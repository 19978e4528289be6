"""The steps of a run in their order, made of the public tasks. It does whichever the caller's flow has left out."""

from functools import partial

from imputeflow.record.runs.gates import raise_on_failure, result_gates
from imputeflow.record.tracking.links import standing_when_sealed
from imputeflow.report.run_report import render_report
from imputeflow.study.steps import results_by_step
from imputeflow.tasks import statistics as tasks
from imputeflow.tasks.arguments import full_name
from imputeflow.tasks.step import as_they_are, log
from imputeflow.tasks.tracked_run import TrackedRun


def pipeline(run: TrackedRun) -> None:
    plan = run.plan
    table = run.table or tasks.read_data(plan)
    passed = as_they_are([run.validation or tasks.validate_data(table, plan)])
    for estimand, own in plan.parts().items():
        part = run.part(estimand)
        if part.described is None:
            tasks.describe(table, plan, estimand, wait_for=passed)
        sets = (
            tasks.impute(table, plan, estimand=estimand, wait_for=passed) if part.sets is None else part.sets
        )
        if len(sets) and not part.are_sets_checked:
            tasks.validate_sets(sets)
        for analysis in own.analyses:
            name = full_name(estimand, analysis)
            fits = part.fits.get(analysis) or tasks.analyse(sets, plan, name)
            if analysis not in part.pooled:
                tasks.pool(sets, plan, name, fits)
        run.upstream = [sets, *part.pooled.values()]
        part.conclude()
        run.upstream = ()
    _judge(run)
    _record(run)
    raise_on_failure(run.study.results)


def _judge(run: TrackedRun) -> None:
    """Multiplicity across the estimands, the gates on the results, and the verdict."""
    study = run.study
    run.upstream = [pooled for part in run.parts.values() for pooled in part.pooled.values()]
    study.run("across estimands")
    study.gather()
    run.check_gates(
        "results", partial(result_gates, run.job.plan, study.dataset, study.results, run.baseline)
    )
    study.conclude()


def _record(run: TrackedRun) -> None:
    study, recorder = run.study, run.recorder

    def write_report() -> str:
        standing = standing_when_sealed(recorder.manifest, recorder.links)
        recorder.add_text("report.html", render_report(study, recorder.provenance(), standing))
        log(f"The verdict is '{study.results.verdict and study.results.verdict.status}'.")
        return str(recorder.path("report.html"))

    parts = run.parts.values()
    recorded = [each for part in parts for each in part.record(after=[part.sets, *part.fits.values()])]
    steps = [
        each for own in (study, *study.estimands.values()) for each in results_by_step(own.results).values()
    ]
    run.upstream = [*run.upstream, *(part.described for part in parts), *steps]
    report = run.perform("Write the report", write_report)
    run.upstream = [*recorded, report]
