"""Choosing the order of ante-dependence by AIC or BIC (Zhang 2001, 8.2)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from imputeflow.errors import DataError
from imputeflow.imputation.joint.chained import ChainedModel
from imputeflow.imputation.joint.dropout import Dropout
from imputeflow.imputation.joint.panel import Panel


def order_table(panel: Panel, dropout: Dropout, arms: str) -> list[dict[str, Any]]:
    """For each order: Dev, d, AIC = Dev + 2d, BIC = Dev + d log n, and the test against the order below.

    The table ends before the first order that the data cannot support. EM cannot take an unknown
    category, so rows with one are left out of the comparison.
    """
    categories = [at for name in panel.incomplete_categorical for at in panel.places[name]]
    rows = np.flatnonzero(~np.isnan(panel.matrix[:, categories]).any(axis=1))
    table: list[dict[str, Any]] = []
    for order in range(len(panel.sequence)):
        try:
            fitted = ChainedModel(panel, dropout, order, arms).maximise(rows)
        except DataError:
            if table:
                break
            raise
        deviance = sum(fit.deviance for _, fit in fitted)
        count = sum(regressions.parameter_count for regressions, _ in fitted)
        gain = (count - table[-1]["parameters"], max(table[-1]["deviance"] - deviance, 0)) if table else None
        table.append(
            {
                "order": order,
                "deviance": deviance,
                "parameters": count,
                "aic": deviance + 2 * count,
                "bic": deviance + count * float(np.log(len(rows))),
                "p_value": None if gain is None else float(chdtrc(*gain)),
            }
        )
    return table


def orders_frame(table: list[dict[str, Any]]) -> pd.DataFrame:
    """With the tests written out: a fall in Dev is chi-square on the rise in d."""
    frame = pd.DataFrame(table, dtype=float).astype({"order": int, "parameters": int}).set_index("order")
    deviances, counts = frame["deviance"], frame["parameters"]
    against_highest = chdtrc(counts.iloc[-1] - counts, (deviances - deviances.iloc[-1]).clip(lower=0))
    return frame.drop(columns="p_value").assign(
        chi_square=(-deviances.diff()).clip(lower=0),
        df=counts.diff(),
        p_value=frame["p_value"],
        p_against_highest=against_highest.where(counts < counts.iloc[-1]),
    )
