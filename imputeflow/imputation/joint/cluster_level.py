"""Which columns belong to the clusters and which to the rows, and what the data show of that."""

import numpy as np
from scipy.special import stdtr

from imputeflow.errors import DataError
from imputeflow.events import Event
from imputeflow.imputation.joint.cluster_design import KnownStructure, Named, independent
from imputeflow.imputation.joint.columns import JointColumns

_BY_CHANCE = 0.01


def less_means(values: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """Each value less the mean of those observed in its cluster."""
    counts = np.maximum(np.bincount(cluster, ~np.isnan(values)), 1)
    return values - (np.bincount(cluster, np.nan_to_num(values)) / counts)[cluster]


def cluster_rows(values: np.ndarray, cluster: np.ndarray) -> np.ndarray | None:
    """For a column with one value per cluster: a row of each cluster, holding that value if any does."""
    seen = np.flatnonzero(~np.isnan(values))
    rows = np.unique(cluster, return_index=True)[1]
    rows[cluster[seen]] = seen
    return rows if (values[seen] == values[rows[cluster[seen]]]).all() else None


def cluster_level_event(
    name: str, columns: JointColumns, cluster: np.ndarray, known: KnownStructure
) -> Event:
    """A column that is seen once in a cluster cannot be seen to vary there, and may yet belong to the rows."""
    values = columns.values[name]
    seen = ~np.isnan(values)
    shares = np.unique(values[seen], return_counts=True)[1] / seen.sum()
    repeats = seen.sum() - len(np.unique(cluster[seen]))
    if name in known.columns_of_clusters or (shares @ shares) ** repeats < _BY_CHANCE:
        message = "It never varies within a cluster, so it gets one imputed value for each cluster."
        return Event("cluster_level", name, message)
    remedy = (
        "If it describes the cluster, copy its value to all the cluster's rows. If it describes the row, its "
        "variance between clusters cannot be estimated: use `engine: srmi`."
    )
    others = [each for other, each in columns.values.items() if other != name]
    chance = min((_chance_of_tie(values, less_means(each, cluster)) for each in others), default=1)
    if name in known.columns_of_rows or (others and chance * len(others) < _BY_CHANCE):
        raise DataError(
            f"'{name}' is rarely or never observed twice in a cluster, and seems to belong to its own row. {remedy}"
        )
    message = (
        f"It is rarely or never observed twice in a cluster, and was taken to be constant there. {remedy}"
    )
    return Event("cluster_level_assumed", name, message, needs_action=True)


def _chance_of_tie(values: np.ndarray, deviations: np.ndarray) -> float:
    """The p-value of their correlation. A cluster's own value is unrelated to how one row differs from the others."""
    both = ~np.isnan(values) & (np.abs(deviations) > 1e-9 * np.nanmax(np.abs(deviations)))
    if both.sum() < 3 or not np.ptp(values[both]) or not np.ptp(deviations[both]):
        return 1.0
    r, df = np.corrcoef(values[both], deviations[both])[0, 1], both.sum() - 2
    return float(2 * stdtr(df, -np.abs(r) * np.sqrt(df / max(1 - r**2, 1e-300))))


def by_level(fixed: Named, cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The span of these columns in two parts: constant in each cluster (a row for each), and varying."""
    x = independent(fixed)[0]
    deviations = np.column_stack([less_means(values, cluster) for values in x.T])
    shares, axes = np.linalg.eigh(deviations.T @ deviations / len(x))
    turned, varies = x @ axes, shares > 1e-12
    constant = turned[np.unique(cluster, return_index=True)[1]][:, ~varies]
    return independent([("", values) for values in constant.T])[0], turned[:, varies]
