"""`PredictiveMeanMatching` and `MatchedResidual`. Vectors run over all rows, and are 0 in those not fitted."""

import math
from typing import Any, NamedTuple

import numpy as np

from imputeflow.imputation.conditional.matched_residual import MOST_GROWTH, MOST_INFLATION
from imputeflow.imputation.conditional.spread import SD_PER_MEAN_SIZE, SMALLEST_SHARE
from imputeflow.imputation.srmi.compiled.donors import (
    Matching,
    choose_donors,
    make_plausible,
    match,
    resolution_for,
)
from imputeflow.imputation.srmi.compiled.layout import PMM, Visit
from imputeflow.numerics.algebra_kernels import (
    combine,
    dot,
    plus,
    project,
    solve_lower,
    solve_upper,
)
from imputeflow.numerics.compiling import inner


class Proposals(NamedTuple):
    """A column's fitted model. `line` and `spreads` run over all rows, and `means` over the cells."""

    matching: Matching
    observed: np.ndarray
    missing: np.ndarray
    known: np.ndarray
    values: np.ndarray
    line: np.ndarray
    means: np.ndarray
    spreads: np.ndarray
    inflation: float
    # The share of a residual's SD that is added as noise, and that SD.
    smoothing: float
    sd: float


@inner
def _solve(z: np.ndarray, visit: Visit, values: np.ndarray) -> np.ndarray:
    return solve_upper(visit.lower, solve_lower(visit.lower, project(z, visit.columns, values)))


@inner
def _scaled_rows(values: np.ndarray, rows: np.ndarray, factor: float) -> np.ndarray:
    out = np.empty(len(rows))
    for at in range(len(rows)):
        out[at] = values[rows[at]] * factor
    return out


@inner
def find_leverages(z: np.ndarray, visit: Visit, out: np.ndarray) -> None:
    for row in range(len(out)):
        out[row] = 0.0
    for size in range(1, len(visit.columns) + 1):
        unit = np.zeros(size)
        unit[-1] = 1.0
        line = combine(z, visit.columns[:size], solve_upper(visit.lower, unit))
        for row in range(len(out)):
            out[row] += line[row] ** 2


@inner
def _spreads(z: np.ndarray, visit: Visit, residuals: np.ndarray) -> np.ndarray:
    sizes, rows, size, mean = np.zeros(len(residuals)), len(visit.observed), len(visit.columns), 0.0
    for row in visit.observed:
        mean += abs(residuals[row])
    mean /= rows
    for row in visit.observed:
        sizes[row] = abs(residuals[row]) - mean
    rotated = solve_lower(visit.lower, project(z, visit.columns, sizes))
    explained = dot(rotated, rotated)
    left = dot(sizes, sizes) - explained
    ratio = explained * (rows - size) / (left * (size - 1)) if size > 1 and left > 0 else 0.0
    spreads = combine(z, visit.columns, solve_upper(visit.lower, rotated))
    shrunk, least, most = 1 - 2 / ratio if ratio > 2 else 0.0, math.inf, -math.inf
    for row in visit.observed:
        least, most = min(least, mean + shrunk * spreads[row]), max(most, mean + shrunk * spreads[row])
    least, most = max(max(least, SMALLEST_SHARE * mean), 1e-300), max(most, 1e-300)
    for row in range(len(spreads)):
        spreads[row] = min(max(mean + shrunk * spreads[row], least), most)
    return spreads


