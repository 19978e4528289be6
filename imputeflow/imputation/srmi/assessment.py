"""Checks of a chained engine's models: their fit, and whether they can agree with each other."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy

from imputeflow.errors import name_rows
from imputeflow.findings import Finding, finding
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.residual_check import ResidualCheck, check_residuals
from imputeflow.imputation.srmi.refit import Refit
from imputeflow.imputation.srmi.schedule import Schedule
from imputeflow.imputation.srmi.sequence import (
    NO_GUARANTEE,
    compatibility_class,
    family_of,
    largest_gap,
    least_sweeps,
    natural_slopes,
)
from imputeflow.imputation.srmi.steps import Step

MISFIT_P = 0.01


def assess(schedule: Schedule, draws: Sequence[Draw]) -> dict[str, Any]:
    steps, checks, slopes_by_set = schedule.steps, {}, []
    findings: list[Finding] = []
    if not steps:
        return {}
    for number, draw in enumerate(draws):
        refit, slopes = Refit(schedule, draw), {}
        for step in steps:
            is_checked = number == 0 and step.variable.column.type == "continuous"
            if (is_checked or family_of(step)) and (regression := refit.regression(step)):
                if family_of(step) and not step.outcomes:
                    slopes[step] = natural_slopes(step, regression)
                if is_checked and step.method.plan.name == "pmm":
                    findings += _scarce_donors(step, regression)
                if is_checked and (check := residual_check(regression)):
                    checks[step.variable.name] = asdict(check)
                    findings += _misfit(step, check)
        slopes_by_set.append(slopes)
    findings += [each for step in steps for each in _far_extrapolation(step, draws)]
    floor = least_sweeps(steps, schedule.design.table.row_count)
    sequence: dict[str, Any] = {
        "compatibility_class": "compatible with the analysis"
        if any(step.outcomes for step in steps)
        else compatibility_class(steps),
        "share_of_rows_lacking_several_values": floor.share_lacking_several,
        "least_sweeps": floor.sweeps,
    }
    if floor.pair and floor.sweeps is None:
        problem = f"It is never observed together with '{floor.pair[1]}', so the data cannot say how they are related."
        findings.append(finding("never_together", floor.pair[0], problem, "Do not analyse the two together."))
    elif floor.pair and floor.sweeps and floor.sweeps > schedule.sweeps:
        problem = f"It is rarely observed together with '{floor.pair[1]}', so the chains converge slowly."
        remedy = f"Set imputation.iterations to {floor.sweeps} or more."
        findings.append(finding("too_few_sweeps", floor.pair[0], problem, remedy))
    if gap := largest_gap(steps, slopes_by_set):
        names = " and ".join(map(str, gap.pair))
        sequence |= {
            "largest_gap_between": names,
            "gap": gap.gap,
            "gap_std_error": gap.std_error,
            "gap_p_value": gap.p_value,
        }
        if gap.p_value < MISFIT_P:
            problem = f"The models of {names} disagree on how the two are related, which suggests that one fits badly."
            remedy = "Try a transform, more terms under imputation.predictors, or the method cart."
            findings.append(finding("incompatible_models", gap.pair[0], problem, remedy))
    if runaways := list(_runaway_risks(steps, slopes_by_set[0])):
        findings += runaways
        sequence["compatibility_class"] = NO_GUARANTEE
    return {"model_sequence": sequence, "residual_checks": checks, "findings": findings}


def residual_check(regression: Regression) -> ResidualCheck | None:
    if regression.residual_squares < 1e-8 * len(regression.y):
        return None
    return check_residuals(regression.x_fit, regression.y, np.random.default_rng(0))


def _misfit(step: Step, check: ResidualCheck) -> Iterator[Finding]:
    name, method = step.variable.name, step.method.plan.name
    is_normal = method == "normal" or getattr(step.method.options, "errors", None) == "normal"
    if is_normal and check.calibrated_p < MISFIT_P and not step.outcomes:
        is_skewed = abs(check.skewness) > 0.5
        shape = "skewed" if is_skewed else "heavy-tailed" if check.excess_kurtosis > 0 else "not bell-shaped"
        better = "skew_t" if is_skewed else "student_t" if check.excess_kurtosis > 0 else "matched_residual"
        problem = f"The normal model fits badly: its residuals are {shape} (calibrated p = {check.calibrated_p:.2g})."
        remedy = (
            f"Set imputation.methods.{name} to {better}." if method == "normal" else "Try a transform for it."
        )
        yield finding("normal_misfit", name, problem, remedy)


def _scarce_donors(step: Step, regression: Regression) -> Iterator[Finding]:
    """Matching cannot extrapolate. Were the rows exchangeable, the number of cells predicted beyond the farthest
    donor at either end would be beta-binomial with parameters 2 and donors - 1."""
    estimate = regression.least_squares()
    donors, cells = regression.fitted(estimate), regression.predict(estimate)
    beyond = np.count_nonzero((cells < donors.min() - 1e-6) | (cells > donors.max() + 1e-6))
    is_rare = scipy.stats.betabinom.sf(beyond - 1, len(cells), 2, len(donors) - 1) < MISFIT_P / 10
    if beyond > 0.05 * len(cells) and is_rare:
        name = step.variable.name
        problem = (
            f"{beyond / len(cells):.0%} of its missing values lie beyond every donor, where pmm cannot reach."
        )
        yield finding("beyond_donors", name, problem, f"Set imputation.methods.{name} to matched_residual.")


def _far_extrapolation(step: Step, draws: Sequence[Draw]) -> Iterator[Finding]:
    """Unlike pmm, the default follows its line wherever a row's predictors lead, as to a code such as 999."""
    if step.method.plan.name != "matched_residual" or step.adjustments or step.most == step.least:
        return
    name, fills = step.variable.name, np.array([draw.fills[step.variable.name] for draw in draws])
    is_far = (np.maximum(step.least - fills, fills - step.most) > step.most - step.least).all(axis=0)
    is_far &= fills[0] != step.variable.otherwise
    if is_far.any():
        rows = name_rows(step.variable.missing[is_far])
        problem = f"Its imputed values in {rows} lie more than the observed range outside that range."
        remedy = "Look for a wrong value in the other columns there, or give it a min and a max."
        yield finding("far_extrapolation", name, problem, remedy)


def _runaway_risks(
    steps: Sequence[Step], slopes: dict[Step, dict[str, tuple[float, float]]]
) -> Iterator[Finding]:
    """Two log-linear models that raise each other have no joint law, and their chain can explode."""
    for step in steps:
        for other in steps:
            slope, variance = slopes.get(step, {}).get(other.own.name, (0.0, 0.0))
            is_unbounded = other.may_stray and other.variable.high is None and step.own in other.terms
            if step.method.model_class.has_log_link and is_unbounded and slope > 2 * variance**0.5:
                problem = (
                    f"Its mean grows exponentially with '{other.variable.name}', imputed with no upper bound."
                )
                remedy = f"Give '{other.variable.name}' a max, use log1p of it as the predictor, or use block_srmi."
                yield finding("runaway_risk", step.variable.name, problem, remedy)
