"""`SkewTSampler.step`, compiled for many steps at once. It has the same law, from other random numbers."""

import math
from typing import Any

import numpy as np

from imputeflow.numerics.algebra_kernels import combine, factorise, products, solve_lower, solve_upper, span
from imputeflow.numerics.compiling import inner, inner_sum, kernel, sources_hash
from imputeflow.numerics.generators import Lent
from imputeflow.numerics.series_kernels import log_of


@inner
def _above_zero(centre: float, rng: np.random.Generator) -> float:
    """N(centre, 1) given that it is positive. Exponential proposals serve a far tail (Robert 1995)."""
    drawn = -1.0
    while centre > -0.3:
        drawn = centre + rng.standard_normal()
        if drawn >= 0:
            return drawn
    rate = (math.sqrt(centre * centre + 4) - centre) / 2
    while True:
        drawn = rng.standard_exponential() / rate
        if 2 * rng.standard_exponential() >= (drawn - centre - rate) ** 2:
            return drawn


@inner_sum
def _log_target(squares: np.ndarray, grid: np.ndarray, index: int) -> float:
    df, work, logs, total = grid[0, index], np.empty(len(squares)), np.empty(len(squares)), 0.0
    for at in range(len(squares)):
        work[at] = 1 + squares[at] * (1 / df)
    log_of(work, logs)
    for at in range(len(logs)):
        total += logs[at]
    return grid[1, index] + len(squares) * grid[2, index] - (df + 1) / 2 * total


def _entry_point() -> Any:
    version = sources_hash(globals())

    @kernel(error_model="numpy")
    def advance(
        rows: np.ndarray,
        priors: np.ndarray,
        mixing: np.ndarray,
        grid: np.ndarray,
        reaches: np.ndarray,
        state: np.ndarray,
        count: int,
        lent: Lent,
    ) -> np.ndarray:
        """`rows` holds the predictors, z and y; `grid` each df, its log prior and its t's log constant; `state` the
        precision and the df's place. `priors` has one more entry than the predictors if d is free. Returns (b, d)."""
        rng = lent.rng
        size, length, index = len(rows) - 2, len(priors), int(state[1])
        half_normal, y, squares = rows[size], rows[size + 1], np.empty(len(mixing))
        lower, drawn = np.empty((length, length)), np.zeros(min(version, 0))
        for _ in range(count):
            square, right = products(rows, size + 2, mixing), np.empty(length)
            for k in range(length):
                square[k, k], right[k] = square[k, k] + priors[k] / state[0], square[size + 1, k]
            if len(factorise(square, np.zeros(length), length, lower)) < length:
                return right[:0]
            right = solve_lower(lower, right)
            for k in range(length):
                right[k] += rng.standard_normal() / math.sqrt(state[0])
            drawn = solve_upper(lower, right)
            fitted, total = combine(rows, span(0, size), drawn), 0.0
            skewness = drawn[size] if length > size else 0.0
            for at in range(len(y)):
                total += mixing[at] * (y[at] - fitted[at] - skewness * half_normal[at]) ** 2
            state[0] = precision = rng.standard_gamma(len(y) / 2 + 0.1) / (total / 2 + 0.2)
            for at in range(len(y)):
                if skewness:
                    pull = mixing[at] * precision * skewness
                    sd = 1 / math.sqrt(pull * skewness + 1)
                    half_normal[at] = sd * _above_zero(pull * (y[at] - fitted[at]) * sd, rng)
                squares[at] = precision * (y[at] - fitted[at] - skewness * half_normal[at]) ** 2
            current = _log_target(squares, grid, index)
            for reach in reaches:
                other = index + int(rng.random() * (2 * reach + 1)) - reach
                if 0 <= other < grid.shape[1]:
                    proposed = _log_target(squares, grid, other)
                    if proposed - current > -rng.standard_exponential():
                        index, current = other, proposed
            for at in range(len(y)):
                mixing[at] = 2 * rng.standard_gamma((grid[0, index] + 1) / 2) / (squares[at] + grid[0, index])
        state[1] = index
        return drawn

    return advance


advance = _entry_point()