@inner
def fit_numbers(
    step: Any,
    z: np.ndarray,
    visit: Visit,
    known: np.ndarray,
    standard: np.ndarray,
    rotated: np.ndarray,
    squares: float,
    leverages: np.ndarray,
    values: np.ndarray,
    case: int,
    rng: np.random.Generator,
) -> Proposals:
    """`leverages` is empty where the spread is taken as equal."""
    observed, missing, size = visit.observed, visit.missing, len(rotated)
    rows, df = len(observed), max(len(observed) - size, 1)
    sd, shift, spreads = math.sqrt(squares / rng.chisquare(df)), np.empty(size), np.empty(0)
    for at in range(size):
        shift[at] = rng.standard_normal()
    estimate, shift = solve_upper(visit.lower, rotated), solve_upper(visit.lower, shift)
    if step.model != PMM:
        sd = min(sd, MOST_INFLATION * math.sqrt(squares / df))
    inflation, reach = sd / math.sqrt(squares / rows) if squares else 1.0, sd
    if len(leverages):
        residuals, wild = plus(standard, combine(z, visit.columns, estimate), -1.0), np.zeros(len(known))
        for row in observed:
            wild[row] = (
                math.sqrt(residuals[row] ** 2 + leverages[row] * (squares / df)) * rng.standard_normal()
            )
        shift, reach = _solve(z, visit, wild), inflation * math.sqrt(df / rows)
        if not step.is_short_scale:
            spreads = _spreads(z, visit, residuals)
    resolution = resolution_for(len(known))
    line = combine(z, visit.columns, plus(estimate, shift, 0.0 if step.model == PMM else reach / 2))
    means = combine(visit.opened, visit.places, plus(estimate, shift, reach))
    scores, targets = _scaled_rows(line, observed, resolution), plus(np.zeros(len(means)), means, resolution)
    own_scores = _scaled_rows(line, missing, resolution)
    matching = match(scores, targets, own_scores, step.window[case], step.model != PMM, rng)
    # Columns that predict each other's logarithms could otherwise run away together.
    top = -math.inf
    for at in range(rows * step.is_log):
        top = max(top, step.centre + step.scale * line[observed[at]])
    top = min(top, math.log(step.most)) if step.is_log else math.inf
    for at in range(len(means)):
        mean = step.centre + step.scale * means[at]
        means[at] = top + math.log1p(min(mean - top, MOST_GROWTH - 1)) if mean > top else mean
    noise = step.smoothing * case, math.sqrt(squares / rows)
    return Proposals(matching, observed, missing, known, values, line, means, spreads, inflation, *noise)


@inner
def only_levels(values: np.ndarray, rows: np.ndarray) -> Proposals:
    """A category proposes each of its `values`, and has no donors."""
    none, empty = np.empty(0, np.int64), values[:0]
    matching = Matching(
        none,
        none,
        np.empty(0, np.bool_),
        np.empty(0, np.int32),
        empty,
        len(none),
        len(none),
        False,
        False,
        False,
    )
    return Proposals(matching, rows, rows, empty, values, empty, empty, empty, 0.0, 0.0, 0.0)


@inner
def propose(step: Any, proposals: Proposals, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A donor's value for each of these cells, which may repeat; unless it is pmm, moved to the cell's mean."""
    donors, drawn = choose_donors(proposals.matching, cells, rng), np.empty(len(cells))
    for at in range(len(cells)):
        donors[at] = proposals.observed[donors[at]]
        drawn[at] = proposals.known[donors[at]]
    if step.model != PMM:
        _shift(step, proposals, cells, donors, drawn, rng)
        make_plausible(step, proposals.values, drawn, rng)
    return drawn


@inner
def _shift(
    step: Any, proposals: Proposals, cells: np.ndarray, donors: np.ndarray, drawn: Any, rng: Any
) -> None:
    heap, spreads, smoothing = step.first_heap, proposals.spreads, proposals.smoothing
    factor = proposals.inflation / math.hypot(1.0, smoothing)
    # In a loop of their own, these reads from all over the table wait for memory together.
    lines = _scaled_rows(proposals.line, donors, step.scale)
    for at in range(len(cells)):
        given, mean = drawn[at], proposals.means[cells[at]]
        fitted = step.centre + lines[at]
        if step.is_scaled and not step.is_log:
            beyond, typical = given - heap, step.centre - heap
            room, wanted = (fitted - heap) / typical, (mean - heap) / typical
            is_scaled = room > 0.25 or beyond == 0
            drawn[at] = heap + (
                beyond * max(wanted, 0) / max(room, 0.25) if is_scaled else beyond + mean - fitted
            )
        elif not step.heaps or step.is_short_scale or (given != heap and given != step.last_heap):
            residual, sd = (math.log(given) if step.is_log else given) - fitted, proposals.sd
            if len(spreads):
                own = spreads[proposals.missing[cells[at]]]
                residual, sd = residual * (own / spreads[donors[at]]), SD_PER_MEAN_SIZE * own
            if smoothing:
                residual += smoothing * sd * step.scale * rng.standard_normal()
            drawn[at] = math.exp(mean + residual * factor) if step.is_log else mean + residual * factor
