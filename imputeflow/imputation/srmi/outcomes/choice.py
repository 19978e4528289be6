"""From the analyses to the models of their responses, in an order in which each may predict the later ones."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from imputeflow.data.formulas import settled
from imputeflow.errors import PlanError, name_some
from imputeflow.imputation.demands import Demand, as_levels, columns_of, is_linear
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.srmi.design import is_undefined
from imputeflow.imputation.srmi.survival import require_event
from imputeflow.imputation.srmi.variables import CodedTable, Values, View
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.expression import Expression
from imputeflow.plan.formula import Factor, Term, parse_formula_expression, term_name

KEY = ("imputation", "compatible_with")
# An ordinal response with more levels is modelled as a number.
_MOST_LEVELS = 20


class Obstacle(Exception):
    """Its text ends the sentence "It could not be drawn compatibly: ..."."""


@dataclass(frozen=True)
class Outcome:
    """The analyses of one response, as one model that contains them all.

    `response` is what it fits: an expression, or a time and an event. `spread_terms` also act on its spread.
    """

    family: str
    demands: tuple[Demand, ...]
    response: tuple[Expression, ...]
    response_columns: frozenset[str]
    terms: tuple[Term, ...]
    spread_terms: tuple[Term, ...] = ()
    strata: tuple[Expression, ...] = ()
    entry: Expression | None = None
    trials: Expression | None = None

    @property
    def column(self) -> str | None:
        """The column that it fits, or that holds its times, where the response is nothing more."""
        return Factor("", self.response[0]).column

    @property
    def strata_columns(self) -> set[str]:
        """Those of its risk sets, and of the sampling strata."""
        sampling = (each.sampling_strata.expression for each in self.demands if each.sampling_strata)
        return {name for expression in (*self.strata, *sampling) for name in expression.columns}

    @property
    def covariates(self) -> list[str]:
        return [name for term in self.terms for name in columns_of(term)]

    @property
    def slopes(self) -> list[Term]:
        return [term for demand in self.demands for term in demand.slopes if term in self.terms]

    def values(self, view: View) -> np.ndarray:
        """The response, or a Cox model's event. NaN where it is unknown, or the model cannot take it."""
        values = _values_of(self.response[-1], view, self.family in ("linear", "gamma", "count", "cox"))
        if self.family == "gamma":
            values = np.log(np.where(values > 0, values, np.nan))
        for other in filter(None, (*self.response[:-1], self.entry, self.trials)):
            values = np.where(np.isfinite(view.number(other)), values, np.nan)
        return np.where(np.isfinite(values), values, np.nan)

    def has_same_law(self, other: "Outcome") -> bool:
        def law(each: Outcome) -> list[object]:
            parts = filter(None, (*each.response, each.entry, each.trials))
            return [each.family, *(part.text.strip("`") for part in parts)]

        return law(self) == law(other)


def _values_of(expression: Expression, view: View, as_number: bool) -> np.ndarray:
    name = Factor("", expression).column
    if name in view.source.table.variables and not (as_number and view.evaluate(expression).dtype == float):
        return view.coded(name)
    return view.number(expression)


def named_outcomes(given: str | AnalysisPlan, problem: Problem, table: CodedTable) -> list[Outcome]:
    """Those of the analysis under `compatible_with`."""
    if isinstance(given, str) and given not in problem.analyses:
        names = (
            f"one of the plan's analyses ({name_some(problem.analyses)})"
            if problem.analyses
            else "an analysis"
        )
        raise PlanError(f"Name {names}, or give its model and formula.", KEY)
    plan = problem.analyses[given] if isinstance(given, str) else given
    if plan.where is not None and not isinstance(given, str):
        raise PlanError("The imputation uses all rows. Choose them with data.where.", (*KEY, "where"))
    demand = Demand.of(settled(plan, problem.dataset, KEY), KEY, problem.dataset).within(problem.by)
    for name in demand.columns:
        table.named(name, KEY)
    for factor in demand.response:
        table.check_levels(factor.expression)
    try:
        return with_demand([], demand, table)
    except Obstacle as obstacle:
        raise PlanError(f"No column can be drawn compatibly with this analysis: {obstacle}.", KEY) from None


