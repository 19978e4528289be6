"""The compiled twins of `Logit` and of the logistic `Cumulative`."""

import math
from typing import NamedTuple

import numpy as np

from imputeflow.numerics.algebra_kernels import combine, dot, products, project, span
from imputeflow.numerics.compiling import inlined, inner
from imputeflow.numerics.series_kernels import exp_of, log_of

_FAR = 700.0


class Model(NamedTuple):
    """`classes` numbers a logit's rows by equation, with the commonest class last; and a cumulative model's by rank."""

    x: np.ndarray
    classes: np.ndarray
    weights: np.ndarray
    # The classes less one: the number of equations, or of cut points.
    others: int
    is_cumulative: bool
    # What `evaluate` leaves for `information`: each equation's chances, or three weights of each row.
    kept: np.ndarray


@inner
def logit_chances(
    x: np.ndarray, lines: np.ndarray, parameters: np.ndarray, chances: np.ndarray, classes: np.ndarray
) -> np.ndarray:
    """Fills in each equation's chances. Returns the log chance of each row's class; with no `classes`, the commonest's.

    The log odds are kept in `chances` too: with hundreds of levels, fresh memory costs more than the arithmetic.
    """
    count, size, rows = len(parameters) // len(lines), len(lines), x.shape[1]
    logs, top, work = np.zeros(rows), np.zeros(rows), np.empty(rows)
    for j in range(count):
        line = combine(x, lines, parameters[j * size : (j + 1) * size])
        for at in range(rows):
            chances[j, at], top[at] = line[at], max(top[at], line[at] - 300.0)
    for at in range(len(classes)):
        if classes[at] < count:
            logs[at] = chances[classes[at], at]
    for at in range(rows):
        work[at] = max(-top[at], -_FAR)
    total = np.empty(rows)
    exp_of(work, total)
    for j in range(count):
        for at in range(rows):
            work[at] = max(chances[j, at] - top[at], -300.0)
        exp_of(work, chances[j])
        for at in range(rows):
            total[at] += chances[j, at]
    log_of(total, work)
    for at in range(rows):
        logs[at], total[at] = logs[at] - work[at] - top[at], 1 / total[at]
    for j in range(count):
        for at in range(rows):
            chances[j, at] *= total[at]
    return logs


@inner
def _logit(model: Model, parameters: np.ndarray, gradient: np.ndarray) -> float:
    x, classes, weights, chances = model.x, model.classes, model.weights, model.kept
    lines, residuals = span(0, len(x)), np.empty(len(weights))
    logs = logit_chances(x, lines, parameters, chances, classes)
    for j in range(model.others):
        for at in range(len(weights)):
            is_chosen = 1.0 * (classes[at] == j)
            residuals[at] = weights[at] * (is_chosen - chances[j, at])
        for k, total in enumerate(project(x, lines, residuals)):
            gradient[j * len(x) + k] = total
    return dot(weights, logs)


@inner
def _cumulative(model: Model, parameters: np.ndarray, gradient: np.ndarray) -> float:
    x, ranks, weights, cuts, kept = model.x, model.classes, model.weights, model.others, model.kept
    rows, slopes, edges = len(weights), span(1, len(x)), np.empty(cuts + 2)
    edges[0], edges[-1] = -math.inf, math.inf
    for j in range(cuts):
        edges[j + 1], gradient[j] = parameters[j], 0.0
    linear, work = combine(x, slopes, parameters[cuts:]), np.empty((6, rows))
    upper, lower, tail_above, tail_below, chance, other = work[0], work[1], work[2], work[3], work[4], work[5]
    for at in range(rows):
        upper[at], lower[at] = edges[ranks[at] + 1] - linear[at], edges[ranks[at]] - linear[at]
    for at in range(rows):
        chance[at], other[at] = max(-abs(upper[at]), -_FAR), max(-abs(lower[at]), -_FAR)
    exp_of(chance, tail_above)
    exp_of(other, tail_below)
    impossible = 0
    for at in range(rows):
        # The mass beyond each limit, on its own side of zero. The tails keep their digits.
        high, low = tail_above[at] * (abs(upper[at]) < _FAR), tail_below[at] * (abs(lower[at]) < _FAR)
        high, low = high / (1 + high), low / (1 + low)
        if upper[at] > 0:
            mass = low - high if lower[at] > 0 else 1 - high - low
        else:
            mass = high - 1 + low if lower[at] > 0 else high - low
        impossible += not mass > 1e-300
        rise, fall = high * (1 - high) / mass, low * (1 - low) / mass
        bend_above = rise * (2 * high - 1 if upper[at] > 0 else 1 - 2 * high)
        bend_below = fall * (2 * low - 1 if lower[at] > 0 else 1 - 2 * low)
        chance[at], tail_above[at], tail_below[at] = mass, weights[at] * rise, weights[at] * fall
        linear[at] = weights[at] * (fall - rise)
        kept[0, at] = weights[at] * (rise * rise - bend_above)
        kept[1, at] = weights[at] * (fall * fall + bend_below)
        kept[2, at] = -weights[at] * rise * fall
    if impossible:
        return -math.inf
    for j in range(cuts):
        for at in range(rows):
            other[at] = (ranks[at] == j) * tail_above[at] - (ranks[at] == j + 1) * tail_below[at]
        gradient[j] = dot(other, x[0])
    for k, total in enumerate(project(x, slopes, linear)):
        gradient[cuts + k] = total
    log_of(chance, other)
    return dot(weights, other)


@inlined
def evaluate(model: Model, parameters: np.ndarray, gradient: np.ndarray) -> float:
    if model.is_cumulative:
        return _cumulative(model, parameters, gradient)
    return _logit(model, parameters, gradient)


@inner
def penalised(
    model: Model, parameters: np.ndarray, precision: np.ndarray, centre: np.ndarray, gradient: np.ndarray
) -> float:
    value = evaluate(model, parameters, gradient)
    for at in range(len(parameters)):
        pull = precision[at] * (parameters[at] - centre[at])
        value, gradient[at] = value - pull * (parameters[at] - centre[at]) / 2, gradient[at] - pull
    return value


@inner
def information(model: Model, length: int) -> np.ndarray:
    """Its lower triangle, at the parameters last evaluated."""
    x, kept, count, size = model.x, model.kept, model.others, len(model.x)
    out, work, ranks = np.zeros((length, length)), np.empty(len(model.weights)), model.classes
    if not model.is_cumulative:
        for j in range(count):
            for k in range(j + 1):
                for at in range(len(work)):
                    work[at] = model.weights[at] * kept[j, at] * ((j == k) - kept[k, at])
                block = products(x, size, work)
                for a in range(size):
                    for b in range(size):
                        out[j * size + a, k * size + b] = block[a, b]
        return out
    for at in range(len(work)):
        work[at] = kept[0, at] + kept[1, at] + 2 * kept[2, at]
    block = products(x[1:], size - 1, work)
    for a in range(size - 1):
        for b in range(size - 1):
            out[count + a, count + b] = block[a, b]
    for j in range(count):
        for at in range(len(work)):
            work[at] = (ranks[at] == j) * kept[2, at]
        between = dot(work, x[0])
        for at in range(len(work)):
            work[at] += (ranks[at] == j) * kept[0, at] + (ranks[at] == j + 1) * (kept[1, at] + kept[2, at])
        totals = project(x, span(0, size), work)
        out[j, j] = totals[0] - between
        if j:
            out[j, j - 1] = between
            out[j - 1, j - 1] -= between
        for a in range(1, size):
            out[count + a - 1, j] = -totals[a]
    return out
