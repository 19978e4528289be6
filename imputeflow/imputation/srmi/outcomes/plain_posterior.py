"""The NumPy twin of `posterior.py`, which has the formulas and their sources. Both take the same random numbers.

It lacks Cox's model, whose likelihood is compiled wherever it is used.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from imputeflow.imputation.srmi.outcomes import families
from imputeflow.imputation.srmi.outcomes.families import LEAST_LOG_SPREAD, POINTS, REACH, Equations, Rows
from imputeflow.imputation.srmi.outcomes.plain_densities import (
    GRID,
    NORMAL_ERRORS,
    derivatives,
    log_densities,
)

# Newton stops when the squared step, in standard errors, is below this. That last step is still taken.
CONVERGED = 0.5
MOST_STEPS = 60
# Central differences leave the information about eight digits.
COLLINEAR, PINNED = 1e-7, 1e12
# Jarque and Bera's (1980) statistic at 1%.
NOT_NORMAL = 9.21


def _free_columns(square: np.ndarray) -> np.ndarray:
    """Those that the earlier ones do not determine."""
    is_free, floors = np.ones(len(square), bool), COLLINEAR * square.diagonal()
    while is_free.any():
        free = np.flatnonzero(is_free)
        lower, failed_at = lapack.dpotrf(square[free][:, free], lower=True)
        is_weak = ~(lower.diagonal() ** 2 > floors[free])
        if failed_at:
            is_weak[failed_at - 1] = True
        if not is_weak.any():
            break
        is_free[free[is_weak.argmax()]] = False
    return is_free


@dataclass(frozen=True)
class _Equation:
    """One of a model's equations, given the others. `x` has a line for each column."""

    kind: int
    rows: Rows
    linear: np.ndarray
    number: int
    x: np.ndarray
    centres: np.ndarray
    precisions: np.ndarray

    def _log_posterior(self, b: np.ndarray) -> float:
        """It leaves its predictions in `linear`."""
        rows, linear, is_whole = self.rows, self.linear, self.number == 1
        linear[self.number] = b @ self.x if self.number else b @ self.x + rows.offsets
        value = log_densities(self.kind, rows.responses, rows.sizes, linear, NORMAL_ERRORS, is_whole).sum()
        return float(value - self.precisions @ (b - self.centres) ** 2 / 2)

    def _information_factor(self, bends: np.ndarray) -> np.ndarray | None:
        square = self.x * bends @ self.x.T
        square += np.diag(np.where(_free_columns(square), self.precisions, PINNED))
        lower, failed_at = lapack.dpotrf(square, lower=True)
        return None if failed_at or not np.isfinite(lower).all() else np.asarray(lower)

    def _noise(
        self, slopes: np.ndarray, bends: np.ndarray, lower: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        noise = rng.standard_normal(len(self.x))
        if self.kind not in (families.NUMBER, families.COUNT):
            return noise
        scores = np.sqrt(0.8 * slopes**2 + 0.2 * bends) * rng.standard_normal(len(slopes))
        return np.asarray(blas.dtrsv(lower, self.x @ scores + np.sqrt(self.precisions) * noise, lower=True))

    def draw(self, b: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        """None if the fit failed."""
        rows, value, lower, previous = self.rows, self._log_posterior(b), None, math.inf
        if not len(b):
            return b
        for number in range(MOST_STEPS + 1):
            _, slopes, bends = derivatives(self.kind, rows.responses, rows.sizes, self.linear, self.number)
            if lower is None and (lower := self._information_factor(bends)) is None:
                return None
            gradient = self.x @ slopes - self.precisions * (b - self.centres)
            step = lapack.dpotrs(lower, gradient, lower=True)[0]
            decrement, least = gradient @ step, value - 1e-10 * abs(value)
            is_found = decrement < CONVERGED or number == MOST_STEPS
            if is_found:
                noise = self._noise(slopes, bends, lower, rng)
                least -= noise @ noise + 4
                step += blas.dtrsv(lower, noise, lower=True, trans=1)
            for halving in range(40):
                trial = b + step * (0.5**halving if halving < 39 else 0.0)
                if (value := self._log_posterior(trial)) >= least:
                    break
            b = trial
            if is_found:
                break
            if decrement > min(4 * len(b) + 10, previous / 4):
                lower = None
            previous = decrement
        return b if math.isfinite(value) else None


def _tabulate_errors(y: np.ndarray, linear: np.ndarray, table: np.ndarray, rng: np.random.Generator) -> None:
    errors = (y - linear[0]) * np.exp(-np.maximum(linear[1], LEAST_LOG_SPREAD))
    weights, squares = rng.standard_exponential(len(y)), errors * errors
    variance = squares.mean()
    skewness, excess = squares @ errors / len(y) / variance**1.5, squares @ squares / len(y) / variance**2 - 3
    if not len(y) / 6 * (skewness**2 + excess**2 / 4) > NOT_NORMAL:
        table[0] = math.nan
        return
    spacing, total = 2 * REACH / (POINTS - 1), weights.sum()
    counts = np.bincount(((errors + REACH) / spacing + 0.5).clip(0, POINTS - 1).astype(int), weights, POINTS)
    low, median, high = counts.cumsum().searchsorted(np.arange(1, 4) * total / 4)
    middle, held = max(min(1 / spacing, (high - low) / 1.34), 1.0), np.flatnonzero(counts)
    widths = np.maximum(0.6 * len(y) ** -0.2 * np.hypot(middle, (held - median) / 1.5), 0.7)[:, None]
    distances = np.abs(np.arange(POINTS) - held[:, None])
    is_reached = distances <= np.floor(4 * widths) + 1
    bumps = np.exp(-((distances / widths) ** 2) / 2, out=np.zeros(distances.shape), where=is_reached)
    density, heavy = counts[held] / widths[:, 0] @ bumps, 2 / math.pi / (1 + GRID**2) ** 2
    table[:] = np.log(0.99 * density / (total * spacing * 2.5066) + 0.01 * heavy)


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
    rng: np.random.Generator,
) -> int:
    """-1 if a fit failed. It takes the kernel's arguments, and has no use for `hazard`."""
    x, each_equation = z[equations.columns][:, rows.numbers], []
    for number in range(len(linear)):
        own = slice(*equations.starts[number : number + 2])
        prior = equations.centres[own], equations.precisions[own]
        linear[number] = coefficients[number, equations.columns[own]] @ x[own]
        equation = _Equation(kind, rows, linear, number, x[own], *prior)
        each_equation.append((equation, (number, equations.columns[own])))
    for equation, place in each_equation * rounds:
        if (drawn := equation.draw(coefficients[place], rng)) is None:
            return -1
        coefficients[place] = drawn
    if kind == families.NUMBER and len(table):
        _tabulate_errors(rows.responses, linear, table, rng)
    return 0
