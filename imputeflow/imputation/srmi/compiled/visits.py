"""`Chain._visit` and `WorkingMatrix`, for a stretch of visits."""

import math
from typing import Any

import numpy as np

from imputeflow.imputation.conditional.matched_residual import FEWEST_DF
from imputeflow.imputation.conditional.regression import COLLINEAR
from imputeflow.imputation.srmi.compiled import layout
from imputeflow.imputation.srmi.compiled.donors import first_from
from imputeflow.imputation.srmi.compiled.features import features_of
from imputeflow.imputation.srmi.compiled.layout import Program, State, Visit
from imputeflow.imputation.srmi.compiled.levels import choose_levels, fit_levels
from imputeflow.imputation.srmi.compiled.numbers import find_leverages, fit_numbers, only_levels
from imputeflow.imputation.srmi.compiled.weights import draw_allowed, draw_weighted
from imputeflow.imputation.srmi.matrix import REBUILD_EVERY
from imputeflow.imputation.srmi.outcomes.families import Likelihoods
from imputeflow.imputation.srmi.steps import EXTREME
from imputeflow.numerics.algebra_kernels import (
    copy_into,
    dot,
    factorise,
    gather,
    products,
    project,
    solve_lower,
    span,
)
from imputeflow.numerics.compiling import inlined, inner, kernel, sources_hash
from imputeflow.numerics.generators import Lent


@inner
def _note(notes: np.ndarray, number: int, code: int, column: int) -> None:
    """The first line counts the others."""
    notes[0, 0] += 1
    line = notes[0, 0]
    notes[line, 0], notes[line, 1], notes[line, 2] = number, code, column


@inner
def _observed_rows(known: np.ndarray) -> np.ndarray:
    rows, count = np.empty(len(known) + 1, np.uint32), 0
    for row in range(len(known)):
        rows[count] = row
        count += not math.isnan(known[row])
    return rows[:count]


@inner
def _observed_products(
    program: Program, state: State, lines: np.ndarray, observed: np.ndarray, opened: np.ndarray
) -> Any:
    """Also each line's sum of squares, against which a pivot is judged."""
    size, sizes = len(lines), np.empty(len(lines))
    subtracts = program.keeps_products and opened.shape[1] <= len(observed)
    if len(observed) == state.z.shape[1]:
        opened = np.empty((size, 0))
    x = opened if subtracts else gather(state.z, lines, observed, state.room_for_observed)
    square = products(x, size, sizes[:0])
    for i in range(size):
        sizes[i] = state.products[lines[i], lines[i]] if program.keeps_products else square[i, i]
        for j in range(size * subtracts):
            square[i, j] = state.products[np.uint64(lines[i]), np.uint64(lines[j])] - square[i, j]
    return square, sizes


@inner
def _write(
    program: Program, state: State, step: Any, visit: Visit, lines: np.ndarray, fills: np.ndarray
) -> None:
    z, rows, opened = state.z, visit.missing, visit.opened
    for at in range(len(rows) * (step.completed >= 0)):
        state.completed[step.completed, rows[at]] = fills[at]
    features = features_of(program, state, step, step.features[1] - step.features[0], rows, fills)
    for number in range(len(features)):
        column, new, change = (
            program.features[step.features[0] + number],
            features[number],
            np.empty(len(rows)),
        )
        for at in range(len(rows)):
            new[at] = new[at] if math.isfinite(new[at]) else 0.0
            change[at], z[column, rows[at]] = new[at] - z[column, rows[at]], new[at]
        if program.keeps_products:
            for k, gain in enumerate(project(opened, span(0, len(lines)), change)):
                if lines[k] == column:
                    gain += dot(change, new)
                    copy_into(opened[k], new)
                total = state.products[column, lines[k]] + gain
                state.products[column, lines[k]] = state.products[lines[k], column] = total


@inner
def _trace(step: Any, fills: np.ndarray, traces: np.ndarray, sweep: int) -> bool:
    """Whether the fills are within reach of the observed values."""
    total = squares = 0.0
    for fill in fills:
        total += fill
    mean = total / len(fills)
    for fill in fills:
        squares += (fill - mean) ** 2
    traces[1, sweep], traces[2, sweep] = mean, math.sqrt(squares / max(len(fills) - 1, 1))
    reach = EXTREME * (step.most - step.least)
    return step.least - reach <= mean <= step.most + reach