def outcomes_of(demands: Mapping[str, Demand], table: CodedTable, obstacles: dict[str, str]) -> list[Outcome]:
    """Of the analyses that read an incomplete column. Where one has none, `obstacles` gains the reason."""
    outcomes: list[Outcome] = []
    for demand in demands.values():
        try:
            if table.is_incomplete(demand.columns_and_conditions):
                outcomes = with_demand(outcomes, demand, table)
        except Obstacle as obstacle:
            obstacles |= dict.fromkeys(table.sources(demand.columns), str(obstacle))
    return outcomes


def with_demand(outcomes: Sequence[Outcome], demand: Demand, table: CodedTable) -> list[Outcome]:
    """The sequence with the demand's model, or with one for each of its causes."""
    held = list(outcomes)
    for at, cause in enumerate(demand.by_cause):
        # A competing cause that never occurs has no likelihood.
        if at == 0 or np.nansum(_values_of(cause.response[-1].expression, Values(table).at(), True)):
            held = joined(held, outcome_of(cause, table), table)
    return held


def joined(outcomes: Sequence[Outcome], new: Outcome, table: CodedTable) -> list[Outcome]:
    """One sequence of models that holds the new one too. A response's mean alone fits into any."""
    kept = []
    for old in outcomes:
        if old.has_same_law(new):
            new = _merged(old, new)
        elif old.response_columns.isdisjoint(new.response_columns) or _are_competing_risks(old, new, table):
            kept.append(old)
        elif not new.terms and new.family != "cox":
            return list(outcomes)
        elif old.terms or old.family == "cox":
            raise Obstacle("another analysis models the same response in another way")
    waiting, ordered = [*kept, new], []
    while waiting:
        ready = [each for each in waiting if not any(predicts(other, each, table) for other in waiting)]
        if not ready:
            raise Obstacle("its response and that of another analysis each predict the other")
        ordered.append(ready[0])
        waiting.remove(ready[0])
    return ordered


def predicts(one: Outcome, other: Outcome, table: CodedTable) -> bool:
    return one is not other and not one.response_columns.isdisjoint(table.sources(other.covariates))


def _merged(old: Outcome, new: Outcome) -> Outcome:
    return replace(
        old,
        demands=(*old.demands, *new.demands),
        terms=tuple(dict.fromkeys([*old.terms, *new.terms])),
        spread_terms=tuple(dict.fromkeys([*old.spread_terms, *new.spread_terms])),
        strata=(*{each.text: each for each in (*old.strata, *new.strata)}.values(),),
    )


def _are_competing_risks(one: Outcome, other: Outcome, table: CodedTable) -> bool:
    """Their likelihood is then the product of the two cause-specific ones."""
    if not one.family == other.family == "cox" or one.response[0].text != other.response[0].text:
        return False
    view = Values(table).at()
    return not np.nansum(one.values(view) * other.values(view))


def outcome_of(demand: Demand, table: CodedTable) -> Outcome:
    formula = demand.formula
    if formula is None:
        raise Obstacle(f"the model '{demand.model}' has no formula")
    if len(formula.response) != 1 + (demand.family == "cox"):
        raise Obstacle("Surv() and the model cox go together")
    timing = [*formula.response, *filter(None, [formula.entry, formula.trials])]
    written = table.sources(name for each in timing for name in each.columns)
    if not written <= set(table.variables):
        raise Obstacle("the response is excluded from the imputation")
    # A stratum that is imputed cannot fix the risk sets, so it enters as a factor.
    strata = tuple(each for each in formula.strata if not table.is_incomplete(each.columns))
    factors = [(as_levels(Factor(each.text, each)),) for each in formula.strata if each not in strata]
    factors += [(each,) for each in [demand.sampling_strata] if each and has_room((each,), table)]
    added = [*demand.weighted_terms(), *demand.subgroup_terms()]
    added = [term for term in added if len(term) == 1 or written.isdisjoint(columns_of(term[1:]))]
    wanted = [*demand.covariate_terms, *demand.slopes, *factors, *added]
    terms = tuple(
        t for t in defined_terms(wanted, demand, table) if set(columns_of(t)) <= set(table.variables)
    )
    for term in demand.covariate_terms:
        if not defined_terms([term], demand, table):
            raise Obstacle(f"{term_name(term)} is not a finite number in every row")
    covariates = table.sources(name for term in terms for name in columns_of(term))
    response, own = formula.response, written - covariates
    if formula.trials is None and demand.family != "cox":
        response = (_modelled_response(demand, own, written, table),)
    subgroup = demand.subgroup
    is_stratum = demand.family == "cox" and subgroup and not table.is_incomplete(subgroup.expression.columns)
    outcome = Outcome(
        _family_of(demand, response, table),
        (demand,),
        response,
        own,
        terms,
        terms if demand.model == "quantile" else tuple(term for term in terms if term == (subgroup,)),
        (*strata, subgroup.expression) if subgroup and is_stratum else strata,
        formula.entry,
        formula.trials,
    )
    _require_fit(outcome, table)
    return outcome


