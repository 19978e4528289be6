"""Pooling a survival probability."""

from collections.abc import Iterable

import numpy as np
from scipy.special import stdtrit

from imputeflow.pooling.inference import Columns


def pooled_survival(
    sets: Iterable[tuple[np.ndarray, np.ndarray]], confidence: float, complete_df: float = np.inf
) -> Columns:
    """Rubin's rules on log(-log S), from each set's S and variance of log S (Marshall et al. 2009).

    One set gives its own limits. Where S is 0 or 1 in some set, S itself is pooled and its limits are clipped;
    where it is in all, it has none.
    """
    m, first, sums, is_edge = 0, np.zeros(0), np.zeros(0), np.zeros(0, dtype=bool)
    with np.errstate(all="ignore"):
        for survival, greenwood in sets:
            # Row 0 is on the scale of S, and row 1 on that of log(-log S).
            values = np.array([survival, np.log(-np.log(survival))])
            variances = np.array([survival**2 * greenwood, greenwood / np.log(survival) ** 2])
            if not m:
                first, sums, is_edge = (
                    values,
                    np.zeros((3, *values.shape)),
                    np.zeros(len(survival), dtype=bool),
                )
            sums += [values - first, (values - first) ** 2, variances]
            m, is_edge = m + 1, is_edge | (survival <= 0) | (survival >= 1)
        shift, squares, within = np.where(is_edge, sums[:, 0], sums[:, 1]) / m
        mean, between = (
            np.where(is_edge, first[0], first[1]) + shift,
            np.maximum(squares - shift**2, 0) * m / max(m - 1, 1),
        )
        error, riv = (
            np.sqrt(within + (1 + 1 / m) * between),
            np.where(between > 0, (1 + 1 / m) * between / within, 0),
        )
        df = np.where(riv > 0, max(m - 1, 1) * (1 + 1 / riv) ** 2, np.inf)
        if m == 1:
            df = np.minimum(df, complete_df)
        elif np.isfinite(complete_df):
            # Barnard and Rubin (1999).
            observed_df = complete_df * (complete_df + 1) / (complete_df + 3) / (1 + riv)
            df = 1 / (1 / df + np.where(within > 0, 1 / observed_df, 0))
        half = np.where(error > 0, stdtrit(df, (1 + confidence) / 2) * error, np.nan)
        estimate = np.where(is_edge, mean, np.exp(-np.exp(mean)))
        slope = np.where(is_edge, 1, -estimate * np.log(estimate))
        return {
            "estimate": estimate,
            "std_error": slope * error,
            "df": df,
            "ci_low": np.where(is_edge, (mean - half).clip(0, 1), np.exp(-np.exp(mean + half))),
            "ci_high": np.where(is_edge, (mean + half).clip(0, 1), np.exp(-np.exp(mean - half))),
            "riv": riv,
            "fmi": 1 - (1 - 2 / (df + 3)) / (1 + riv),
            "mc_error": slope * np.sqrt(between / m),
        }


def as_incidence(survival: Columns) -> Columns:
    """Those of 1 - S."""
    turned = {"estimate": "estimate", "ci_low": "ci_high", "ci_high": "ci_low"}
    return survival | {name: 1 - survival[source] for name, source in turned.items()}