@inner
def _as_modelled(step: Any, completed: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A completed column's ranks among its levels, or its standardised values."""
    out = np.empty(len(completed))
    for row in range(len(out)):
        if step.model >= layout.LOGIT:
            out[row] = first_from(values, completed[row])
        else:
            out[row] = (
                (math.log(completed[row]) if step.is_log else completed[row]) - step.centre
            ) / step.scale
    return out


@inlined
def _visit(
    program: Program,
    state: State,
    outcomes: Likelihoods,
    number: int,
    sweep: int,
    notes: np.ndarray,
    rng: Any,
) -> bool:
    step, z, memory, case = program.steps[number], state.z, state.memory[number], min(sweep, 1)
    lines, count = program.lines[step.lines[case, 0] : step.lines[case, 1]], step.predictors[case]
    missing, fills = (
        program.missing[step.missing[0] : step.missing[1]],
        state.fills[step.missing[0] : step.missing[1]],
    )
    known, values = program.known[step.known], program.values[step.values[0] : step.values[1]]
    is_weighted = step.outcomes != 0 and sweep > 0
    if is_weighted:
        known = state.completed[step.completed]
    observed, opened = _observed_rows(known), gather(z, lines, missing, state.room_for_missing)
    # A number's own line follows its predictors.
    square, floors = _observed_products(program, state, lines[: count + step.is_number], observed, opened)
    for k in range(count):
        floors[k] *= COLLINEAR
    lower, room = np.empty((count, count)), max(len(observed) - 2, 1)
    places = factorise(square, floors[:count], room, lower)
    if not len(places) or places[0]:
        return False
    size, columns, seen = len(places), np.empty(len(places), np.int64), 0
    for k in range(count):
        if seen < size and places[seen] == k:
            columns[seen], seen = lines[k], seen + 1
        else:
            _note(
                notes, number, layout.TOO_FEW_ROWS if seen == room else layout.COLLINEAR_PREDICTOR, lines[k]
            )
    visit = Visit(observed, missing, opened, columns, places, lower)
    if step.model >= layout.LOGIT:
        x, estimates = (
            gather(z, columns, observed, state.room_for_observed),
            state.estimates[step.estimates :],
        )
        ranks = _as_modelled(step, known, values) if is_weighted else known
        chances = fit_levels(step, x, visit, ranks, program.precisions, estimates, memory, rng)
        proposals = only_levels(values, missing)
        if not len(chances):
            return False
        if memory[1]:
            _note(notes, number, memory[1], number - number)
    else:
        rotated, squares, standard = np.empty(size), 0.0, z[step.own]
        if step.is_number:
            for k in range(size):
                rotated[k] = square[count, places[k]]
            rotated = solve_lower(lower, rotated)
            squares = max(square[count, count] - dot(rotated, rotated), 0.0)
            state.traces[number, 0, sweep] = squares / len(observed)
        if step.standard >= 0:
            standard = _as_modelled(step, known, values) if is_weighted else program.standard[step.standard]
            rotated = solve_lower(lower, project(z, columns, standard))
            squares = max(dot(standard, standard) - dot(rotated, rotated), 0.0)
        if step.lacks_donors or (step.model != layout.PMM and len(observed) - size < FEWEST_DF):
            _note(
                notes, number, layout.FEW_DONORS if step.lacks_donors else layout.FEW_VALUES, number - number
            )
        leverages = rotated[:0]
        if step.leverages >= 0 and (sweep or program.sweeps == 1):
            leverages = state.leverages[step.leverages]
            if memory[0] != size:
                find_leverages(z, visit, leverages)
                memory[0] = size
        proposals = fit_numbers(
            step, z, visit, known, standard, rotated, squares, leverages, values, case, rng
        )
        chances = np.empty((0, 0))
    if is_weighted:
        adapts = sweep <= program.adapting_sweeps
        if not draw_weighted(program, state, outcomes, step, missing, proposals, chances, adapts, rng):
            return False
    elif len(chances):
        choose_levels(chances, values, fills, rng)
    else:
        distant = draw_allowed(program, state, step, missing, proposals, fills, rng)
        if distant < 0:
            return False
        if distant > 0:
            _note(notes, number, layout.DISTANT_DONORS, distant)
    _write(program, state, step, visit, lines, fills)
    return _trace(step, fills, state.traces[number], sweep)


def _entry_point() -> Any:
    version = sources_hash(globals())

    @kernel(error_model="numpy")
    def make_visits(
        program: Program,
        state: State,
        outcomes: Likelihoods,
        first: int,
        end: int,
        notes: np.ndarray,
        lent: Lent,
    ) -> bool:
        """Visits are numbered through the sweeps. False if one of them needs the care that `Chain` takes."""
        notes[0, 1], rng = version, lent.rng
        for position in range(first, end):
            sweep, number = divmod(position, len(program.steps))
            if program.keeps_products and not number and not sweep % REBUILD_EVERY:
                square = products(state.z, len(state.z), state.fills[:0])
                for line in range(len(state.z)):
                    copy_into(state.products[line], square[line, :-2])
            if not _visit(program, state, outcomes, number, sweep, notes, rng):
                return False
        return True

    return make_visits


make_visits = _entry_point()
