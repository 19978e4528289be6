"""The compiled twin of `maximise` under `FOR_DRAWS`, and its stand-in for a logit of very many equations."""

import math

import numpy as np

from imputeflow.numerics.algebra_kernels import (
    copy_into,
    dot,
    factorise,
    plus,
    products,
    solve_lower,
    solve_upper,
)
from imputeflow.numerics.compiling import inner
from imputeflow.numerics.likelihoods.level_kernels import Model, information, penalised
from imputeflow.numerics.maximiser import CONVERGED, MOST_STEPS, NEAR

_MEMORY = 8
_RESTARTS = 50
# The squared step, in standard errors and over all the parameters, at which `quasi_newton` stops.
_ALL_CONVERGED = 1e-3


@inner
def newton(
    model: Model,
    parameters: np.ndarray,
    precision: np.ndarray,
    centre: np.ndarray,
    factor: np.ndarray,
    has_factor: int,
) -> bool:
    """Moves `parameters` to the maximum, and leaves the information's factor in `factor`."""
    length, gradient, moved, previous = len(parameters), np.empty(len(parameters)), math.inf, math.inf
    value, is_stale = penalised(model, parameters, precision, centre, gradient), has_factor == 0
    for _ in range(MOST_STEPS):
        if is_stale:
            square = information(model, length)
            for at in range(length):
                square[at, at] += precision[at]
            if len(factorise(square, np.zeros(length), length, factor)) < length:
                return False
            moved = 0.0
        step = solve_upper(factor, solve_lower(factor, gradient))
        decrement = dot(gradient, step)
        is_stale = moved > 0 and (decrement > previous / 10 or (decrement < NEAR**2 and moved > NEAR))
        if is_stale:
            continue
        if decrement < CONVERGED:
            return True
        share, trial_value = 2.0, math.nan
        while not trial_value >= value - 1e-12 * (1 + abs(value)):
            share /= 2
            if share < 2.0**-39:
                return False
            trial_value = penalised(model, plus(parameters, step, share), precision, centre, gradient)
        copy_into(parameters, plus(parameters, step, share))
        value, moved, previous = trial_value, moved + math.sqrt(decrement), decrement
    return False


@inner
def _approximation(model: Model, precision: np.ndarray, factors: np.ndarray, shares: np.ndarray) -> bool:
    """The information is about A - D T^-1 D', and exactly that if the chances p_j are the same in all rows.

    D_j = X' diag(w p_j) X, A is block-diagonal with A_j = D_j + the prior, and T = X' diag(w) X. `shares` gets each
    D_j A_j^-1; `factors` gets the Cholesky factor of each A_j, and last that of T - sum_j D_j A_j^-1 D_j.
    """
    size, floors, work = len(model.x), np.zeros(len(model.x)), np.empty(len(model.weights))
    common = products(model.x, size, model.weights)
    for j in range(model.others):
        for at in range(len(work)):
            work[at] = model.weights[at] * model.kept[j, at]
        block = products(model.x, size, work)
        for a in range(size):
            copy_into(shares[j, a], block[a, :size])
            block[a, a] += precision[a]
        if len(factorise(block, floors, size, factors[j])) < size:
            return False
        for a in range(size):
            share = solve_upper(factors[j], solve_lower(factors[j], shares[j, a]))
            for b in range(size):
                common[a, b] -= dot(share, block[b]) - share[b] * precision[b]
            copy_into(shares[j, a], share)
    return len(factorise(common, floors, size, factors[-1])) == size


@inner
def _solved(factors: np.ndarray, shares: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """By Woodbury's identity."""
    size, out, common = shares.shape[1], np.empty(len(gradient)), np.zeros(shares.shape[1])
    for j in range(len(shares)):
        own = gradient[j * size : (j + 1) * size]
        copy_into(out[j * size :], solve_upper(factors[j], solve_lower(factors[j], own)))
        for a in range(size):
            common[a] += dot(shares[j, a], own)
    common = solve_upper(factors[-1], solve_lower(factors[-1], common))
    for j in range(len(shares)):
        for a in range(size):
            for b in range(size):
                out[j * size + b] += common[a] * shares[j, a, b]
    return out


@inner
def quasi_newton(model: Model, parameters: np.ndarray, precision: np.ndarray, centre: np.ndarray) -> bool:
    """Limited-memory BFGS (Nocedal 1980), which starts again and again from `_approximation`."""
    size, length = len(model.x), len(parameters)
    factors, shares = np.empty((model.others + 1, size, size)), np.empty((model.others, size, size))
    moves, changes, sizes = np.empty((_MEMORY, length)), np.empty((_MEMORY, length)), np.empty((2, _MEMORY))
    gradient = np.empty(length)
    value = penalised(model, parameters, precision, centre, gradient)
    for turn in range(_MEMORY * _RESTARTS):
        known, step = turn % _MEMORY, gradient
        if not known and not _approximation(model, precision, factors, shares):
            return False
        for at in range(known - 1, -1, -1):
            sizes[1, at] = dot(moves[at], step) / sizes[0, at]
            step = plus(step, changes[at], -sizes[1, at])
        step = _solved(factors, shares, step)
        for at in range(known):
            step = plus(step, moves[at], sizes[1, at] - dot(changes[at], step) / sizes[0, at])
        if dot(gradient, step) < _ALL_CONVERGED:
            return True
        share, trial_value, before, gradient = 2.0, np.nan, gradient, np.empty(length)
        while not trial_value >= value:
            share /= 2
            if share < 2.0**-39:
                return False
            trial_value = penalised(model, plus(parameters, step, share), precision, centre, gradient)
        for at in range(length):
            moves[known, at], changes[known, at] = share * step[at], before[at] - gradient[at]
            parameters[at] += share * step[at]
        value, sizes[0, known] = trial_value, dot(moves[known], changes[known])
    return False
