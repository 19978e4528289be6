"""What theory says of a sequence of conditional models (Zhu 2016, chapter 2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from imputeflow.imputation.conditional.multinomial import LogitLikelihood
from imputeflow.imputation.conditional.posterior import Posterior
from imputeflow.imputation.conditional.quasi_likelihood import PoissonLikelihood
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.srmi.steps import Step

# Matching is judged by the linear model that it matches on.
_MATCHING = ("pmm", "matched_residual")
_FAMILY = dict.fromkeys(("normal", *_MATCHING), "normal") | {"logistic": "logistic", "poisson": "poisson"}
SEPARABLE, POSSIBLY_COMPATIBLE, NO_GUARANTEE = "compatible, separable", "possibly compatible", "no guarantee"


def family_of(step: Step) -> str | None:
    family = None if getattr(step.method.options, "log", False) else _FAMILY.get(step.method.plan.name)
    return family if step.own.width == 1 and (family != "normal" or step.is_number) else None


def compatibility_class(steps: Sequence[Step]) -> str:
    """Separable: the chain's limit is a joint model's maximum likelihood fit. Possibly compatible: some
    parameter values give a joint law. Both are proved only for rows that lack at most one value."""
    if len(steps) < 2:
        return SEPARABLE
    owns, drawn = {step.own for step in steps}, {step.variable.name for step in steps}
    complete_terms = {frozenset(t for t in step.terms if t.sources.isdisjoint(drawn)) for step in steps}
    has_main_effects_alone = len(complete_terms) == 1 and all(
        {term for term in step.terms if term.sources & drawn} == owns - {step.own} for step in steps
    )
    families = {family_of(step) for step in steps}
    is_restricted = any(
        s.variable.condition or s.variable.low or s.variable.high or s.adjustments for s in steps
    )
    if not has_main_effects_alone or is_restricted or None in families:
        return NO_GUARANTEE
    is_parametric = all(step.method.plan.name not in _MATCHING for step in steps)
    is_saturated = families == {"logistic"} and len(steps) == 2 and complete_terms == {frozenset()}
    if is_parametric and (families == {"normal"} or is_saturated):
        return SEPARABLE
    return POSSIBLY_COMPATIBLE if families == {"poisson"} or "poisson" not in families else NO_GUARANTEE


def convergence_rate(both: np.ndarray, only_first: np.ndarray, only_second: np.ndarray) -> np.ndarray:
    """The factor by which a sweep shrinks the error, for two columns: p1 p2 / ((p0 + p1)(p0 + p2))."""
    return only_first * only_second / np.maximum((both + only_first) * (both + only_second), 1e-300)


@dataclass(frozen=True)
class FewestIterations:
    """A rough floor from the slowest pair of columns. `sweeps` is None if they are never seen together."""

    sweeps: int | None
    pair: tuple[str, str] | None
    share_lacking_several: float


def least_sweeps(steps: Sequence[Step], row_count: int) -> FewestIterations:
    """log(0.001) / log(rate): the sweeps after which the start's error is a thousandth of itself."""
    if len(steps) < 2:
        return FewestIterations(1, None, 0.0)
    seen = np.array([~np.isnan(step.variable.values) for step in steps], dtype=np.float32)
    both = (seen @ seen.T).astype(float)
    alone = both.diagonal()[:, None] - both
    reads = np.array([[other.own in step.terms for other in steps] for step in steps])
    rates = convergence_rate(both, alone, alone.T) * (reads & reads.T)
    one, other = np.unravel_index(rates.argmax(), rates.shape)
    rate = rates[one, other]
    sweeps = None if rate >= 1 else max(1, math.ceil(math.log(0.001) / math.log(rate))) if rate else 1
    share = float((seen.sum(axis=0) <= len(steps) - 2).sum() / row_count)
    return FewestIterations(sweeps, (steps[one].variable.name, steps[other].variable.name), share)


def natural_slopes(step: Step, regression: Regression) -> dict[str, tuple[float, float]]:
    """Each predictor's coefficient in the log density, with its variance, for standardised columns.

    That is b / s^2 in a normal model, and b in a logistic or Poisson one.
    """
    family = family_of(step)
    if family == "normal":
        variance = max(regression.residual_squares / regression.df, 1e-300)
        slopes = regression.least_squares() / variance
        variances = (np.linalg.inv(regression.lower) ** 2).sum(
            axis=0
        ) / variance + 2 * slopes**2 / regression.df
        unit = step.own.scale[0] / regression.scale
    else:
        is_logistic = family == "logistic"
        likelihood = LogitLikelihood(regression) if is_logistic else PoissonLikelihood(regression)
        slopes = Posterior().mode(likelihood)
        likelihood.evaluate(slopes)
        variances = np.linalg.pinv(likelihood.information()).diagonal()
        is_reversed = (
            isinstance(likelihood, LogitLikelihood) and likelihood.modelled_classes[0] < regression.y.max()
        )
        unit = step.own.scale[0] * (-1 if is_reversed else 1)
    names = regression.kept_predictors.names
    return {name: (slopes[i] * unit, variances[i] * unit**2) for i, name in enumerate(names)}


@dataclass(frozen=True)
class Gap:
    pair: tuple[str, str]
    gap: float
    std_error: float
    p_value: float


def largest_gap(
    steps: Sequence[Step], slopes_by_set: Sequence[dict[Step, dict[str, tuple[float, float]]]]
) -> Gap | None:
    """A joint law needs column j's natural slope on l to equal l's on j. This is the pair whose difference,
    averaged over sets, is largest in standard errors, with a Bonferroni p-value. The two slopes' positive
    covariance is ignored, so the test is cautious."""
    gaps = []
    for one, other in combinations(steps, 2):
        found = [
            (slopes[one][other.own.name], slopes[other][one.own.name])
            for slopes in slopes_by_set
            if other.own.name in slopes.get(one, ()) and one.own.name in slopes.get(other, ())
        ]
        if found:
            (left, left_variance), (right, right_variance) = np.mean(found, axis=0)
            gaps.append(
                (
                    (one.variable.name, other.variable.name),
                    left - right,
                    math.sqrt(left_variance + right_variance),
                )
            )
    if not gaps:
        return None
    pair, gap, std_error = max(gaps, key=lambda each: abs(each[1]) / each[2])
    return Gap(
        pair, float(gap), std_error, min(1.0, 2 * len(gaps) * float(special.ndtr(-abs(gap) / std_error)))
    )
