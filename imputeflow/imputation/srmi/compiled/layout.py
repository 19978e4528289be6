"""A schedule as the arrays that kernels read. It needs no compiler, so that a plan's check stays quick."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

# A step's model. The first is for a step that the kernels leave to NumPy.
IN_PYTHON, PMM, MATCHED_RESIDUAL, LOGIT, CUMULATIVE = range(5)
# What a visit can note. The first three are also the state of a posterior, for which 0 is no trouble.
SEPARATION, SPARSE_DATA, MANY_LEVELS, FEW_DONORS, FEW_VALUES, COLLINEAR_PREDICTOR, TOO_FEW_ROWS = range(1, 8)
DISTANT_DONORS = 8
STATISTICS = ("unexplained_share", "mean", "sd")


class Op(IntEnum):
    """In order: those that push a vector, change the top one, join the top two, and the last two."""

    CANDIDATE, FEATURE, CONSTANT, MATRIX, COMPLETED, FIXED = range(6)
    LOG, EXP, FLOOR, LOOK_UP, BENT = range(6, 11)
    ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, OR_ELSE, MAX, MIN, LESS, EQUAL = range(11, 21)
    CHOOSE, STORE = range(21, 23)


_WHOLE, _REAL, _FLAG = np.int64, np.float64, np.bool_
# A pair is a start and an end, in the array of `Program` that has the same name.
STEP = np.dtype(
    [
        *[(name, _WHOLE, 2) for name in ("missing", "values", "features")],
        # The lines to gather in the first sweep and in later ones: the predictors, then any others.
        ("lines", _WHOLE, (2, 2)),
        ("predictors", _WHOLE, 2),
        ("window", _WHOLE, 2),
        # Lines of the program's `known` and `standard`, of the matrix, and of a chain's arrays; or -1.
        *[
            (name, _WHOLE)
            for name in ("model", "known", "standard", "own", "leverages", "completed", "heaps")
        ],
        # Its first instruction, their stack's depth, how many features a candidate is judged by, and a bit for each
        # outcome that weights it.
        *[(name, _WHOLE) for name in ("instructions", "depth", "weighed", "outcomes")],
        # Where its factor and then its mode lie among a chain's `estimates`, and their greatest lengths.
        *[(name, _WHOLE) for name in ("estimates", "factor", "parameters")],
        *[
            (name, _REAL)
            for name in ("centre", "scale", "least", "most", "floor", "ceiling", "units", "per_one")
        ],
        *[(name, _REAL) for name in ("first_heap", "last_heap", "smoothing")],
        ("bounds", _REAL, 2),
        *[(name, _FLAG) for name in ("is_number", "is_log", "is_short_scale", "is_scaled")],
        *[(name, _FLAG) for name in ("lacks_donors", "is_checked")],
    ],
    align=True,
)
INSTRUCTION = np.dtype([("op", _WHOLE), ("line", _WHOLE), ("a", _REAL), ("b", _REAL)], align=True)


class Program(NamedTuple):
    """What all chains share."""

    steps: np.ndarray
    # The columns of the matrix that a step writes.
    features: np.ndarray
    missing: np.ndarray
    lines: np.ndarray
    # A column's distinct values.
    values: np.ndarray
    # Each step's column, with NaN in its gaps; a model of levels has their ranks.
    known: np.ndarray
    # A response that the matrix does not hold, standardised, with 0 in its gaps.
    standard: np.ndarray
    instructions: np.ndarray
    # What the instructions read: lines over all rows, and values by level.
    fixed: np.ndarray
    tables: np.ndarray
    # The weak prior's, for each column of the matrix.
    precisions: np.ndarray
    sweeps: int
    adapting_sweeps: int
    keeps_products: bool


class State(NamedTuple):
    """One chain's."""

    z: np.ndarray
    products: np.ndarray
    fills: np.ndarray
    # How many proposals each cell gets.
    tries: np.ndarray
    # The columns that are needed whole, with their fills in place.
    completed: np.ndarray
    traces: np.ndarray
    estimates: np.ndarray
    # For each step: the length of its mode or of its leverages' model, its trouble, and whether it has a factor.
    memory: np.ndarray
    leverages: np.ndarray
    # Scratch for the missing rows and for the observed ones, since fresh memory costs more than the copy into it.
    room_for_missing: np.ndarray
    room_for_observed: np.ndarray


class Visit(NamedTuple):
    """A step's regression on its `observed` rows, which are all rows if outcomes weight it.

    `columns` are the kept predictors, and `places` their lines in `opened`.
    """

    observed: np.ndarray
    missing: np.ndarray
    opened: np.ndarray
    columns: np.ndarray
    places: np.ndarray
    lower: np.ndarray
