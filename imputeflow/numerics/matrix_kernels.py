"""Compiled products of tall, narrow matrices, for which BLAS is not tuned. See `arithmetic.py`.

Indices are cast to unsigned, so that no code is spent on negative ones. The kernels hold only plain loops:
numba takes seconds to compile an array expression.
"""

import numpy as np
from numpy import uint64

from imputeflow.numerics.compiling import REGROUPED, kernel

summing_kernel = kernel(fastmath=REGROUPED)
# Rows are multiplied out in stretches that stay in the fastest caches.
_STRETCH = 256
_TILE = 3
_PER_CACHE_LINE = 8


@summing_kernel
def _times(z: np.ndarray, rows: np.ndarray, coefficients: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(rows)):
        row, total = uint64(rows[at]), 0.0
        for column in range(z.shape[1]):
            total += z[row, column] * coefficients[column]
        out[at] = total


@summing_kernel
def _transpose(z: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """out[k, at] = z[rows[at], columns[k]], four rows at a time."""
    whole = len(rows) - len(rows) % 4
    for at in range(0, whole, 4):
        a, b, c, d = uint64(rows[at]), uint64(rows[at + 1]), uint64(rows[at + 2]), uint64(rows[at + 3])
        for k in range(len(columns)):
            column = uint64(columns[k])
            for step, value in enumerate((z[a, column], z[b, column], z[c, column], z[d, column])):
                out[k, uint64(at + step)] = value
    for at in range(whole, len(rows)):
        for k in range(len(columns)):
            out[k, at] = z[rows[at], columns[k]]


@summing_kernel
def _clear_from(stretch: np.ndarray, first: int) -> None:
    for k in range(len(stretch)):
        for at in range(first, _STRETCH):
            stretch[k, at] = 0.0


@summing_kernel
def _add_products(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Add the lower triangle of left right', by tiles whose nine sums and six inputs fit 16 registers."""
    for i in range(0, len(out), _TILE):
        for j in range(0, i + 1, _TILE):
            ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
            for at in range(_STRETCH):
                a, b, c = left[i, at], left[i + 1, at], left[i + 2, at]
                x, y, z = right[j, at], right[j + 1, at], right[j + 2, at]
                ax, ay, az = ax + a * x, ay + a * y, az + a * z
                bx, by, bz = bx + b * x, by + b * y, bz + b * z
                cx, cy, cz = cx + c * x, cy + c * y, cz + c * z
            for k, sums in enumerate(((ax, ay, az), (bx, by, bz), (cx, cy, cz))):
                for column in range(_TILE):
                    out[i + k, j + column] += sums[column]


@summing_kernel
def _mirror(lower: np.ndarray) -> None:
    for i in range(len(lower)):
        for j in range(i):
            lower[j, i] = lower[i, j]


@summing_kernel
def _rows_and_products(
    z: np.ndarray,
    rows: np.ndarray,
    room: np.ndarray,
    columns: np.ndarray,
    stretch: np.ndarray,
    out: np.ndarray,
) -> None:
    for first in range(0, len(rows), _STRETCH):
        some, copy = rows[first : first + _STRETCH], room[first:]
        for at in range(len(some)):
            row = uint64(some[at])
            for column in range(len(columns)):
                copy[at, column] = z[row, column]
        _transpose(z, some, columns, stretch)
        _clear_from(stretch, len(some))
        _add_products(stretch, stretch, out)
    _mirror(out)


@summing_kernel
def _weighted_products(
    cells: np.ndarray, gap: int, weights: np.ndarray, plain: np.ndarray, weighted: np.ndarray, out: np.ndarray
) -> None:
    """Column k of X starts at cells[k * gap]."""
    length = weights.shape[1]
    for first in range(0, length, _STRETCH):
        count = min(_STRETCH, length - first)
        _clear_from(weighted, count)
        for which in range(len(weights)):
            weight = weights[which, first:]
            for k in range((len(cells) - length) // gap + 1):
                line = cells[k * gap + first :]
                for at in range(count):
                    plain[k, at], weighted[k, at] = line[at], line[at] * weight[at]
            _add_products(weighted, plain, out[which])
    for which in range(len(weights)):
        _mirror(out[which])


def _new_stretch(width: int) -> np.ndarray:
    """A line for each column. Lines start on cache lines, and are padded so as not to share cache sets."""
    lines, length = -(-width // _TILE) * _TILE, _STRETCH + _PER_CACHE_LINE
    room = np.zeros(lines * length + _PER_CACHE_LINE)
    first = -room.ctypes.data // room.itemsize % _PER_CACHE_LINE
    return room[first : first + lines * length].reshape(lines, length)


def times(z: np.ndarray, rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    out = np.empty(len(rows))
    _times(z, rows, coefficients, out)
    return out


def part(z: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    # Columns an odd number of cache lines apart do not evict each other while they are written.
    lines = np.empty((len(columns), _PER_CACHE_LINE * (-(-len(rows) // _PER_CACHE_LINE) | 1)))
    _transpose(z, rows, columns, lines)
    return lines[:, : len(rows)].T


def rows_and_products(z: np.ndarray, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
    width = z.shape[1]
    stretch = _new_stretch(width)
    out = np.zeros((len(stretch), len(stretch)))
    _rows_and_products(z, rows, room, np.arange(width), stretch, out)
    return out[:width, :width]


def by_columns(x: np.ndarray) -> tuple[np.ndarray, int]:
    """X as one line of cells, in which column k starts at k * gap; and that gap."""
    length, width = x.shape
    if x.strides[0] != x.itemsize or x.strides[1] < length * x.itemsize:
        x = x.copy(order="F")
    gap = max(x.strides[1] // x.itemsize, length)
    return np.lib.stride_tricks.as_strided(x, ((width - 1) * gap + length,), (x.itemsize,)), gap


def weighted_products(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    (cells, gap), width = by_columns(x), x.shape[1]
    plain, weighted = _new_stretch(width), _new_stretch(width)
    out = np.zeros((len(weights), len(plain), len(plain)))
    _weighted_products(cells, gap, weights, plain, weighted, out)
    return out[:, :width, :width]
