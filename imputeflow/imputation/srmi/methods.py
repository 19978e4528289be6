"""Which conditional model each column gets, and on which scale."""

from collections.abc import Mapping, Sequence

import numpy as np

from imputeflow.errors import DataError, PlanError, name_some
from imputeflow.imputation.conditional.model import CONDITIONAL_MODELS, Method, MethodPlan
from imputeflow.imputation.conditional.scales import Scale
from imputeflow.imputation.srmi.needs import Needs
from imputeflow.imputation.srmi.options import EVERY_COLUMN, SrmiOptions
from imputeflow.imputation.srmi.variables import CodedTable, Values, Variable
from imputeflow.section import Key

# The method name that stands for the default.
AUTO = "auto"


def requested_methods(table: CodedTable, options: SrmiOptions) -> dict[str, tuple[MethodPlan, Key]]:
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
        if given == EVERY_COLUMN:
            continue
        for name in table.named(given, key):
            if table.variables[name].derived:
                raise PlanError("A derived column is computed, not drawn. Remove its method.", key)
            if plan.name != AUTO:
                Method.resolve(plan, key)
            asked[name] = plan, key
    return asked


def choose_method(
    variable: Variable,
    table: CodedTable,
    asked: Mapping[str, tuple[MethodPlan, Key]],
    options: SrmiOptions,
    needs: Needs,
) -> Method:
    plan, key = asked.get(variable.name, (MethodPlan(name=AUTO), ("data", "columns", variable.name, "type")))
    chosen = needs.default_method(variable) if plan.name == AUTO else plan
    if isinstance(chosen, Method):
        return chosen
    method = check_method(chosen, key, variable, table, needs.clustering is not None)
    if options.compatible_with and method.model_class.copies_donors:
        raise PlanError(
            "With compatible_with, a column needs a method that draws new values, such as normal.", key
        )
    return method


def check_method(
    plan: MethodPlan, key: Key, variable: Variable, table: CodedTable, has_clusters: bool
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
    if plan.name == "random_intercept" and not has_clusters:
        raise PlanError("Name the clustering column in imputation.cluster.", key)
    if (plan.transform or plan.round_to_observed) and (variable.column.is_categorical or kind == "date"):
        raise PlanError("Only a numeric column takes transform and round_to_observed.", key)
    if plan.transform and (method.model_class.has_log_link or plan.name in ("two_part", "tilted_bootstrap")):
        raise PlanError(f"'{plan.name}' works on the column's own scale. Remove the transform.", key)
    if plan.transform and plan.name == "matched_residual":
        raise PlanError("'matched_residual' takes `log: true` in place of a transform.", key)
    observed = variable.values[asked_and_observed(variable, table)]
    need = "values above 0" if plan.transform and observed.min() <= 0 else method.new().objection(observed)
    if need:
        raise PlanError(
            f"'{plan.transform or plan.name}' cannot impute '{variable.name}': it needs {need}. "
            "Choose another method, or leave it at the default.",
            key,
        )
    return method


def require_observed_values(variables: Sequence[Variable], table: CodedTable) -> None:
    empty = [f"'{each.name}'" for each in variables if not len(asked_and_observed(each, table))]
    if empty:
        which = f"Columns {name_some(empty, 30)} have" if len(empty) > 1 else f"Column {empty[0]} has"
        them = "them" if len(empty) > 1 else "it"
        raise DataError(f"{which} no observed value to learn from. List {them} under imputation.exclude.")


def asked_and_observed(variable: Variable, table: CodedTable) -> np.ndarray:
    if variable.condition is None:
        return variable.observed
    asked = Values(table).at(variable.observed).number(variable.condition)
    return variable.observed[
        (asked == 1) | (np.isnan(asked) & (variable.values[variable.observed] != variable.otherwise))
    ]


def choose_scale(variable: Variable, table: CodedTable, transform: str | float) -> Scale:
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
