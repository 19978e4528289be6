"""What can be refused before any server starts."""

from imputeflow.data.dataset import Dataset
from imputeflow.errors import AnalysisError, DataError, PlanError
from imputeflow.plan.rewriting import outline_of
from imputeflow.plan.schema import Plan, in_estimand
from imputeflow.record.runs.gates import check_gates
from imputeflow.record.runs.job import Job
from imputeflow.servers.runners import check_runner
from imputeflow.study.primary import chosen_analysis
from imputeflow.study.steps import check_m, check_plan
from imputeflow.validation.check import build_expectations, validate_input
from imputeflow.validation.suites import Suite, rules_of


def check_without_data(plan: Plan, suite: Suite | None) -> None:
    """For a plan that is locked or scheduled: a slip found when the data arrive would be a deviation."""
    check_m(plan)
    check_gates(plan)
    check_plan(plan)
    chosen_analysis(plan)
    for estimand, part in plan.parts().items():
        with in_estimand(plan, estimand):
            for name, analysis in part.analyses.items():
                if analysis.formula:
                    outline_of(analysis.formula, ("analyses", name, "formula"))
    check_suite(suite)


def check_suite(suite: Suite | None) -> None:
    """It imports Great Expectations, which takes seconds."""
    if suite:
        build_expectations(rules_of(suite))


def check_with_data(job: Job) -> None:
    """The job keeps the table and the engines, so that the flow does not build them again."""
    plan = job.plan
    check_runner(job.runner)
    check_m(plan)
    check_gates(plan)
    dataset = None
    try:
        dataset = job.opened.table()
        job.prepared(dataset)
    except (PlanError, DataError, AnalysisError):
        # A bad cut is left to the flow, which meets the same fault, and records and announces it.
        if not job.is_a_new_cut() and not _fails_its_expectations(job, dataset):
            raise


def _fails_its_expectations(job: Job, dataset: Dataset | None) -> bool:
    data = job.plan.data
    if dataset is None or not (job.suite or data.columns or data.id):
        return False
    return not validate_input(dataset, list(data.columns), job.suite).success
