"""A response that is drawn from its outcome model, because no column's own method has that law."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from imputeflow.imputation.conditional.matched_residual import matched_about
from imputeflow.imputation.conditional.model import CATEGORIES, NUMBERS, ConditionalModel, Method, MethodPlan
from imputeflow.imputation.conditional.predictive import Categories, Predictive, Sampled, choose_columns
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.demands import logged_column
from imputeflow.imputation.srmi.outcomes import families
from imputeflow.imputation.srmi.outcomes.choice import Outcome
from imputeflow.imputation.srmi.variables import CodedTable, Values, Variable
from imputeflow.numerics.likelihoods.cox import stratum_codes
from imputeflow.plan.formula import Factor
from imputeflow.section import Section

if TYPE_CHECKING:
    from imputeflow.imputation.srmi.outcomes.fit import OutcomeFit

_MOST_TIMES, _MOST_OTHERS, _CELLS_AT_ONCE = 300, 500, 2000


class AnalysisModel(ConditionalModel):
    """It stands in the record for the draws below, which the chain makes."""

    column_types = (*NUMBERS, *CATEGORIES)
    title = "the analysis's own model"

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        raise AssertionError("the chain draws from the outcome model")


FROM_OUTCOME = Method(MethodPlan(name="analysis_model"), AnalysisModel, Section())


def drawn_response(outcome: Outcome, is_clustered: bool, table: CodedTable) -> str | None:
    """The incomplete column that this outcome should draw, if there is one."""
    if outcome.trials:
        name = next((each for each in outcome.response_columns if _is_successes(each, outcome, table)), None)
    elif outcome.family in ("cox", "probit", "zero_inflated") or (
        is_clustered and outcome.family != "multinomial"
    ):
        name = outcome.column or _logged(outcome)
    else:
        return None
    variable = table.variables.get(name or "")
    if variable is None or not len(variable.missing) or variable.derived or variable.condition:
        return None
    return None if _is_log(outcome) and np.nanmin(variable.values) <= 0 else name


def _is_log(outcome: Outcome) -> bool:
    return outcome.family == "gamma" or _logged(outcome) is not None


def _logged(outcome: Outcome) -> str | None:
    return logged_column(Factor("", outcome.response[0])) if outcome.family == "linear" else None


def _is_successes(name: str, outcome: Outcome, table: CodedTable) -> bool:
    """As c is in cbind(c, n - c), where the trials do not depend on it."""
    assert outcome.trials is not None
    none, one = (Values(table).at(proposed={name: np.full(table.row_count, each)}) for each in (0.0, 1.0))
    trials = none.number(outcome.trials)
    some = trials > 0
    successes = one.number(outcome.response[0])[some] * trials[some]
    return bool(
        some.any()
        and np.allclose(one.number(outcome.trials)[some], trials[some])
        and np.allclose(successes, 1)
    )


def response_law(
    fit: "OutcomeFit",
    every_fit: Sequence["OutcomeFit"],
    variable: Variable,
    regression: Regression,
    z: np.ndarray,
    rows: np.ndarray,
    values: Values,
    rng: np.random.Generator,
) -> Predictive:
    """For these rows. `regression` has the column's observed values, and no predictor."""
    model, linear = fit.model, fit.within_limits(fit.predict(z[rows], rows))
    if model.kind == families.HAZARD:
        of_this_time = (each for each in every_fit if each.model.outcome.column == model.outcome.column)
        return _times([each for each in of_this_time if each.model.kind == families.HAZARD], z, rows, rng)
    if model.kind == families.NUMBER:
        return _numbers(fit, regression, linear, fit.predict(z[variable.observed], variable.observed), rng)
    if model.outcome.trials:
        trials = np.rint(values.at(rows, {variable.name: np.zeros(len(rows))}).number(model.outcome.trials))
        chances = special.expit(linear[0])
        return Sampled(lambda rng, at: 1.0 * rng.binomial(trials[at].clip(min=0).astype(int), chances[at]))
    if model.kind == families.CUMULATIVE:
        below = special.expit(linear[1:] - linear[0]).T
        return Categories(model.levels, np.diff(below, prepend=0.0, append=1.0, axis=1).clip(min=0))
    if model.has_levels:
        chances = (special.ndtr if model.kind == families.PROBIT else special.expit)(linear[0])
        return Categories(model.levels, np.column_stack([1 - chances, chances]))
    return _counts(linear, model.kind == families.ZERO_INFLATED, regression.support.most)


