"""The steps of an analysis. Inside `imputeflow.flows.recording`, each also does its part of the record."""

from collections.abc import Callable
from copy import copy
from typing import Any

import pandas as pd

from imputeflow.analysis.fits import Fits
from imputeflow.api import impute_plan
from imputeflow.data.cuts import with_newest_cut
from imputeflow.data.dataset import Dataset
from imputeflow.data.read import describe_for, load_dataset
from imputeflow.imputation.sets import ImputedSets
from imputeflow.missingness.describe import describe_missingness, described_table
from imputeflow.plan.load import plain_suite
from imputeflow.plan.schema import Plan
from imputeflow.results import plain
from imputeflow.study import analyses, parts
from imputeflow.tasks.arguments import (
    PlanLike,
    Table,
    as_plan,
    find_analysis,
    require,
    require_estimand,
    require_sets,
    require_table,
)
from imputeflow.tasks.step import active_recording, log, step
from imputeflow.validation import completed
from imputeflow.validation.check import RejectedError, Validation, validate_input
from imputeflow.validation.suites import Suite, suite_of


@step("Read the table", io=True, asset="table")
def read_data(plan: PlanLike, data: pd.DataFrame | None = None) -> Dataset:
    """The typed table, from `data` or else from the plan's source. Its DataFrame is `.frame`."""
    plan = _of_this_run(plan)
    require(pd.DataFrame | None, "a pandas DataFrame", data=data)
    if run := active_recording():
        dataset = run.read(data)
    elif data is not None:
        dataset = _typed(data, plan)
    else:
        plan = with_newest_cut(plan)
        dataset = load_dataset(plan.data, plan.endpoint)
    log(f"Read {len(dataset.frame):,} rows of {len(dataset.columns):,} columns.")
    return dataset


@step("Validate the table")
def validate_data(dataset: Table, plan: PlanLike, suite: Any = None) -> Validation:
    """Raises unless the table meets its suite (by default the plan's) and what the plan declares.

    A recording checks the plan's suite beside one that is given here, and then the plan's gates on the data.
    """
    require_table(dataset)
    plan = _of_this_run(plan)
    given = None if suite is None else _as_suite(suite, plan)
    if run := active_recording():
        validation = run.validate(_its_table(dataset, plan), given)
    else:
        validation = validate_input(_typed(dataset, plan), list(plan.data.columns), given or suite_of(plan))
        if not validation.success:
            raise RejectedError(validation)
    log(f"Checked {validation.checked} expectation(s), with {len(validation.failures)} warning(s).")
    return validation


@step("Describe what is missing", of="estimand")
def describe(dataset: Table, plan: PlanLike, estimand: str | None = None) -> dict[str, Any]:
    """The description as results.json holds it."""
    require_table(dataset)
    plan = _of_this_run(plan)
    if run := active_recording():
        require_estimand(plan, estimand)
        _require_a_valid_table(dataset, plan)
        described = run.part(estimand).describe()
    else:
        described = describe_missingness(*described_table(*_part(dataset, plan, estimand))).to_json()
    log(f"{described['missing_cells']:,} values are missing in {described['rows']:,} rows.")
    return described


@step("Impute", of="estimand", asset="sets")
def impute(
    dataset: Table, plan: PlanLike, workers: int | None = None, estimand: str | None = None
) -> ImputedSets:
    """The sets of the plan, or of one of its estimands. A recording keeps them on disk, and else they are in memory."""
    require_table(dataset)
    plan = _of_this_run(plan)
    require(int | None, "a whole number", workers=workers)
    require_estimand(plan, estimand)
    if run := active_recording():
        _require_a_valid_table(dataset, plan)
        sets = run.part(estimand).impute(workers)
    else:
        table, own = _part(dataset, plan, estimand)
        # Prefect takes each part of a result for this task's work, so the sets hold a copy.
        sets = impute_plan(copy(table), own, workers)
    cells = sum(len(rows) for rows in sets.cells.values())
    log(f"{len(sets)} sets with {cells:,} imputed values in each, from the seed {sets.seed}.")
    return sets


@step("Validate the sets")
def validate_sets(sets: ImputedSets, on_set: Callable[[int], None] = lambda done: None) -> None:
    """Raises if a set is incomplete, or breaks a rule that the plan declares. `on_set` is told how many are done."""
    require_sets(sets)
    if run := active_recording():
        run.part_with(sets).validate_sets(on_set)
    else:
        completed.validate_sets(sets, on_set)
    log(f"All {len(sets)} sets are complete, and meet the declared rules.")


@step("Analyse", of="name")
def analyse(sets: ImputedSets, plan: PlanLike, name: str) -> Fits:
    """The fits of the plan's analysis `name`, one for each set. An estimand's is called ESTIMAND/ANALYSIS."""
    require_sets(sets)
    plan = _of_this_run(plan)
    estimand, own = find_analysis(plan, name)
    if run := active_recording():
        fits = run.part_with(sets).analyse(estimand, own)
    else:
        fits = analyses.fit_analysis(copy(sets), own, plan.parts()[estimand].analyses[own])
    log(f"{len(fits)} fit(s) of {len(fits[0].terms)} terms, each to {fits[0].n:,} cases.")
    return fits


@step("Pool", of="name")
def pool(sets: ImputedSets, plan: PlanLike, name: str, fits: Fits) -> dict[str, Any]:
    """The analysis as results.json holds it."""
    require_sets(sets)
    plan = _of_this_run(plan)
    estimand, own = find_analysis(plan, name)
    require(Fits, "what `analyse` returned", fits=fits)
    if run := active_recording():
        pooled = run.part_with(sets).pool(estimand, own, fits)
    else:
        pooled = plain(analyses.summarise_analysis(sets, plan.parts()[estimand].analyses[own], fits))
    fmi = max((term.get("fmi") or 0 for term in pooled["terms"].values()), default=0)
    log(f"Pooled {len(pooled['terms'])} terms. The largest fraction of missing information is {fmi:.2f}.")
    return pooled


def _of_this_run(given: PlanLike) -> Plan:
    plan = as_plan(given)
    if run := active_recording():
        run.require_its_plan(plan)
    return plan


def _typed(table: Table, plan: Plan) -> Dataset:
    return table if isinstance(table, Dataset) else describe_for(table, plan.data, plan.endpoint)


def _part(table: Table, plan: Plan, estimand: str | None) -> tuple[Dataset, Plan]:
    if estimand is None:
        return _typed(table, plan), plan
    require_estimand(plan, estimand)
    part = parts.estimand(parts.with_seed(with_newest_cut(plan)), estimand, _typed(table, plan))
    return part.dataset, part.plan


def _as_suite(given: Any, plan: Plan) -> Suite | None:
    suite = plain_suite(given)
    require(dict | str, "a suite of Great Expectations, its JSON or its path", suite=suite)
    return suite_of(plan.model_copy(update={"expectations": suite}))


def _its_table(table: Table, plan: Plan) -> Dataset:
    """The recording's table. A frame becomes that, if none was read before."""
    run = active_recording()
    assert run
    with run.lock:
        if run.table is None and isinstance(table, pd.DataFrame):
            read_data(plan, table)
        return run.require_its_table(table)


def _require_a_valid_table(table: Table, plan: Plan) -> None:
    """A recording works on no table that has not passed, whether or not the flow asked for that."""
    run = active_recording()
    assert run
    dataset = _its_table(table, plan)
    if run.validation is None:
        validate_data(dataset, plan)
