"""`Posterior`, and the draws of `Multinomial` and `ProportionalOdds`."""

import math
from typing import Any

import numpy as np

from imputeflow.imputation.conditional.posterior import SEPARATED
from imputeflow.imputation.srmi.compiled.layout import CUMULATIVE, MANY_LEVELS, SEPARATION, SPARSE_DATA, Visit
from imputeflow.numerics.algebra_kernels import (
    combine,
    copy_into,
    dot,
    plus,
    solve_lower,
    solve_upper,
)
from imputeflow.numerics.compiling import inlined, inner
from imputeflow.numerics.likelihoods.level_kernels import (
    Model,
    evaluate,
    logit_chances,
)
from imputeflow.numerics.maximiser import MOST_NEWTON_PARAMETERS
from imputeflow.numerics.maximiser_kernels import newton, quasi_newton
from imputeflow.numerics.series_kernels import exp_of


@inner
def _has_many_levels(model: Model, length: int) -> bool:
    return not model.is_cumulative and model.others > 1 and length > MOST_NEWTON_PARAMETERS


@inlined
def _penalised_maximum(
    model: Model, parameters: np.ndarray, start: np.ndarray, precision: np.ndarray, centre: np.ndarray
) -> bool:
    if _has_many_levels(model, len(start)):
        return quasi_newton(model, parameters, precision, centre)
    factor = np.empty((len(start), len(start)))
    for _ in range(2):
        if newton(model, parameters, precision, centre, factor, np.int64(0)):
            return True
        copy_into(parameters, start)
    return False


@inner
def _prediction_variance(model: Model, lower: np.ndarray, factor: np.ndarray, length: int) -> float:
    size, skip, largest = len(model.x), np.int64(model.is_cumulative), 0.0
    for first in range(model.others - 1 if skip else 0, length, size):
        total = 0.0
        for k in range(skip, size):
            column = np.zeros(length)
            for j in range(k, size):
                column[first + j] = lower[j, k]
            column = solve_lower(factor, column)
            total += dot(column, column)
        largest = max(largest, total)
    return largest


@inner
def _model_and_start(step: Any, x: np.ndarray, ranks: np.ndarray, observed: np.ndarray) -> Any:
    """Also the commonest class."""
    count, rows, size = step.values[1] - step.values[0] - 1, len(observed), len(x)
    classes, counts, weights, base = np.empty(rows, np.int64), np.zeros(count + 1), np.empty(rows), 0
    for at in range(rows):
        classes[at], weights[at] = int(ranks[observed[at]]), 1.0
        counts[classes[at]] += 1
    if step.model == CUMULATIVE:
        start, below = np.zeros(count + size - 1), 0.0
        for j in range(count):
            below += counts[j]
            start[j] = math.log(below / (rows - below))
    else:
        start = np.zeros(count * size)
        for j in range(count + 1):
            base = j if counts[j] > counts[base] else base
        for j in range(count):
            start[j * size] = math.log(counts[j + (j >= base)] / counts[base])
        for at in range(rows):
            classes[at] = count if classes[at] == base else classes[at] - (classes[at] > base)
    model = Model(x, classes, weights, count, step.model == CUMULATIVE, np.empty((max(count, 3), rows)))
    return model, start, base


@inner
def _shaken_cuts(mode: np.ndarray, shift: np.ndarray, drawn: np.ndarray, cuts: int) -> None:
    spaced, centre = np.zeros(cuts), drawn[0]
    for j in range(1, cuts):
        gap = mode[j] - mode[j - 1]
        spaced[j] = spaced[j - 1] + gap * math.exp((shift[j] - shift[j - 1]) / gap)
        centre += drawn[j] - spaced[j]
    for j in range(cuts):
        drawn[j] = spaced[j] + centre / cuts


@inner
def _chances(model: Model, visit: Visit, drawn: np.ndarray, base: int) -> np.ndarray:
    """A line for each level, and a column for each cell."""
    count, cells = model.others, len(visit.missing)
    out = np.empty((count + 1, cells))
    if model.is_cumulative:
        linear = combine(visit.opened, visit.places[1:], drawn[count:])
        for at in range(cells):
            below = 0.0
            for j in range(count + 1):
                within = 1 / (1 + math.exp(linear[at] - drawn[j])) if j < count else 1.0
                out[j, at], below = within - below, within
        return out
    chances = np.empty((count + 1, cells))
    logs = logit_chances(visit.opened, visit.places, drawn, chances, model.classes[:0])
    for at in range(cells):
        logs[at] = max(logs[at], -300.0)
    exp_of(logs, chances[count])
    for j in range(count + 1):
        copy_into(out[j], chances[count if j == base else j - (j > base)])
    return out


@inner
def choose_levels(chances: np.ndarray, values: np.ndarray, fills: np.ndarray, rng: Any) -> None:
    for at in range(len(fills)):
        chance, below, rank = rng.random(), 0.0, 0
        for j in range(len(values) - 1):
            below += chances[j, at]
            rank += below <= chance
        fills[at] = values[rank]


@inner
def fit_levels(
    step: Any,
    x: np.ndarray,
    visit: Visit,
    ranks: np.ndarray,
    precisions: np.ndarray,
    estimates: np.ndarray,
    memory: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each cell's chances; none if it found no maximum. `memory[1]` is left with the trouble that it met."""
    model, start, base = _model_and_start(step, x, ranks, visit.observed)
    length, most, size = len(start), step.factor, len(x)
    mode, factor = estimates[most**2 : most**2 + length], estimates[: most**2].reshape((most, most))
    precision, noise, zeros = np.zeros(length), np.empty(length), np.zeros(length)
    for first in range(model.others - 1 if model.is_cumulative else 0, length, size):
        for k in range(1, size):
            precision[first + k] = precisions[visit.columns[k]]
    # A logit's likelihood is finite everywhere.
    if memory[0] != length or (model.is_cumulative and not math.isfinite(evaluate(model, mode, noise))):
        copy_into(mode, start)
        memory[0], memory[1], memory[2] = length, MANY_LEVELS * _has_many_levels(model, length), 0
    if not memory[1]:
        variance = math.inf
        if newton(model, mode, zeros, zeros, factor, memory[2]):
            variance, memory[2] = _prediction_variance(model, visit.lower, factor, length), 1
        if variance > SEPARATED:
            copy_into(mode, start)
            memory[1] = SEPARATION
        elif variance > len(visit.observed):
            memory[1] = SPARSE_DATA
    if memory[1] and not _penalised_maximum(model, mode, start, precision, zeros):
        return np.empty((0, 0))
    for at in range(length):
        noise[at] = rng.standard_normal()
    if memory[1]:
        for at in range(len(model.weights)):
            model.weights[at] = rng.standard_exponential()
        for at in range(length):
            noise[at] = noise[at] / math.sqrt(precision[at]) if precision[at] else 0.0
        drawn = plus(zeros, mode, 1.0)
        if not _penalised_maximum(model, drawn, start, precision, noise):
            return np.empty((0, 0))
    else:
        drawn = plus(mode, solve_upper(factor, noise), 1.0)
        if model.is_cumulative:
            _shaken_cuts(mode, noise, drawn, model.others)
    return _chances(model, visit, drawn, base)
