"""Adjusted p-values that hold the familywise error rate."""

from collections.abc import Iterable
from numbers import Real
from typing import Literal, get_args

import numpy as np

from imputeflow.errors import PlanError, require_type, suggest

Adjustment = Literal["fixed_sequence", "holm", "hochberg"]


def adjust(p_values: Iterable[float], method: Adjustment = "holm") -> np.ndarray:
    """Adjusted p-values, in the order given. Reject where one is at most alpha.

    `fixed_sequence` is the running maximum in that order. With k values sorted upwards, `holm` (1979) is the running
    maximum of (k - i + 1) p_(i), and `hochberg` (1988) its running minimum from the largest down. Hochberg's method
    assumes that the tests are independent or positively dependent.

    Parameters
    ----------
    p_values
        One for each hypothesis.
    method
        "fixed_sequence", "holm" or "hochberg".

    Examples
    --------
    >>> import imputeflow as imf
    >>> imf.adjust([0.012, 0.03, 0.004], method="holm")
    array([0.024, 0.03 , 0.012])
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
    if method == "fixed_sequence":
        return np.maximum.accumulate(p)
    order = np.argsort(p, kind="stable")
    products = np.minimum(p[order] * np.arange(len(p), 0, -1), 1)
    running = (
        np.maximum.accumulate(products) if method == "holm" else np.minimum.accumulate(products[::-1])[::-1]
    )
    return running[np.argsort(order)]
