"""An analysis's formula, settled against its table: `.` is written out, and each basis gets its numbers."""

from collections.abc import Iterator

import numpy as np

from imputeflow.data.conditions import value_labels
from imputeflow.data.dataset import Dataset
from imputeflow.data.kinds import kind_of
from imputeflow.errors import PlanError, require_columns
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.expression import Expression
from imputeflow.plan.formula import parse_formula, parse_formula_expression
from imputeflow.plan.propensity import PropensityPlan
from imputeflow.plan.rewriting import fix_bases, has_dot, with_dot
from imputeflow.section import Key, one_or_many, parse_section


def settled(plan: AnalysisPlan, dataset: Dataset, key: Key) -> AnalysisPlan:
    """From all the observed values, whatever rows the analysis keeps, as in R."""
    if plan.formula is None:
        return plan
    update: dict[str, object] = {"formula": _with_bases(plan.formula, dataset, (*key, "formula"))}
    if has_dot(formula := str(update["formula"])):
        update["formula"] = with_dot(formula, list(_others(plan, formula, dataset, (*key, "formula"))))
    if (given := plan.options.get("propensity")) is not None:
        propensity = parse_section(PropensityPlan, given, (*key, "propensity"))
        fixed = _with_bases(propensity.formula, dataset, (*key, "propensity", "formula"))
        update["propensity"] = propensity.model_dump() | {"formula": fixed}
    return plan if update == {"formula": plan.formula} else plan.model_copy(update=update)


def _with_bases(formula: str, dataset: Dataset, key: Key) -> str:
    def observed(text: str) -> np.ndarray:
        expression = parse_formula_expression(text, key)
        require_columns(expression.columns, dataset.frame.columns, key)
        values = np.atleast_1d(expression.evaluate(dataset.frame, value_labels(dataset)))
        if values.dtype != float:
            raise PlanError(f"'{text}' must hold numbers.")
        return np.asarray(values[np.isfinite(values)])

    return fix_bases(formula, observed, key)


def competing_conditions(plan: AnalysisPlan, key: Key) -> tuple[Expression, ...]:
    """A faulty option is left for the analysis to refuse."""
    texts = one_or_many(plan.options.get("competing"))
    texts = texts if isinstance(texts, list | tuple) else ()
    return tuple(parse_formula_expression(text, key) for text in texts if isinstance(text, str))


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
    taken |= {name for each in competing_conditions(plan, key) for name in each.columns}
    for name, values in dataset.frame.items():
        column = dataset.columns.get(name)
        is_usable = (
            column.type not in ("text", "date") if column else kind_of(values) not in ("date", "other")
        )
        if is_usable and name not in taken:
            is_coded = column is not None and column.type == "nominal" and kind_of(values) == "number"
            yield f"C(`{name}`)" if is_coded else f"`{name}`"
