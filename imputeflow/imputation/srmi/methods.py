"""Which conditional model each column gets, and on which scale."""

from collections.abc import Mapping

import numpy as np

from imputeflow.errors import DataError, PlanError
from imputeflow.imputation.conditional.model import CONDITIONAL_MODELS, Method, MethodPlan
from imputeflow.imputation.conditional.scales import Scale
from imputeflow.imputation.srmi.compatible import Analysis
from imputeflow.imputation.srmi.options import EVERY_COLUMN, SrmiOptions
from imputeflow.imputation.srmi.variables import Table, Values, Variable
from imputeflow.plan.section import Key

AUTO = "auto"
_BY_TYPE = {
    "continuous": "pmm",
    "count": "pmm",
    "date": "pmm",
    "semicontinuous": "two_part",
    "binary": "logistic",
    "nominal": "multinomial",
    "ordinal": "ordinal",
}
# Rejection sampling needs proposals from a whole distribution, not from five donors.
_PROPOSALS_BY_TYPE = {
    "continuous": MethodPlan(name="normal"),
    "date": MethodPlan(name="normal"),
    "count": MethodPlan(name="negative_binomial"),
    "semicontinuous": MethodPlan.model_validate({"name": "two_part", "positive": "gamma"}),
}


def requested_methods(table: Table, options: SrmiOptions) -> dict[str, tuple[MethodPlan, Key]]:
    """What the plan asks for each column, with the key that asks it."""
    asked: dict[str, tuple[MethodPlan, Key]] = {}
    for kind, plan in options.defaults.items():
        if plan.name != AUTO:
            Method.resolve(plan, ("imputation", "defaults", kind))
    for name, variable in table.variables.items():
        if EVERY_COLUMN in options.methods:
            asked[name] = options.methods[EVERY_COLUMN], ("imputation", "methods")
        elif variable.column.type in options.defaults:
            asked[name] = (
                options.defaults[variable.column.type],
                ("imputation", "defaults", variable.column.type),
            )
    for given, plan in options.methods.items():
        key = ("imputation", "methods", given)
        for name in table.named(given, key) if given != EVERY_COLUMN else ():
            if table.variables[name].derived:
                raise PlanError("A derived column is computed, not drawn. Remove its method.", key)
            if plan.name != AUTO:
                Method.resolve(plan, key)
            asked[name] = plan, key
    return asked


def choose_method(
    variable: Variable,
    table: Table,
    asked: Mapping[str, tuple[MethodPlan, Key]],
    options: SrmiOptions,
    compatible: Analysis | None,
) -> Method:
    kind = variable.column.type
    default = MethodPlan(name=_BY_TYPE[kind])
    if compatible is not None:
        default = _PROPOSALS_BY_TYPE.get(kind, default)
        if variable.name in compatible.response_columns and compatible.model == "linear":
            default = MethodPlan(name="normal") if not variable.column.is_categorical else default
    if options.cluster is not None and kind == "continuous":
        default = MethodPlan(name="random_intercept")
    plan, key = asked.get(variable.name, (default, ("data", "columns", variable.name, "type")))
    method = check_method(default if plan.name == AUTO else plan, key, variable, table, options)
    if compatible is not None and method.model_class.copies_donors:
        raise PlanError("With compatible_with, a column needs a parametric method, such as normal.", key)
    return method


def check_method(
    plan: MethodPlan, key: Key, variable: Variable, table: Table, options: SrmiOptions
) -> Method:
    method, kind = Method.resolve(plan, key), variable.column.type
    if kind not in method.model_class.column_types:
        suited = [
            name for name in CONDITIONAL_MODELS.names() if kind in CONDITIONAL_MODELS.load(name).column_types
        ]
        raise PlanError(
            f"'{plan.name}' cannot impute the {kind} column '{variable.name}'. Use one of {', '.join(suited)}; "
            f"or set data.columns.{variable.name}.type.",
            key,
        )
    if plan.name == "random_intercept" and options.cluster is None:
        raise PlanError("Name the clustering column in imputation.cluster.", key)
    if (plan.transform or plan.round_to_observed) and (variable.column.is_categorical or kind == "date"):
        raise PlanError("Only a numeric column takes transform and round_to_observed.", key)
    if plan.transform and (method.model_class.has_log_link or plan.name in ("two_part", "tilted_bootstrap")):
        raise PlanError(f"'{plan.name}' works on the column's own scale. Remove the transform.", key)
    observed = variable.values[asked_and_observed(variable, table)]
    if not len(observed):
        raise DataError(
            f"Column '{variable.name}' has no observed value to learn from. List it under imputation.exclude."
        )
    need = "values above 0" if plan.transform and observed.min() <= 0 else method.new().objection(observed)
    if need:
        raise PlanError(
            f"'{plan.transform or plan.name}' cannot impute '{variable.name}': it needs {need}. "
            "Choose another method, such as pmm.",
            key,
        )
    return method


def asked_and_observed(variable: Variable, table: Table) -> np.ndarray:
    if variable.condition is None:
        return variable.observed
    asked = Values(table).at(variable.observed).number(variable.condition)
    return variable.observed[
        (asked == 1) | (np.isnan(asked) & (variable.values[variable.observed] != variable.otherwise))
    ]


def choose_scale(variable: Variable, table: Table, transform: str | float) -> Scale:
    """A Box-Cox power is estimated once, given the complete numeric and binary columns."""
    rows = asked_and_observed(variable, table)
    complete = [
        other.values[rows]
        for other in table.variables.values()
        if not len(other.missing) and other.column.type not in ("nominal", "ordinal") and not other.derived
    ]
    standardised = [(x - x.mean()) / x.std() for x in complete[: len(rows) // 10] if x.std() > 0]
    return Scale.choose(
        transform, variable.values[rows], np.column_stack([np.ones(len(rows)), *standardised])
    )
