"""Adjusted p-values that hold the familywise error rate."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from imputeflow.errors import PlanError, require_type, suggest
from imputeflow.section import Key

Adjustment = Literal["fixed_sequence", "holm", "hochberg", "bonferroni", "graph"]
_ROUNDING = 1e-9


def adjust(
    p_values: Iterable[float],
    method: Adjustment = "holm",
    weights: Iterable[float] | None = None,
    transitions: Iterable[Iterable[float]] | None = None,
) -> np.ndarray:
    """Adjusted p-values, in the order given. Reject where one is at most alpha.

    `fixed_sequence` is the running maximum in that order. With k values sorted upwards, `holm` (1979) is the running
    maximum of (k - i + 1) p_(i), and `hochberg` (1988) its running minimum from the largest down. Hochberg's method
    assumes that the tests are independent or positively dependent. `bonferroni` is p / weight, and `graph` passes a
    rejected hypothesis's weight on to the others (Bretz et al. 2009).

    Parameters
    ----------
    p_values
        One for each hypothesis.
    method
        "fixed_sequence", "holm", "hochberg", "bonferroni" or "graph".
    weights
        Each hypothesis's share of alpha. A graph needs them, and Bonferroni's are equal by default.
    transitions
        A graph's rows: in row j, the share of its weight that hypothesis j passes to each other.

    Examples
    --------
    >>> import imputeflow as imf
    >>> imf.adjust([0.012, 0.03, 0.004], method="holm")
    array([0.024, 0.03 , 0.012])
    >>> imf.adjust([0.02, 0.03], method="graph", weights=[0.8, 0.2], transitions=[[0, 1], [1, 0]])
    array([0.025, 0.03 ])
    """
    require_type(str, "a method's name", method=method)
    require_type(Iterable, "a list of p-values", p_values=p_values)
    if method not in get_args(Adjustment):
        raise PlanError(
            f"There is no method '{method}'. {suggest(method, get_args(Adjustment))}", ("method",)
        )
    p = np.array([each if isinstance(each, Real) else np.nan for each in p_values], dtype=float)
    if not ((p >= 0) & (p <= 1)).all():
        raise PlanError("Give numbers from 0 to 1, with none missing.", ("p_values",))
    if graph := graph_of(method, len(p), weights, transitions):
        return _through_the_graph(p, *graph)
    if method == "fixed_sequence":
        return np.maximum.accumulate(p)
    order = np.argsort(p, kind="stable")
    products = np.minimum(p[order] * np.arange(len(p), 0, -1), 1)
    running = (
        np.maximum.accumulate(products) if method == "holm" else np.minimum.accumulate(products[::-1])[::-1]
    )
    return running[np.argsort(order)]


def graph_of(
    method: str, count: int, weights: object, transitions: object, key: Key = ()
) -> tuple[np.ndarray, np.ndarray] | None:
    """The checked weights and transitions of a method that has them. Bonferroni's graph has no edge."""
    if weights is not None and method not in ("graph", "bonferroni"):
        raise PlanError("Only `graph` and `bonferroni` take weights. Remove them.", (*key, "weights"))
    if transitions is not None and method != "graph":
        raise PlanError("Only `graph` takes transitions. Remove them.", (*key, "transitions"))
    if method == "bonferroni":
        weights = np.ones(count) / count if weights is None else weights
        transitions = np.zeros((count, count))
    elif method != "graph":
        return None
    shares = _shares(weights, (count,), "one for each hypothesis", (*key, "weights"))
    edges = _shares(transitions, (count, count), f"in {count} rows of {count}", (*key, "transitions"))
    if count and not shares.any():
        raise PlanError("With every weight 0, nothing is tested. Give one a share.", (*key, "weights"))
    if edges.diagonal().any():
        raise PlanError(
            "A hypothesis passes nothing to itself. Put 0 on the diagonal.", (*key, "transitions")
        )
    return shares, edges


def _shares(given: Any, shape: tuple[int, ...], layout: str, key: Key) -> np.ndarray:
    try:
        shares = np.array(list(given), dtype=float)
    except (TypeError, ValueError):
        shares = np.array(np.nan)
    if shares.shape != shape or not np.isfinite(shares).all() or (shares < 0).any():
        raise PlanError(f"Give numbers from 0 to 1, {layout}.", key)
    if (shares.sum(axis=-1) > 1 + _ROUNDING).any():
        which = "They are shares, and sum" if shares.ndim == 1 else "Each row holds shares, and sums"
        raise PlanError(f"{which} to 1 at most. Lower them.", key)
    return shares


def _through_the_graph(p: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The hypothesis j with the least p / w goes first, at the running maximum of that ratio (Bretz et al. 2009).

    Then w_l gains w_j g_jl, and g_lk becomes (g_lk + g_lj g_jk) / (1 - g_lj g_jl). One that no weight reaches gets 1.
    """
    adjusted, level = np.ones(len(p)), 0.0
    while len(open_to_test := np.flatnonzero(weights > 0)):
        first = open_to_test[np.argmin(p[open_to_test] / weights[open_to_test])]
        adjusted[first] = level = min(1.0, max(level, p[first] / weights[first]))
        inward, outward = edges[:, first], edges[first]
        weights = weights + weights[first] * outward
        not_returned = (1 - inward * outward)[:, None]
        edges = (edges + np.outer(inward, outward)) / np.where(not_returned < 1e-12, np.inf, not_returned)
        np.fill_diagonal(edges, 0)
        weights[first] = edges[first] = edges[:, first] = 0
    return adjusted
