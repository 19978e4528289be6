"""Rows of a matrix, whether it is stored by rows or by columns."""

import numpy as np


def take_rows(z: np.ndarray, rows: np.ndarray, room: np.ndarray | None = None) -> np.ndarray:
    if z.flags.c_contiguous:
        return z.take(rows, 0, room, "clip")
    # `take` would first copy all of a matrix that is stored by columns.
    if room is None:
        return z.T.take(rows, 1).T
    room[:] = z.T.take(rows, 1).T
    return room


def take_part(z: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """z[rows][:, columns]."""
    return take_rows(z, rows)[:, columns] if 3 * len(columns) > z.shape[1] else z[np.ix_(rows, columns)]
