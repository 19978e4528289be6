"""An outcome model's parameters, drawn given the completed data.

This is no search for a maximum: each iteration takes Newton's steps only until it is within a standard error or so.
"""

import math
from typing import Any

import numpy as np

from imputeflow.imputation.srmi.outcomes import families
from imputeflow.imputation.srmi.outcomes.densities import log_densities
from imputeflow.imputation.srmi.outcomes.families import (
    LEAST_LOG_SPREAD,
    NUDGE,
    POINTS,
    REACH,
    Equations,
    Rows,
)
from imputeflow.imputation.srmi.outcomes.plain_posterior import (
    COLLINEAR,
    CONVERGED,
    MOST_STEPS,
    NOT_NORMAL,
    PINNED,
)
from imputeflow.numerics.algebra_kernels import (
    combine,
    copy_into,
    dot,
    factorise,
    gather,
    plus,
    products,
    project,
    solve_lower,
    solve_upper,
    span,
)
from imputeflow.numerics.compiling import inner, kernel, sources_hash
from imputeflow.numerics.generators import Lent
from imputeflow.numerics.likelihoods.cox_kernels import risk_set_means, sizes_and_hazards


@inner
def _risks(linear: np.ndarray) -> np.ndarray:
    risks = np.empty(len(linear))
    for at in range(len(linear)):
        risks[at] = math.exp(linear[at])
    return risks


@inner
def _partial_likelihood(rows: Rows, linear: np.ndarray) -> float:
    """It leaves each row's cumulative baseline hazard as the row's size."""
    sizes, hazards = sizes_and_hazards(rows.at_risk, rows.steps, rows.responses, _risks(linear))
    copy_into(rows.sizes, hazards)
    value = dot(rows.responses, linear)
    for step, size in enumerate(sizes):
        value -= rows.steps.weights[step] * math.log(size)
    return value


@inner
def _take_off_risk_set_means(rows: Rows, x: np.ndarray, linear: np.ndarray, square: Any) -> None:
    """The partial likelihood's information is X'WX less the sum over events of m m', for the risk set's mean m."""
    risks = _risks(linear)
    sizes = sizes_and_hazards(rows.at_risk, rows.steps, rows.responses, risks)[0]
    means = risk_set_means(rows.at_risk, rows.steps, rows.responses, risks, sizes, x)
    lost = products(means, len(x), rows.steps.weights)
    for j in range(len(x)):
        for k in range(len(x)):
            square[j, k] -= lost[j, k]


@kernel(error_model="numpy")
def derivatives(kind: int, y: np.ndarray, sizes: np.ndarray, linear: np.ndarray, equation: int) -> Any:
    """Each row's log density, with its slope and its downward bend in one equation, by central differences.

    Errors count as normal here, so that a linear model is fitted by weighted least squares.
    """
    normal, held, is_whole = np.full(1, np.nan), linear[equation].copy(), equation == 1
    centre = log_densities(kind, y, sizes, linear, normal, is_whole)
    for at in range(len(y)):
        linear[equation, at] = held[at] + NUDGE
    slopes = log_densities(kind, y, sizes, linear, normal, is_whole)
    for at in range(len(y)):
        linear[equation, at] = held[at] - NUDGE
    bends = log_densities(kind, y, sizes, linear, normal, is_whole)
    copy_into(linear[equation], held)
    for at in range(len(y)):
        above, below = slopes[at], bends[at]
        slopes[at] = (above - below) / (2 * NUDGE)
        bends[at] = max((2 * centre[at] - above - below) / NUDGE**2, 1e-10)
    return centre, slopes, bends


@inner
def _log_posterior(
    kind: int, rows: Rows, linear: np.ndarray, equation: int, block: Any, b: np.ndarray
) -> float:
    """It leaves the equation's predictions in `linear`."""
    x, centres, precisions = block
    fitted, value = combine(x, span(0, len(x)), b), 0.0
    copy_into(linear[equation], fitted if equation else plus(fitted, rows.offsets, 1.0))
    if kind == families.HAZARD:
        value = _partial_likelihood(rows, linear[0])
    else:
        normal = np.full(1, np.nan)
        for density in log_densities(kind, rows.responses, rows.sizes, linear, normal, equation == 1):
            value += density
    for k in range(len(b)):
        value -= precisions[k] * (b[k] - centres[k]) ** 2 / 2
    return value


