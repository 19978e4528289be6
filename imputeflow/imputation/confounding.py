"""What propensity weights ask of the imputation: the outcome's model must hold the confounders (Leyrat et al. 2019)."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.numerics.table import Table, table_of
from imputeflow.plan.brackets import pieces_of
from imputeflow.plan.expression import Expression
from imputeflow.plan.formula import Factor, Formula, Term, parse_formula

_ROWS_PER_COEFFICIENT = 10


def with_confounders(
    formula: Formula, propensity: Formula, dataset: Dataset, family: str | None, where: Expression | None
) -> Formula:
    """The formula plus the propensity's terms; and their products with the exposure, where there is room.

    The weights assume nothing of how the outcome depends on the confounders, so the imputation assumes little.
    """
    confounders = pieces_of(propensity.text, "~")[1]
    added = parse_formula(f"{formula.text} + ({confounders})")
    exposure = Factor("", propensity.response[0])
    written = f"`{exposure.column}`" if exposure.column else f"I({exposure.expression.text})"
    crossed = parse_formula(f"{added.text} + {written}:({confounders})")
    columns = {*crossed.columns, *(where.columns if where else ())}
    if not columns <= set(dataset.frame.columns):
        return added
    table = table_of(dataset, columns).select(where)
    has_room = _information(formula, family, table) >= _ROWS_PER_COEFFICIENT * _coefficients(
        crossed.terms, table
    )
    return crossed if has_room else added


def _information(formula: Formula, family: str | None, table: Table) -> int:
    """The rows with an observed outcome; of a time, its events; and of a binary outcome, its rarer value."""
    outcomes = pd.Series(table.evaluate(formula.response[-1])[table.selected]).dropna()
    counts = outcomes.value_counts().sort_index()
    if family == "cox":
        return int(counts.iloc[-1]) if len(counts) else 0
    return int(counts.min()) if family == "logistic" and len(counts) else len(outcomes)


def _coefficients(terms: Sequence[Term], table: Table) -> int:
    def width(factor: Factor) -> int:
        values = table.evaluate(factor.expression)
        is_category = (
            factor.column is not None and table.dataset.frame[factor.column].dtype.name == "category"
        )
        if values.dtype == np.float64 and not factor.categorical and not is_category:
            return 1
        return max(pd.Series(values).nunique() - 1, 1)

    widths = {factor: width(factor) for factor in {factor for term in terms for factor in term}}
    return 1 + sum(math.prod(widths[factor] for factor in term) for term in terms)
