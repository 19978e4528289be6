"""Ali (1999): the variance that Buck's method loses."""

import numpy as np

from imputeflow.classical import buck
from imputeflow.classical.deletion import complete_moments
from imputeflow.qualification.cases.ali import SOURCE, sparrows
from imputeflow.qualification.cases.case import Check, recomputed, reference_table, worked_out

_SAMPLES = 20_000


def checks() -> list[Check]:
    """The thesis has no simulation. This one tests its main theorem on samples like the sparrows'."""
    population = reference_table("ali_bumpus.csv").drop(columns="case")
    covariance, gaps = population.cov().to_numpy(), sparrows(6).isna().to_numpy()
    kept = np.r_[0, np.flatnonzero(~gaps.any(axis=0))]
    residual = 1 / np.linalg.inv(covariance[np.ix_(kept, kept)])[0, 0]
    rng = np.random.default_rng(1999)
    shares = np.empty((_SAMPLES, 2))
    for sample in shares:
        matrix = np.where(gaps, np.nan, rng.multivariate_normal(np.zeros(5), covariance, len(gaps)))
        filled, lost = buck.conditional_means(matrix, *complete_moments(matrix))
        sample[:] = (filled[:, 0].var(ddof=1) + np.array([0, lost[0, 0] / (len(gaps) - 1)])) / covariance[
            0, 0
        ]
    n, m, p = len(gaps), gaps[:, 0].sum(), np.sum(~gaps.any(axis=0))
    # Four standard errors of the same mean over complete samples.
    ours, tolerance = shares.mean(axis=0), 4 * (2 / (n - 1) / _SAMPLES) ** 0.5
    lost_share = m / (n - 1) * residual / covariance[0, 0]
    filled_share = 1 - lost_share * (1 - p / (n - m - p - 2))
    corrected_share = filled_share + lost_share * (1 - p / (n - m - 1))
    source = f"{SOURCE}, Theorem 4.4"
    note = (
        f"Over {_SAMPLES:,} normal samples with pattern 6. The theorem takes the slopes as known; the figure "
        "recomputed is the exact mean when they are estimated."
    )
    quantity = "Variance of x1 after Buck's method, as a share of the truth"
    return [
        recomputed(source, quantity, worked_out(filled_share, __name__), ours[0], tolerance, note),
        recomputed(
            source,
            "The same, with Ali's correction",
            worked_out(corrected_share, __name__),
            ours[1],
            tolerance,
            note,
        ),
    ]