@inner
def _factor_information(square: np.ndarray, sizes: np.ndarray, precisions: np.ndarray, lower: Any) -> bool:
    """A column that the earlier ones determine is pinned where it is."""
    count = len(precisions)
    is_free = np.zeros(count, np.bool_)
    for k in factorise(square, plus(np.zeros(count), sizes, COLLINEAR), count, lower):
        is_free[k] = True
    for k in range(count):
        square[k, k] += precisions[k] if is_free[k] else PINNED
    return len(factorise(square, np.zeros(count), count, lower)) == count


@inner
def _noise(
    kind: int, x: np.ndarray, slopes: np.ndarray, bends: np.ndarray, lower: Any, precisions: Any, rng: Any
) -> np.ndarray:
    """In units of the information. For a number or a count, whose law the model only approximates, it is a wild
    bootstrap of the rows' scores (Kline and Santos 2012), so that the draws have the sandwich's variance. A fifth of
    each row's variance is the model's, so that a level with one row is uncertain too."""
    noise = np.empty(len(x))
    for k in range(len(x)):
        noise[k] = rng.standard_normal()
    if kind != families.NUMBER and kind != families.COUNT:
        return noise
    for at in range(len(slopes)):
        slopes[at] = math.sqrt(0.8 * slopes[at] ** 2 + 0.2 * bends[at]) * rng.standard_normal()
    for k, score in enumerate(project(x, span(0, len(x)), slopes)):
        noise[k] = score + math.sqrt(precisions[k]) * noise[k]
    return solve_lower(lower, noise)


@inner
def _draw_equation(
    kind: int,
    rows: Rows,
    linear: np.ndarray,
    equation: int,
    block: Any,
    b: np.ndarray,
    rng: Any,
) -> bool:
    """b* ~ N(mode, inverse information), given the other equations.

    Where the posterior is far from normal, as under separation, the draw is halved until it fits the data.
    """
    x, centres, precisions = block
    count, lower, step = len(b), np.empty((len(b), len(b))), np.zeros(len(b))
    value = _log_posterior(kind, rows, linear, equation, block, b)
    is_stale, previous = True, math.inf
    for number in range(MOST_STEPS + 1):
        _, slopes, bends = derivatives(kind, rows.responses, rows.sizes, linear, equation)
        if is_stale:
            square, sizes = products(x, count, bends), np.empty(count)
            for k in range(count):
                sizes[k] = square[k, k]
            if kind == families.HAZARD:
                _take_off_risk_set_means(rows, x, linear[0], square)
            if not _factor_information(square, sizes, precisions, lower):
                return False
        gradient = project(x, span(0, count), slopes)
        for k in range(count):
            gradient[k] -= precisions[k] * (b[k] - centres[k])
        step = solve_upper(lower, solve_lower(lower, gradient))
        decrement, least = dot(gradient, step), value - 1e-10 * abs(value)
        is_found = decrement < CONVERGED or number == MOST_STEPS
        if is_found:
            noise = _noise(kind, x, slopes, bends, lower, precisions, rng)
            least -= dot(noise, noise) + 4
            step = plus(step, solve_upper(lower, noise), 1.0)
        for halving in range(40):
            trial = plus(b, step, 0.5**halving if halving < 39 else 0.0)
            value = _log_posterior(kind, rows, linear, equation, block, trial)
            if value >= least:
                break
        copy_into(b, trial)
        if is_found:
            break
        is_stale, previous = decrement > min(4 * count + 10, previous / 4), decrement
    return math.isfinite(value)


@inner
def _draw_baseline(rows: Rows, linear: np.ndarray, hazard: np.ndarray, rng: Any) -> None:
    """Each step of the cumulative hazard is Gamma(events, total risk) (Kalbfleisch 1978)."""
    sizes = sizes_and_hazards(rows.at_risk, rows.steps, rows.responses, _risks(linear))[0]
    jumps = np.zeros(len(hazard))
    for step, number in enumerate(rows.steps.numbers):
        jumps[number] = rng.standard_gamma(rows.steps.weights[step]) / sizes[step]
    for number in range(1, len(hazard)):
        hazard[number] = hazard[number - 1] + jumps[number]


