"""Products and factorisations. A matrix of data has a line for each column of the table's matrix."""

import math

import numpy as np
from numpy import uint64

from imputeflow.numerics.compiling import inner, inner_sum

# Rows are multiplied out in stretches that stay in the fastest caches.
_STRETCH = 256
_PER_CACHE_LINE = 8
_LONG_STRETCH = 2048


@inner
def gather(z: np.ndarray, lines: np.ndarray, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
    """z[lines][:, rows], in `room`. Four lines share each row's number."""
    out, last = room[: len(lines) * len(rows)].reshape((len(lines), len(rows))), len(lines) - 1
    for first in range(0, len(lines), 4):
        i, j = uint64(first), uint64(min(first + 1, last))
        k, m = uint64(min(first + 2, last)), uint64(min(first + 3, last))
        a, b, c, d = uint64(lines[i]), uint64(lines[j]), uint64(lines[k]), uint64(lines[m])
        for at in range(len(rows)):
            row = rows[at]
            out[i, at], out[j, at], out[k, at], out[m, at] = z[a, row], z[b, row], z[c, row], z[d, row]
    return out


@inner_sum
def combine(z: np.ndarray, lines: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """coefficients @ z[lines]. Four lines share each store."""
    out, last = np.zeros(z.shape[1]), len(lines) - 1
    for first in range(0, len(out), _LONG_STRETCH):
        for k in range(0, len(lines), 4):
            a, b = uint64(lines[k]), uint64(lines[min(k + 1, last)])
            c, d = uint64(lines[min(k + 2, last)]), uint64(lines[min(k + 3, last)])
            p, q = coefficients[k], coefficients[k + 1] if k < last else 0.0
            r, s = coefficients[k + 2] if k + 1 < last else 0.0, coefficients[k + 3] if k + 2 < last else 0.0
            for step in range(min(_LONG_STRETCH, len(out) - first)):
                at = uint64(first + step)
                out[at] += p * z[a, at] + q * z[b, at] + r * z[c, at] + s * z[d, at]
    return out


@inner_sum
def project(z: np.ndarray, lines: np.ndarray, values: np.ndarray) -> np.ndarray:
    """z[lines] @ values. Four lines share each load."""
    out, last = np.empty(len(lines) + 3), len(lines) - 1
    for k in range(0, len(lines), 4):
        a, b = uint64(lines[k]), uint64(lines[min(k + 1, last)])
        c, d = uint64(lines[min(k + 2, last)]), uint64(lines[min(k + 3, last)])
        p = q = r = s = 0.0
        for at in range(len(values)):
            value = values[at]
            p, q, r, s = (
                p + value * z[a, at],
                q + value * z[b, at],
                r + value * z[c, at],
                s + value * z[d, at],
            )
        out[k], out[k + 1], out[k + 2], out[k + 3] = p, q, r, s
    return out[: len(lines)]


@inner_sum
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for at in range(len(left)):
        total += left[at] * right[at]
    return total


@inner_sum
def _add_products(left: np.ndarray, right: np.ndarray, count: int, out: np.ndarray) -> None:
    """Add one stretch to the lower triangle, by tiles whose nine sums and six inputs fit 16 registers."""
    size, last = len(left), len(left) - 1
    for i in range(0, size, 3):
        i0, i1, i2 = uint64(i), uint64(min(i + 1, last)), uint64(min(i + 2, last))
        for j in range(0, i + 1, 3):
            j0, j1, j2 = uint64(j), uint64(min(j + 1, last)), uint64(min(j + 2, last))
            ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
            for at in range(count):
                a, b, c = left[i0, at], left[i1, at], left[i2, at]
                x, y, z = right[j0, at], right[j1, at], right[j2, at]
                ax, ay, az = ax + a * x, ay + a * y, az + a * z
                bx, by, bz = bx + b * x, by + b * y, bz + b * z
                cx, cy, cz = cx + c * x, cy + c * y, cz + c * z
            for k, sums in enumerate(((ax, ay, az), (bx, by, bz), (cx, cy, cz))):
                for column in range(3):
                    out[uint64(i + k), uint64(j + column)] += sums[column]


@inner
def products(x: np.ndarray, size: int, weights: np.ndarray) -> np.ndarray:
    """X' diag(w) X for the first `size` lines; with no weights, X'X. The result has two spare lines and columns."""
    out = np.zeros((size + 2, size + 2))
    # Copies whose lines start on cache lines, and end with zeros where a vector register would.
    width = min(_STRETCH, -(-x.shape[1] // _PER_CACHE_LINE) * _PER_CACHE_LINE) | _PER_CACHE_LINE
    room = np.empty(2 * size * width + _PER_CACHE_LINE)
    skip = -np.int64(room.ctypes.data) // room.itemsize % _PER_CACHE_LINE
    both = room[skip : skip + 2 * size * width].reshape((2 * size, width))
    plain, weighted = both[:size], both[size:] if len(weights) else both[:size]
    for first in range(0, x.shape[1], _STRETCH):
        count = min(_STRETCH, x.shape[1] - first)
        padded = -(-count // _PER_CACHE_LINE) * _PER_CACHE_LINE
        for k in range(size):
            for at in range(count):
                plain[k, at] = x[k, uint64(first + at)]
            for at in range(count * (len(weights) > 0)):
                weighted[k, at] = plain[k, at] * weights[uint64(first + at)]
            for at in range(count, padded):
                plain[k, at] = weighted[k, at] = 0.0
        _add_products(weighted, plain, padded, out)
    for i in range(size):
        for j in range(i):
            out[j, i] = out[i, j]
    return out


@inner_sum
def factorise(square: np.ndarray, floors: np.ndarray, most: int, lower: np.ndarray) -> np.ndarray:
    """The Cholesky factor of at most `most` columns, skipping each whose squared pivot is not above its floor.

    Returns the columns that it kept.
    """
    count = len(floors)
    kept, inverses, block, size = np.empty(count, np.int64), np.empty(count), np.empty((4, count)), 0
    for first in range(0, count, 4):
        # Four columns share each load of the lines that are settled.
        settled, last = size, count - 1
        for j in range(settled):
            a = b = c = d = 0.0
            for k in range(j):
                value = lower[j, k]
                a, b = a + value * block[0, k], b + value * block[1, k]
                c, d = c + value * block[2, k], d + value * block[3, k]
            for at, total in enumerate((a, b, c, d)):
                block[at, j] = (square[uint64(min(first + at, last)), uint64(kept[j])] - total) * inverses[j]
        for column in range(first, min(first + 4, count)):
            if size == most:
                break
            line, rest = uint64(size), square[column, column]
            for j in range(settled):
                lower[line, j] = block[uint64(column - first), j]
            for j in range(settled, size):
                total = 0.0
                for k in range(j):
                    total += lower[line, k] * lower[uint64(j), k]
                lower[line, j] = (square[column, uint64(kept[j])] - total) * inverses[j]
            for j in range(size):
                rest -= lower[line, j] ** 2
            if rest > floors[column]:
                lower[line, line], inverses[line], kept[line] = math.sqrt(rest), 1 / math.sqrt(rest), column
                size += 1
    return kept[:size]


@inner_sum
def solve_lower(lower: np.ndarray, values: np.ndarray) -> np.ndarray:
    """L^-1 v."""
    out = np.empty(len(values))
    for j in range(len(values)):
        total = 0.0
        for k in range(j):
            total += lower[j, k] * out[k]
        out[j] = (values[j] - total) / lower[j, j]
    return out


@inner_sum
def solve_upper(lower: np.ndarray, values: np.ndarray) -> np.ndarray:
    """L'^-1 v, in place."""
    for j in range(len(values) - 1, -1, -1):
        values[j] = solved = values[j] / lower[j, j]
        for k in range(j):
            values[k] -= solved * lower[uint64(j), k]
    return values


@inner
def plus(one: np.ndarray, other: np.ndarray, factor: float) -> np.ndarray:
    """one + factor * other. numba takes seconds to compile an array expression."""
    out = np.empty(len(one))
    for at in range(len(one)):
        out[at] = one[at] + factor * other[at]
    return out


@inner
def copy_into(target: np.ndarray, source: np.ndarray) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@inner
def span(first: int, end: int) -> np.ndarray:
    out = np.empty(end - first, np.int64)
    for at in range(end - first):
        out[at] = first + at
    return out
