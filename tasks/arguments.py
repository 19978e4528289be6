"""Checks what a flow hands to our tasks. These errors quote no cell, so they are shown in full inside a flow too."""

import os
from collections.abc import Mapping
from types import UnionType
from typing import Any, TypeAlias

import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError, UsageError, suggest
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.load import load_plan
from imputeflow.plan.schema import Plan

PlanLike = Plan | Mapping[str, Any] | str | os.PathLike[str]
Table: TypeAlias = Dataset | pd.DataFrame


def require(kinds: type | UnionType, wanted: str, **arguments: object) -> None:
    for name, value in arguments.items():
        if not isinstance(value, kinds):
            raise UsageError(f"`{name}` must be {wanted}, not of type {type(value).__name__}.")


def as_plan(plan: PlanLike) -> Plan:
    require(Plan | Mapping | str | os.PathLike, "what `load_plan` returned, or what it takes", plan=plan)
    try:
        return load_plan(plan)
    except PlanError as error:
        error.is_public = True  # No table has been read.
        raise


def require_table(dataset: object) -> None:
    require(Table, "a pandas DataFrame, or what `read_data` returned", dataset=dataset)


def require_sets(sets: object) -> None:
    require(ImputedSets, "what `impute` returned", sets=sets)


def require_estimand(plan: Plan, estimand: str | None) -> None:
    require(str | None, "an estimand's name", estimand=estimand)
    if estimand not in plan.parts():
        if not plan.estimands:
            raise UsageError("The plan has no estimands. Leave out `estimand`.")
        raise UsageError(
            f"Each estimand has its own rows and sets. Give `estimand`. {suggest(estimand, plan.parts())}"
        )


def find_analysis(plan: Plan, name: str) -> tuple[str | None, str]:
    """Its estimand, and its name there. An estimand's analysis is called ESTIMAND/ANALYSIS."""
    require(str, "the name of one of the plan's analyses", name=name)
    places = {
        full_name(estimand, own): (estimand, own)
        for estimand, part in plan.parts().items()
        for own in part.analyses
    }
    if name not in places:
        error = PlanError(f"There is no analysis '{name}'. {suggest(name, places)}", ("analyses",))
        error.is_public = True
        raise error
    return places[name]


def full_name(estimand: str | None, analysis: str) -> str:
    return f"{estimand}/{analysis}" if estimand else analysis