@inner
def _tabulate_errors(y: np.ndarray, linear: np.ndarray, table: np.ndarray, rng: Any) -> None:
    """The normal, unless Jarque and Bera's test rejects it. Then a kernel estimate under a Bayesian bootstrap.

    The bandwidth is half of Silverman's at the median, and widens in the tails. 1% of a t on 3 df is mixed in.
    """
    spacing, counts = 2 * REACH / (POINTS - 1), np.zeros(POINTS)
    second = third = fourth = total = 0.0
    for at in range(len(y)):
        error = (y[at] - linear[0, at]) * math.exp(-max(linear[1, at], LEAST_LOG_SPREAD))
        second, third, fourth = second + error**2, third + error**3, fourth + error**4
        weight = rng.standard_exponential()
        counts[int(min(max((error + REACH) / spacing + 0.5, 0.0), POINTS - 1.0))] += weight
        total += weight
    skewness, excess = third / second * math.sqrt(len(y) / second), fourth * len(y) / second**2 - 3
    if not len(y) / 6 * (skewness**2 + excess**2 / 4) > NOT_NORMAL:
        table[0] = math.nan
        return
    quartiles, below, density = np.zeros(3), 0.0, np.zeros(POINTS)
    for point in range(POINTS):
        below += counts[point]
        for k in range(3):
            quartiles[k] += below < (k + 1) * total / 4
    middle = max(min(1 / spacing, (quartiles[2] - quartiles[0]) / 1.34), 1.0)
    for point in range(POINTS):
        width = max(0.6 * len(y) ** -0.2 * math.hypot(middle, (point - quartiles[1]) / 1.5), 0.7)
        reach = int(4 * width) + 1 if counts[point] else -1
        for other in range(max(point - reach, 0), min(point + reach + 1, POINTS)):
            density[other] += counts[point] / width * math.exp(-(((other - point) / width) ** 2) / 2)
    for point in range(POINTS):
        heavy = 2 / math.pi / (1 + (point * spacing - REACH) ** 2) ** 2
        table[point] = math.log(0.99 * density[point] / (total * spacing * 2.5066) + 0.01 * heavy)


def _entry_point() -> Any:
    version = sources_hash(globals())

    @kernel(error_model="numpy")
    def draw_parameters(
        kind: int,
        z: np.ndarray,
        rows: Rows,
        equations: Equations,
        coefficients: np.ndarray,
        linear: np.ndarray,
        hazard: np.ndarray,
        table: np.ndarray,
        rounds: int,
        lent: Lent,
    ) -> int:
        """Gibbs rounds over the equations, from `coefficients` and into them. -1 if a fit failed.

        It also fills in the rows' `linear` predictors, and the baseline `hazard` or the errors' `table`.
        """
        rng, starts = lent.rng, equations.starts
        x = gather(z, equations.columns, rows.numbers, np.empty(starts[-1] * len(rows.numbers)))
        b = np.empty(starts[-1])
        for equation in range(len(linear)):
            first, end = starts[equation], starts[equation + 1]
            for k in range(first, end):
                b[k] = coefficients[equation, equations.columns[k]]
            copy_into(linear[equation], combine(x, span(first, end), b[first:end]))
        for number in range(rounds * len(linear)):
            equation = number % len(linear)
            first, end = starts[equation], starts[equation + 1]
            block = x[first:end], equations.centres[first:end], equations.precisions[first:end]
            if not _draw_equation(kind, rows, linear, equation, block, b[first:end], rng):
                return -1
            for k in range(first, end):
                coefficients[equation, equations.columns[k]] = b[k]
        if kind == families.HAZARD:
            _draw_baseline(rows, linear[0], hazard, rng)
        if kind == families.NUMBER and len(table):
            _tabulate_errors(rows.responses, linear, table, rng)
        return version

    return draw_parameters


draw_parameters = _entry_point()
