"""Draws that must meet bounds, give each term a value, or be weighted by the outcomes' likelihoods."""

import math
from typing import Any

import numpy as np

from imputeflow.imputation.conditional.predictive import BATCHES, MOST_CANDIDATES
from imputeflow.imputation.srmi.compiled.features import features_of
from imputeflow.imputation.srmi.compiled.layout import Program, State
from imputeflow.imputation.srmi.compiled.numbers import Proposals, propose
from imputeflow.imputation.srmi.outcomes.densities import log_densities
from imputeflow.imputation.srmi.outcomes.families import Likelihoods
from imputeflow.imputation.srmi.resampling import MOST_TRIES
from imputeflow.numerics.algebra_kernels import copy_into, span
from imputeflow.numerics.compiling import inner

# Candidates are weighed in stretches that stay in the fastest caches.
_STRETCH = 2048


@inner
def choose_by_weight(
    log_weights: np.ndarray, counts: np.ndarray, uniforms: np.ndarray, tries: np.ndarray, adapts: bool
) -> np.ndarray:
    """The twin of the one in `resampling.py`."""
    chosen, first = np.empty(len(uniforms), np.int64), 0
    for cell in range(len(uniforms)):
        end, top, total = first + counts[cell], -math.inf, 0.0
        for at in range(first, end):
            top = log_weights[at] if log_weights[at] > top else top
        for at in range(first, end):
            total += math.exp(log_weights[at] - top) if log_weights[at] > top - 40 else 0.0
            log_weights[at] = total
        chosen[cell] = -1
        for at in range(first, end):
            if log_weights[at] > uniforms[cell] * total:
                chosen[cell] = at
                break
        if adapts and total < 1.6:
            tries[cell] = min(tries[cell] * (4 if total < 1.2 else 2), MOST_TRIES)
        first = end
    return chosen


@inner
def _rows_of(missing: np.ndarray, cells: np.ndarray) -> np.ndarray:
    rows = np.empty(len(cells), np.uint32)
    for at in range(len(cells)):
        rows[at] = missing[cells[at]]
    return rows


@inner
def _allowed(step: Any, candidates: np.ndarray, features: np.ndarray) -> np.ndarray:
    """0, or minus infinity where a candidate passes a bound or leaves a term without a value."""
    out = np.empty(len(candidates))
    for at in range(len(out)):
        out[at] = 0.0 if step.bounds[0] <= candidates[at] <= step.bounds[1] else -math.inf
    for line in features:
        for at in range(len(out)):
            out[at] = out[at] if math.isfinite(line[at]) else -math.inf
    return out


@inner
def _excuse_unfilled(state: State, step: Any, rows: np.ndarray, features: np.ndarray) -> None:
    """In the first sweep, a term may lack a value because another column does."""
    for line in range(len(state.completed)):
        for at in range(len(rows) * (line != step.completed)):
            for k in range(len(features) * math.isnan(state.completed[line, rows[at]])):
                features[k, at] = 0.0


@inner
def _take_distant_donors(
    step: Any, proposals: Proposals, cells: np.ndarray, fills: np.ndarray, rng: Any
) -> bool:
    """`MatchedCells.sample_within`: one of the nearest donors that meet the bounds. False if none does."""
    matching, values = proposals.matching, np.empty(proposals.matching.window)
    for cell in cells:
        middle, count = matching.places[cell] + matching.window // 2, 0
        for turn in range(2 * len(matching.keys)):
            place = middle + (turn + 1) // 2 * (1 if turn % 2 else -1)
            if 0 <= place < len(matching.keys) and count < len(values):
                values[count] = proposals.known[
                    proposals.observed[matching.keys[place] & (1 << matching.bits) - 1]
                ]
                count += step.bounds[0] <= values[count] <= step.bounds[1]
        if not count:
            return False
        fills[cell] = values[int(rng.random() * count)]
    return True


