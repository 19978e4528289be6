"""Which further terms a fitted model asks for."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

Candidate = TypeVar("Candidate")


def forward_selection(
    x: np.ndarray,
    slopes: np.ndarray,
    bends: np.ndarray,
    candidates: Mapping[Candidate, np.ndarray],
    limits: Mapping[Candidate, float],
    room: int,
) -> list[Candidate]:
    """Forward selection by score tests with sandwich errors, in the weighted regression that a Newton step solves."""
    names: Sequence[Candidate] = list(candidates)
    if not names:
        return []
    root = np.sqrt(bends.clip(min=1e-6))
    both = np.column_stack([*candidates.values(), slopes / root**2]) * root[:, None]
    sizes, x = np.vecdot(both.T, both.T)[:-1], x * root[:, None]
    both -= x @ np.linalg.lstsq(x.T @ x, x.T @ both)[0]
    least, chosen = np.array([limits[each] for each in names]), list[Candidate]()
    while len(chosen) < room:
        lines, residuals = both[:, :-1], both[:, -1]
        squares = np.vecdot(lines.T, lines.T)
        variances = np.maximum(residuals**2 @ lines**2, squares * np.mean(residuals**2) / 4)
        t = np.abs(residuals @ lines) / np.sqrt(np.where(squares > 1e-4 * sizes, variances, np.inf) + 1e-300)
        if not (t > least).any():
            break
        best = int(np.where(t > least, t, 0).argmax())
        chosen.append(names[best])
        both = both - np.outer(lines[:, best], lines[:, best] @ both / squares[best])
    return chosen