def has_room(term: Term, table: CodedTable) -> bool:
    """A factor that only the design brings in needs ten rows for each level."""
    known = (f for f in term if f.categorical and set(f.expression.columns) <= set(table.frame.columns))
    levels = (len(pd.unique(Values(table).at().evaluate(factor.expression))) for factor in known)
    return max(levels, default=0) <= max(10, table.row_count / 10)


def defined_terms(terms: Sequence[Term], demand: Demand, table: CodedTable) -> list[Term]:
    """Those that have a value in every row. One that lacks it only outside the analysis's rows is 0 there."""
    view = Values(table).at()

    @cache
    def defined(factor: Factor) -> Factor | None:
        expression = factor.expression
        if factor.column or factor.categorical or not set(expression.columns) <= set(table.variables):
            return factor
        if view.evaluate(expression).dtype.kind != "f" or not is_undefined(view, expression).any():
            return factor
        if demand.where is None:
            return None
        within = parse_formula_expression(f"ifelse({demand.where.text}, {expression.text}, 0)")
        return None if is_undefined(view, within).any() else Factor(within.text, within)

    found = ((term, tuple(filter(None, map(defined, term)))) for term in terms)
    return list(dict.fromkeys(kept for term, kept in found if len(kept) == len(term)))


def _modelled_response(
    demand: Demand, own: Collection[str], written: Collection[str], table: CodedTable
) -> Expression:
    """A column itself stands for a condition on it, which says less; and for its change from a covariate."""
    (response,) = (factor.expression for factor in demand.response)
    plain = [name for name in own if not table.variables[name].derived]
    has_covariate = own != written and table.is_incomplete(written)
    if has_covariate and len(plain) != 1:
        raise Obstacle("its response is computed from a covariate")
    if has_covariate or (response.is_condition(()) and len(written) == len(plain) == 1):
        return parse_formula_expression(f"`{plain[0]}`")
    return response


def _family_of(demand: Demand, response: Sequence[Expression], table: CodedTable) -> str:
    """The analysis's own, where its response can have it. Any other borrows the family of that response's type."""
    assert demand.formula is not None
    if demand.family == "cox" or demand.formula.trials:
        return demand.family or "logistic"
    try:
        y = _values_of(response[0], Values(table).at(), True)
    except PlanError:
        raise Obstacle("its response is neither a column nor a number") from None
    y, variable = y[np.isfinite(y)], table.variables.get(Factor("", response[0]).column or "")
    levels, is_written = len(np.unique(y)), response == demand.formula.response
    if levels < 2:
        raise Obstacle("its response never varies")
    if levels == 2:
        return "probit" if demand.family == "probit" else "logistic"
    if is_written and demand.family in ("count", "zero_inflated", "gamma") and y.min() >= 0:
        return demand.family
    if is_written and demand.family == "multinomial":
        return demand.family
    is_category = variable is not None and variable.column.is_categorical
    if variable and is_category and (variable.column.type == "nominal" or not is_written):
        return "multinomial"
    if (is_category or (is_written and demand.family == "ordinal")) and levels <= _MOST_LEVELS:
        return "ordinal"
    is_skewed = y.min() > 0 and ((y - y.mean()) ** 3).mean() > y.std() ** 3
    is_change = is_linear(demand.response[0].expression.tree)
    return "gamma" if is_skewed and not is_written and not is_change else "linear"


def _require_fit(outcome: Outcome, table: CodedTable) -> None:
    y = outcome.values(Values(table).at())
    y = y[~np.isnan(y)]
    if outcome.family == "cox":
        require_event(outcome.response[1], y)
    if not len(y) or (not y.any() if outcome.family == "cox" else y.min() == y.max()):
        raise Obstacle("its response has no events, or never varies")