@inner
def draw_allowed(
    program: Program, state: State, step: Any, missing: np.ndarray, proposals: Proposals, fills: Any, rng: Any
) -> int:
    """`first_accepted`. Returns how many cells took a distant donor; -1 if some cell found no value."""
    pending = span(0, len(missing))
    for batch in BATCHES:
        tries = max(1, min(batch, MOST_CANDIDATES // len(pending)))
        cells = np.empty(len(pending) * tries, np.int64)
        for at in range(len(pending)):
            for each in range(tries):
                cells[at * tries + each] = pending[at]
        candidates = propose(step, proposals, cells, rng)
        if not step.is_checked:
            copy_into(fills, candidates)
            return 0
        features = features_of(program, state, step, step.weighed, _rows_of(missing, cells), candidates)
        _excuse_unfilled(state, step, _rows_of(missing, cells), features)
        allowed, left = _allowed(step, candidates, features), 0
        for place in range(len(pending)):
            pending[left], left = pending[place], left + 1
            for at in range(place * tries, (place + 1) * tries):
                if allowed[at] == 0:
                    fills[cells[at]], left = candidates[at], left - 1
                    break
        pending = pending[:left]
        if not left:
            return 0
    has_only_bounds = step.weighed == 1
    return (
        len(pending) if has_only_bounds and _take_distant_donors(step, proposals, pending, fills, rng) else -1
    )


@inner
def _log_weights(
    program: Program, state: State, outcomes: Likelihoods, step: Any, rows: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """`Weigher`, summed over the outcomes that the step follows. A cell's candidates lie side by side."""
    features = features_of(program, state, step, step.weighed, rows, candidates)
    weights, moving = _allowed(step, candidates, features), program.features[step.features[0] :]
    for number in range(len(outcomes.kinds)):
        if not step.outcomes >> number & 1:
            continue
        kind, first, end = outcomes.kinds[number, 0], outcomes.kinds[number, 1], outcomes.kinds[number, 2]
        linear, y, sizes, is_whole = (
            np.empty((end - first, len(rows))),
            np.empty(len(rows)),
            np.empty(len(rows)),
            False,
        )
        for at in range(len(rows)):
            y[at], sizes[at] = outcomes.responses[number, rows[at]], outcomes.sizes[number, rows[at]]
        for equation in range(end - first):
            coefficients, line = outcomes.coefficients[first + equation], linear[equation]
            others, count = np.empty(len(coefficients), np.uint64), 0
            for column in range(len(coefficients)):
                others[count] = column
                count += coefficients[column] != 0
            for at in range(len(rows)):
                if at and rows[at] == rows[at - 1]:
                    line[at] = line[at - 1]
                    continue
                total = 0.0
                for column in others[:count]:
                    total += coefficients[column] * state.z[column, rows[at]]
                for k in range(len(features)):
                    total -= coefficients[moving[k]] * state.z[moving[k], rows[at]]
                line[at] = total
            for k in range(len(features)):
                coefficient = coefficients[moving[k]]
                is_whole |= equation == 1 and coefficient != 0
                for at in range(len(rows) * (coefficient != 0)):
                    line[at] += coefficient * features[k, at]
            least, most = outcomes.limits[first + equation, 0], outcomes.limits[first + equation, 1]
            for at in range(len(rows) * (equation == 1)):
                line[at] = min(max(line[at], least), most)
        for at, density in enumerate(
            log_densities(kind, y, sizes, linear, outcomes.tables[number], is_whole)
        ):
            weights[at] += density
    return weights


@inner
def draw_weighted(
    program: Program,
    state: State,
    outcomes: Likelihoods,
    step: Any,
    missing: np.ndarray,
    proposals: Proposals,
    chances: np.ndarray,
    adapts: bool,
    rng: Any,
) -> bool:
    """Among all levels, where `chances` has a line for each; else among proposals and the current value."""
    fills, tries = (
        state.fills[step.missing[0] : step.missing[1]],
        state.tries[step.missing[0] : step.missing[1]],
    )
    first = 0
    while first < len(missing):
        end, total, counts = first, 0, np.empty(min(_STRETCH, len(missing) - first), np.int64)
        while end < len(missing) and total < _STRETCH:
            counts[end - first] = len(chances) if len(chances) else tries[end] + 1
            end, total = end + 1, total + counts[end - first]
        cells, priors, at = np.empty(total, np.int64), np.zeros(total), 0
        for cell in range(first, end):
            for _ in range(counts[cell - first]):
                cells[at], at = cell, at + 1
        candidates, at = np.empty(total) if len(chances) else propose(step, proposals, cells, rng), 0
        for cell in range(first, end):
            for level in range(len(chances)):
                candidates[at + level] = proposals.values[level]
                priors[at + level] = math.log(chances[level, cell] + 1e-300)
            if not len(chances):
                candidates[at] = fills[cell]
            at += counts[cell - first]
        weights = _log_weights(program, state, outcomes, step, _rows_of(missing, cells), candidates)
        uniforms = np.empty(end - first)
        for at in range(total):
            weights[at] += priors[at]
        for at in range(len(uniforms)):
            uniforms[at] = rng.random()
        chosen = choose_by_weight(weights, counts, uniforms, tries[first:end], adapts and not len(chances))
        for cell in range(first, end):
            if chosen[cell - first] < 0:
                return False
            fills[cell] = candidates[chosen[cell - first]]
        first = end
    return True
