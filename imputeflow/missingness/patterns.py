"""Which cells are missing together. `missing` is a Boolean matrix, a row per row of the table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Patterns:
    """The distinct rows of `missing`, commonest first, and the pattern number of each table row."""

    missing: np.ndarray
    counts: np.ndarray
    of_row: np.ndarray


def find_patterns(missing: np.ndarray) -> Patterns:
    codes = np.zeros(len(missing), dtype=np.int64)
    incomplete = np.flatnonzero(missing.any(axis=0))
    for start in range(0, len(incomplete), 24):  # 24 more bits always fit beside a row number.
        for column in incomplete[start : start + 24]:
            codes = 2 * codes + missing[:, column]
        codes = pd.factorize(codes)[0].astype(np.int64)
    counts = np.bincount(codes)
    example = np.empty(len(counts), dtype=np.intp)
    example[codes] = np.arange(len(codes))
    distinct = missing[example]
    order = np.lexsort((distinct.sum(axis=1), -counts))
    return Patterns(distinct[order], counts[order], np.argsort(order)[codes])


def monotone_order(patterns: Patterns) -> np.ndarray | None:
    """An order of the columns in which a row, once missing, stays missing; None if there is none."""
    order = np.argsort(patterns.counts @ patterns.missing, kind="stable")
    ordered = patterns.missing[:, order]
    return None if (ordered[:, :-1] & ~ordered[:, 1:]).any() else order


def flux(patterns: Patterns) -> tuple[np.ndarray, np.ndarray]:
    """Influx and outflux of each column (van Buuren 2018, section 4.1.3).

    Influx is the number of pairs (this column missing, another observed) over all observed cells.
    Outflux is the number of pairs (this column observed, another missing) over all missing cells.
    """
    gaps = patterns.counts * patterns.missing.sum(axis=1)
    seen = patterns.counts * patterns.missing.shape[1] - gaps
    with np.errstate(invalid="ignore"):
        return seen @ patterns.missing / seen.sum(), gaps @ ~patterns.missing / gaps.sum()
