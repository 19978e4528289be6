"""Which analyses the covariates are drawn compatibly with, and what stands in the way of the others."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy

from imputeflow.data.formulas import settled
from imputeflow.errors import PlanError, name_some
from imputeflow.imputation.demands import Demand, columns_of, is_linear, logged_column
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.srmi.compatible import Outcome, OutcomeModel
from imputeflow.imputation.srmi.design import Term, is_undefined
from imputeflow.imputation.srmi.predictors import PredictorChoice
from imputeflow.imputation.srmi.survival import require_event
from imputeflow.imputation.srmi.variables import CodedTable, Values
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.expression import Expression
from imputeflow.plan.formula import parse_formula_expression

KEY = ("imputation", "compatible_with")
_ROWS_PER_FEATURE = 10
_SAME_AS_RESPONSE = 0.97


class Obstacle(Exception):
    """Its text ends the sentence "It could not be drawn compatibly: ..."."""


def named_outcome(given: str | AnalysisPlan, problem: Problem, table: CodedTable, in_full: bool) -> Outcome:
    """The analysis under `compatible_with`. The first defaults take its formula alone, and not `in_full`."""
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
    demand = Demand.of(settled(plan, problem.dataset, KEY), KEY, table.frame.columns).within(problem.by)
    for name in demand.columns:
        table.named(name, KEY)
    for factor in demand.response:
        table.check_levels(factor.expression)
    try:
        outcome = _outcome_of(demand if in_full else replace(demand, weights=None), table)
    except Obstacle as obstacle:
        raise PlanError(f"No column can be drawn compatibly with this analysis: {obstacle}.", KEY) from None
    if in_full or outcome.response != outcome.as_written:
        return outcome
    return replace(outcome, response_columns=table.sources(columns_of(demand.response)))


def needed_outcomes(
    demands: Mapping[str, Demand], table: CodedTable, obstacles: dict[str, str]
) -> list[Outcome]:
    """Each may predict the later ones. Where one cannot be had, `obstacles` gains the reason for its columns."""
    outcomes: list[Outcome] = []
    for demand in filter(lambda each: _needs_compatible_draws(each, table), demands.values()):
        try:
            outcomes = _with(outcomes, _outcome_of(demand, table), table)
        except Obstacle as obstacle:
            obstacles |= dict.fromkeys(table.sources(demand.columns), str(obstacle))
    return outcomes


def _with(outcomes: list[Outcome], new: Outcome, table: CodedTable) -> list[Outcome]:
    def texts(outcome: Outcome) -> list[str]:
        return [each.text for each in outcome.as_written]

    def reads(one: Outcome, other: Outcome) -> bool:
        return not other.response_columns.isdisjoint(
            table.sources(c for t in one.terms for c in columns_of(t))
        )

    for old in outcomes:
        if (texts(old), old.family) == (texts(new), new.family):
            strata = {each.text: each for each in (*old.strata, *new.strata)}
            terms = tuple(dict.fromkeys([*old.terms, *new.terms]))
            new = replace(
                old, formulas=(*old.formulas, *new.formulas), terms=terms, strata=(*strata.values(),)
            )
            outcomes = [each for each in outcomes if each is not old]
        elif old.response_columns & new.response_columns and not _are_competing_risks(old, new, table):
            raise Obstacle("another analysis models the same response in another way")
    place = next((at for at, old in enumerate(outcomes) if reads(old, new)), len(outcomes))
    if any(reads(new, later) for later in outcomes[place:]):
        raise Obstacle("its response and that of another analysis each predict the other")
    return [*outcomes[:place], new, *outcomes[place:]]


def _are_competing_risks(one: Outcome, other: Outcome, table: CodedTable) -> bool:
    """Their likelihood is then the product of the two cause-specific ones."""
    if not one.family == other.family == "cox" or one.response[0].text != other.response[0].text:
        return False
    view = Values(table).at()
    return not (one.values(table, view) * other.values(table, view)).any()


def _needs_compatible_draws(demand: Demand, table: CodedTable) -> bool:
    """Whether a regression on the response would misdescribe some incomplete covariate."""
    for term in demand.covariate_terms:
        sources = table.sources(columns_of(term))
        if not sources <= set(table.variables) or not any(len(table.variables[n].missing) for n in sources):
            continue
        factor, columns = term[0], columns_of(term)
        if demand.family == "cox" or len(term) > 1 or factor.labels:
            return True
        if len(columns) == 1 and (table.variables[columns[0]].column.is_categorical or factor.categorical):
            continue
        if not (is_linear(factor.expression.tree) or logged_column(factor)):
            return True
        values = Values(table).at().evaluate(factor.expression)
        if demand.cluster is None and values.dtype.kind == "f" and _is_far_from_normal(values):
            return True
    return False


def _is_far_from_normal(values: np.ndarray) -> bool:
    """A skewness beyond 0.5 or an excess kurtosis beyond 0.8, and beyond 2.5 of its standard errors."""
    values = values[np.isfinite(values)]
    if len(values) < 30 or np.ptp(values) == 0:
        return False
    standard, error = (values - values.mean()) / values.std(), np.sqrt(6 / len(values))
    skewness, excess = (standard**3).mean(), (standard**4).mean() - 3
    return bool(abs(skewness) > max(0.5, 2.5 * error) or abs(excess) > max(0.8, 5 * error))


def _outcome_of(demand: Demand, table: CodedTable) -> Outcome:
    formula, family, view = demand.formula, demand.family, Values(table).at()
    if formula is None or family is None or formula.random:
        raise Obstacle(f"the model '{demand.model}' has no likelihood for a single row")
    if len(formula.response) != 1 + (family == "cox"):
        raise Obstacle("Surv() and the model cox go together")
    written = table.sources(columns_of(demand.response))
    if not written <= set(table.variables):
        raise Obstacle("the response is excluded from the imputation")
    weighted = [term for term in demand.weighted_terms() if written.isdisjoint(columns_of(term[1:]))]
    terms = [
        term for term in (*demand.covariate_terms, *weighted) if set(columns_of(term)) <= set(table.variables)
    ]
    for factor in (*demand.response, *(factor for term in terms for factor in term)):
        is_number = not factor.categorical and view.evaluate(factor.expression).dtype.kind == "f"
        if is_number and is_undefined(view, factor.expression).any():
            raise Obstacle(f"{factor.name} is not a finite number in every row")
    covariates = table.sources(name for term in terms for name in columns_of(term))
    response, own = formula.response, written - covariates
    is_incomplete = any(len(table.variables[name].missing) for name in written)
    if is_incomplete and own != written:
        response = (_follow_up_value(demand, own, table),)
    elif is_incomplete and (family == "cox" or sum(not table.variables[name].derived for name in own) > 1):
        what = "its time or its event" if family == "cox" else "a response that is made of several columns"
        raise Obstacle(f"{what} has missing values. Drop those rows with data.where")
    outcome = Outcome(
        family, (formula.as_written,), formula.response, response, own, tuple(terms), formula.strata
    )
    _require_fit(outcome, table)
    return outcome


def _follow_up_value(demand: Demand, own: Collection[str], table: CodedTable) -> Expression:
    """A linear model of the change from a baseline that it adjusts for is one of the later value."""
    derived = [rule for name in own if (rule := table.variables[name].derived)]
    plain = [name for name in own if not table.variables[name].derived]
    is_difference = all(is_linear(each.tree) for each in (demand.response[0].expression, *derived))
    if demand.family != "linear" or len(plain) != 1 or not is_difference:
        raise Obstacle("its response is computed from a covariate")
    return parse_formula_expression(f"`{plain[0]}`")


def _require_fit(outcome: Outcome, table: CodedTable) -> None:
    try:
        y = outcome.values(table, Values(table).at())
    except PlanError:
        raise Obstacle("its response is neither a column nor a number") from None
    y = y[~np.isnan(y)]
    if outcome.family == "cox":
        require_event(outcome.response[1], y)
    if outcome.family == "logistic" and len(np.unique(y)) != 2:
        raise Obstacle("a logistic analysis needs a response with two values")
    if not len(y) or (not y.any() if outcome.family == "cox" else y.min() == y.max()):
        raise Obstacle("its response has no events, or never varies")
    if outcome.family == "count" and y.min() < 0:
        raise Obstacle("its response is negative in some rows")
    if any(table.variables[name].condition for name in outcome.response_columns):
        raise Obstacle("its response follows a skip pattern")


def outcome_models(
    outcomes: Sequence[Outcome], choice: PredictorChoice, by_rejection: bool
) -> list[OutcomeModel]:
    design, models = choice.design, []
    outcomes = outcomes if by_rejection else _with_copies_of_responses(outcomes, choice)
    for number, outcome in enumerate(outcomes):
        terms = [term for each in outcome.terms for term in design.formula_terms(each, KEY)]
        taken = design.table.sources(
            [
                *(c for term in outcome.terms for c in columns_of(term)),
                *(c for s in outcome.strata for c in s.columns),
            ]
        )
        later = frozenset().union(*(each.response_columns for each in outcomes[number:]))
        others = [
            term
            for term in (design.own.values() if by_rejection else choice.main_effects)
            if term.width and not term.sources <= taken and term.sources.isdisjoint(later)
        ]
        if not by_rejection:
            others = list(_auxiliary(outcome, others, sum(term.width for term in terms), choice))
        models.append(OutcomeModel(outcome, design, list(dict.fromkeys([*terms, *others])), by_rejection))
    return models


def _auxiliary(
    outcome: Outcome, others: Sequence[Term], width: int, choice: PredictorChoice
) -> Iterator[Term]:
    """The terms most correlated with the response, up to one feature for ten rows, or for ten of its rarer events."""
    table = choice.design.table
    view = Values(table).at()
    y = outcome.values(table, view)
    information = np.count_nonzero(~np.isnan(y))
    if outcome.family == "cox":
        information, y = y.sum(), y - scipy.stats.rankdata(view.number(outcome.response[0])) / len(y)
    elif outcome.family in ("logistic", "multinomial"):
        counts = np.unique(y[~np.isnan(y)], return_counts=True)[1]
        information = (information - counts.max()) / (len(counts) - 1)
    for term in sorted(others, key=lambda term: -_correlation(term.standardised(view), y)):
        if width + term.width <= information / _ROWS_PER_FEATURE:
            width += term.width
            yield term


def _with_copies_of_responses(outcomes: Sequence[Outcome], choice: PredictorChoice) -> list[Outcome]:
    """The outcomes, with the columns that all but repeat a response counted as part of it.

    Given such a column, as a time in years beside one in days, the likelihood would say nothing of the covariates.
    """
    table, found = choice.design.table, []
    view = Values(table).at()
    for outcome in outcomes:
        taken = table.sources(name for term in outcome.terms for name in columns_of(term))
        responses = [outcome.values(table, view), *map(view.number, outcome.response[:-1])]
        copies = {
            name
            for name, term in choice.design.own.items()
            if name not in taken and term.width
            if any(_correlation(term.standardised(view), y, True) > _SAME_AS_RESPONSE for y in responses)
        }
        found.append(replace(outcome, response_columns=outcome.response_columns | copies))
    return found


def _correlation(features: np.ndarray, y: np.ndarray, by_rank: bool = False) -> float:
    """The multiple correlation, in up to 5,000 rows that have both."""
    known = np.flatnonzero(np.isfinite(features).all(axis=1) & np.isfinite(y))
    known = known[:: len(known) // 5000 + 1]
    if len(known) < features.shape[1] + 10:
        return 0.0
    x, y = features[known], y[known]
    if by_rank and x.shape[1] == 1:
        x, y = scipy.stats.rankdata(x, axis=0), scipy.stats.rankdata(y)
    x, y = x - x.mean(axis=0), y - y.mean()
    fitted = x @ np.linalg.lstsq(x, y)[0]
    return float(np.sqrt(fitted @ fitted / (y @ y))) if y.any() else 0.0
