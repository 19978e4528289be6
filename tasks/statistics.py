"""The steps of an analysis. Each takes the plan, as `imputeflow.flows.load_plan` gives it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from imputeflow.analysis.fits import Fits
from imputeflow.api import impute_plan
from imputeflow.data.cuts import with_newest_cut
from imputeflow.data.dataset import Dataset
from imputeflow.data.read import load_dataset
from imputeflow.errors import PlanError, suggest
from imputeflow.imputation.sets import ImputedSets
from imputeflow.missingness.describe import describe_missingness, described_table
from imputeflow.plan.schema import Plan
from imputeflow.results import plain
from imputeflow.study import analyses as study
from imputeflow.tasks.step import step
from imputeflow.validation import completed
from imputeflow.validation.check import RejectedError, Validation, validate_input
from imputeflow.validation.suites import Suite, read_suite


@step("Read the table", io=True)
def read_data(plan: Plan) -> Dataset:
    """The typed table; its DataFrame is `.frame`."""
    plan = with_newest_cut(plan)
    return load_dataset(plan.data, plan.endpoint)


@step("Validate the table")
def validate_data(dataset: Dataset, plan: Plan, suite: Suite | None = None) -> Validation:
    """Raises unless the table meets its suite (by default the plan's) and what the plan declares."""
    suite = suite or (read_suite(Path(plan.expectations)) if plan.expectations else None)
    validation = validate_input(dataset, list(plan.data.columns), suite)
    if not validation.success:
        raise RejectedError(validation)
    return validation


@step("Describe what is missing")
def describe(dataset: Dataset, plan: Plan) -> dict[str, Any]:
    return describe_missingness(*described_table(dataset, plan)).to_json()


@step("Impute")
def impute(dataset: Dataset, plan: Plan, workers: int | None = None) -> ImputedSets:
    """The plan's sets, in memory."""
    return impute_plan(dataset, plan, workers)


@step("Validate the sets")
def validate_sets(sets: ImputedSets, on_set: Callable[[int], None] = lambda done: None) -> None:
    completed.validate_sets(sets, on_set)


@step("Analyse", run_name="Analyse: {name}")
def analyse(sets: ImputedSets, plan: Plan, name: str) -> Fits:
    """The fits of the plan's analysis `name`, one for each set."""
    if name not in plan.analyses:
        raise PlanError(f"There is no analysis '{name}'. {suggest(name, plan.analyses)}", ("analyses",))
    return study.fit_analysis(sets, name, plan.analyses[name])


@step("Pool", run_name="Pool: {name}")
def pool(sets: ImputedSets, plan: Plan, name: str, fits: Fits) -> dict[str, Any]:
    """The analysis as results.json holds it."""
    return plain(study.summarise_analysis(sets, plan.analyses[name], fits))
