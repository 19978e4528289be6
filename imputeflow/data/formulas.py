"""An analysis's formula, settled against its table: `.` is written out, and each basis gets its numbers."""

from collections.abc import Iterator

import numpy as np

from imputeflow.data.conditions import value_labels
from imputeflow.data.dataset import Dataset
from imputeflow.data.kinds import kind_of
from imputeflow.errors import PlanError, require_columns
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.formula import parse_formula, parse_formula_expression
from imputeflow.plan.rewriting import fix_bases, has_dot, with_dot
from imputeflow.section import Key


def settled(plan: AnalysisPlan, dataset: Dataset, key: Key) -> AnalysisPlan:
    """From all the observed values, whatever rows the analysis keeps, as in R."""
    if plan.formula is None:
        return plan
    key = (*key, "formula")

    def observed(text: str) -> np.ndarray:
        expression = parse_formula_expression(text, key)
        require_columns(expression.columns, dataset.frame.columns, key)
        values = np.atleast_1d(expression.evaluate(dataset.frame, value_labels(dataset)))
        if values.dtype != float:
            raise PlanError(f"'{text}' must hold numbers.")
        return np.asarray(values[np.isfinite(values)])

    formula = fix_bases(plan.formula, observed, key)
    if has_dot(formula):
        formula = with_dot(formula, list(_others(plan, formula, dataset, key)))
    return plan if formula == plan.formula else plan.model_copy(update={"formula": formula})


def _others(plan: AnalysisPlan, formula: str, dataset: Dataset, key: Key) -> Iterator[str]:
    """Not the response, an identifier, free text, a date, or a column that has another role in the analysis."""
    parsed = parse_formula(with_dot(formula, []), key)
    roles = (*parsed.response, *parsed.offsets, *parsed.strata, *filter(None, [parsed.entry, parsed.trials]))
    taken = {name for each in roles for name in each.columns} | {parsed.random and parsed.random.group}
    survey = plan.options.get("survey")
    design = survey if isinstance(survey, dict) else {}
    if design.get("replicates"):
        raise PlanError("With replicate weights, list the terms by name in place of '.'.", key)
    named = (*design.values(), *(plan.options.get(each) for each in ("weights", "cluster", "time")))
    taken |= {each for each in named if isinstance(each, str)}
    for name, values in dataset.frame.items():
        column = dataset.columns.get(name)
        is_usable = (
            column.type not in ("text", "date") if column else kind_of(values) not in ("date", "other")
        )
        if is_usable and name not in taken:
            is_coded = column is not None and column.type == "nominal" and kind_of(values) == "number"
            yield f"C(`{name}`)" if is_coded else f"`{name}`"
