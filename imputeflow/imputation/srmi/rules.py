"""What other columns demand of a column's fills.

A row that reports cigarettes must be a smoker's, and an imputed age must leave room for the years smoked.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from imputeflow.errors import DataError, name_rows
from imputeflow.events import Event
from imputeflow.imputation.srmi.design import Term, is_undefined
from imputeflow.imputation.srmi.variables import CodedTable, Values, Variable, View
from imputeflow.plan.expression import Expression


@dataclass(frozen=True, eq=False)
class Rule:
    description: str
    is_broken: Callable[[View], np.ndarray]
    # Whether it holds wherever each of the column's terms is finite.
    only_needs_terms: bool = False


def rules_for(
    target: Variable, table: CodedTable, terms: Iterable[Term], earlier: Collection[str]
) -> list[Rule]:
    """The rules that `target`'s fills could break. `earlier` columns are not redrawn after it in a sweep."""

    def reads_target(*expressions: object) -> bool:
        return any(target.name in table.sources(e.columns) for e in expressions if isinstance(e, Expression))

    rules = [
        Rule(f"'{term.name}' must be finite", partial(_is_undefined, term.expression), True)
        for term in terms
        if term.expression and reads_target(term.expression)
    ]
    for other in table.with_rules:
        if other is target:
            continue
        if reads_target(other.derived):
            rules.append(
                Rule(
                    f"the derived column '{other.name}' must have a value",
                    partial(_is_underived, other),
                    True,
                )
            )
        if other.has_bounds and reads_target(other.low, other.high, other.derived, other.condition):
            binds_imputed = other.derived is not None or other.name in earlier
            rules.append(
                Rule(f"the bounds of '{other.name}'", partial(is_out_of_bounds, other, binds_imputed))
            )
            rules.append(
                Rule(
                    f"the need for room within the bounds of '{other.name}'", partial(_leaves_no_room, other)
                )
            )
        if reads_target(other.condition):
            check = partial(_contradicts_skip, other, _otherwise_means_skipped(other, table))
            rules.append(Rule(f"the skip pattern of '{other.name}'", check))
    return rules


def _is_undefined(expression: Expression, view: View) -> np.ndarray:
    return is_undefined(view, expression)


def _is_underived(variable: Variable, view: View) -> np.ndarray:
    assert variable.derived is not None
    broken = ~np.isfinite(view.coded(variable.name))
    if variable.condition:
        broken &= view.evaluate(variable.condition) == 1
    for name in view.source.table.sources(variable.derived.columns) & set(view.source.table.variables):
        if view.source.table.variables[name].derived is None:
            broken &= ~np.isnan(view.coded(name))
    return broken


def is_out_of_bounds(variable: Variable, binds_imputed: bool, view: View) -> np.ndarray:
    values, (low, high) = view.coded(variable.name), view.bounds(variable)
    broken = ((values < low) | (values > high)) & (values != variable.otherwise)
    return broken if binds_imputed else broken & view.was_observed(variable.name)


def _leaves_no_room(variable: Variable, view: View) -> np.ndarray:
    low, high = view.bounds(variable)
    if variable.whole_numbers:
        low, high = np.ceil(low), np.floor(high)
    is_asked = view.evaluate(variable.condition) != 0 if variable.condition else True
    return (low > high) & is_asked & ~view.was_observed(variable.name)


def _contradicts_skip(variable: Variable, otherwise_means_skipped: bool, view: View) -> np.ndarray:
    assert variable.condition is not None
    asked, values = view.evaluate(variable.condition), variable.values[view.rows]
    answered = ~np.isnan(values) & (values != variable.otherwise)
    return (answered & (asked == 0)) | (
        otherwise_means_skipped & (values == variable.otherwise) & (asked == 1)
    )


def _otherwise_means_skipped(variable: Variable, table: CodedTable) -> bool:
    """Whether nobody who was asked gave the `otherwise` value."""
    assert variable.condition is not None
    return not (
        variable.values[Values(table).at().evaluate(variable.condition) == 1] == variable.otherwise
    ).any()


def audit_observed(table: CodedTable) -> list[Event]:
    """Refuse rules that no imputed value could meet, and report observed cells that already break theirs."""
    view, events = Values(table).at(), []

    def report(code: str, name: str, message: str, broken: np.ndarray) -> None:
        if broken.any():
            rows = name_rows(np.flatnonzero(broken))
            events.append(
                Event(code, name, f"{message} ({rows}); they are kept as they are.", int(broken.sum()))
            )

    def refuse(name: str, problem: str, remedy: str, broken: np.ndarray) -> None:
        if broken.any():
            raise DataError(f"Column '{name}' {problem} in {name_rows(np.flatnonzero(broken))}. {remedy}")

    for name, variable in table.variables.items():
        if not variable.has_rules:
            continue
        is_missing = np.isnan(variable.values)
        for expression in filter(None, (variable.derived, variable.condition)):
            for source in set(expression.columns) - set(table.variables):
                lost = table.frame[source].isna().to_numpy() & is_missing
                problem = f"depends on '{source}', which is not imputed and is missing"
                refuse(name, problem, f"Let '{source}' be imputed, or drop those rows with data.where.", lost)
        if variable.has_bounds:
            refuse(
                name,
                "has a min above its max",
                "Correct the bounds or the data.",
                _leaves_no_room(variable, view),
            )
            outside = is_out_of_bounds(variable, False, view)
            report("observed_out_of_bounds", name, "Observed values lie outside the declared bounds", outside)
        if variable.condition:
            answered = _contradicts_skip(variable, False, view)
            report("answered_when_skipped", name, "Values were observed where only_if is false", answered)
        if variable.derived:
            remedy = "Correct its expression, its levels or the data."
            refuse(name, "cannot be derived from its inputs", remedy, _is_underived(variable, view))
            computed = variable.recode(view.evaluate(variable.derived))
            unlike = is_unlike(variable, computed)
            report("derived_mismatch", name, "Observed values differ from their expression", unlike)
    return events


def is_unlike(variable: Variable, computed: np.ndarray) -> np.ndarray:
    """Where the observed value is not the computed one. Rounding may explain up to a tenth of the SD."""
    spread = np.nanstd(variable.values) if len(variable.missing) < len(computed) else 0.0
    return np.abs(computed - variable.values) > 0.1 * spread + 1e-9 * np.abs(computed)