def _counts(linear: np.ndarray, has_zeros: bool, most: float) -> Predictive:
    """Poisson counts about gamma means. A mean is held to ten times the largest count."""
    means, shapes = np.exp(linear[0].clip(max=np.log(10 * most))), np.exp(-linear[1].clip(min=-7))
    zeros = special.expit(linear[2]) if has_zeros else np.zeros(len(means))

    def sample(rng: np.random.Generator, at: np.ndarray) -> np.ndarray:
        counts = rng.poisson(rng.gamma(shapes[at], means[at] / shapes[at]))
        return np.where(rng.random(len(at)) < zeros[at], 0.0, counts)

    return Sampled(sample)


def _numbers(
    fit: "OutcomeFit",
    regression: Regression,
    cells: np.ndarray,
    donors: np.ndarray,
    rng: np.random.Generator,
) -> Predictive:
    """The drawn mean, and the residual of a near donor, rescaled by the ratio of their spreads."""
    is_log = _is_log(fit.model.outcome)
    spreads = np.exp(fit.within_limits(donors)[1]), np.exp(cells[1])
    return matched_about(regression, donors[0], cells[0], rng, is_log=is_log, spreads=spreads)


def _times(
    causes: Sequence["OutcomeFit"], z: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> Predictive:
    """Another row's time, among those with the same event and stratum.

    With L(t | x) the product over the causes of exp(d eta - H(t) exp(eta)), the law of t given x is its law among all
    rows, times L(t | x) over the mean of L(t | x_j) among them, if censoring does not depend on x.
    """
    risk_sets = [fit.risk_sets for fit in causes if fit.risk_sets]
    sets, predictors = risk_sets[0], [fit.predict(z, np.arange(len(z)))[0] for fit in causes]
    strata = stratum_codes([each.stratum for each in risk_sets], len(z))
    groups = stratum_codes([strata, *(np.nan_to_num(fit.y) for fit in causes)], len(z))

    def likelihoods(of: np.ndarray, donors: np.ndarray) -> np.ndarray:
        logs = np.zeros((len(of), len(donors)))
        for fit, own, linear in zip(causes, risk_sets, predictors, strict=True):
            exposure = fit.hazard[own.exits[donors]] - fit.hazard[own.entries[of], None]
            logs += fit.y[donors] * linear[of, None] - exposure.clip(min=0) * np.exp(linear[of, None])
        return np.exp(logs) * (sets.time[donors] > sets.entry[of, None]) + 1e-300

    def thinned(ordered: np.ndarray, most: int) -> np.ndarray:
        step = max(len(ordered) / most, 1)
        return ordered[((np.arange(min(most, len(ordered))) + rng.random()) * step).astype(np.intp)]

    pools = {}
    for group in np.unique(groups[rows]):
        donors = np.flatnonzero(groups == group)
        others = np.flatnonzero(strata == strata[donors[0]])
        donors = thinned(donors[sets.time[donors].argsort()], _MOST_TIMES)
        others = thinned(others[predictors[0][others].argsort()], _MOST_OTHERS)
        pools[group] = donors, likelihoods(others, donors).mean(axis=0)

    def sample(rng: np.random.Generator, at: np.ndarray) -> np.ndarray:
        drawn = np.empty(len(at))
        for group, (donors, usual) in pools.items():
            own = np.flatnonzero(groups[rows[at]] == group)
            for some in np.array_split(own, len(own) // _CELLS_AT_ONCE + 1):
                own_rows = rows[at[some]]
                chosen = donors[choose_columns(rng, likelihoods(own_rows, donors) / usual)]
                drawn[some] = sets.time[chosen]
                # One who enters after every donor has left stays as long as a donor did.
                is_late = drawn[some] <= sets.entry[own_rows]
                stays = np.abs(sets.time - sets.entry)[chosen[is_late]]
                drawn[some[is_late]] = sets.entry[own_rows[is_late]] + stays
        return drawn

    return Sampled(sample)
