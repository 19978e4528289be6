"""Zhu (2016): the convergence of chained imputation, Block SRMI and quasi-likelihood draws."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from imputeflow.analysis.pool import pool
from imputeflow.api import analyse, impute
from imputeflow.imputation.conditional.quasi import QuasiCells
from imputeflow.imputation.srmi.sequence import convergence_rate
from imputeflow.numerics.likelihoods.quasi import Variance
from imputeflow.qualification.cases.case import Check, recomputed, worked_out

SOURCE = "Zhu (2016)"
_COUNTS = {"x": {"type": "count"}, "y": {"type": "count"}}
_WANDERING = (
    "These models have no joint distribution, and the slopes wander with the seed; only their sign is judged."
)


def quick() -> list[Check]:
    return [
        *_rates(),
        *_poisson_pairs(),
        *_block_counterexample(),
        *_quasi_means(),
    ]


def _rates() -> list[Check]:
    """The eigenvalues of one sweep's effect on y's regression on x, from the map itself, against the formula."""
    shares, rho = (0.2, 0.3, 0.5), 0.6
    truth = np.array([[1, 0, 0], [0, 1, rho], [0, rho, 1]])

    def filled(line: np.ndarray, target: int) -> np.ndarray:
        """The moments of (1, x, y) in rows whose `target` was drawn from `line`."""
        mapping = np.eye(3)
        mapping[target] = 0
        mapping[target, [0, 3 - target]] = line[:2]
        return mapping @ truth @ mapping.T + line[2] * np.outer(np.eye(3)[target], np.eye(3)[target])

    def refit(line: np.ndarray, target: int, share: float) -> np.ndarray:
        moments = (shares[0] * truth + share * filled(line, 3 - target)) / (shares[0] + share)
        given = [0, 3 - target]
        slopes = np.linalg.solve(moments[np.ix_(given, given)], moments[given, target])
        return np.r_[slopes, moments[target, target] - slopes @ moments[given, target]]

    def sweep(line: np.ndarray) -> np.ndarray:
        return refit(refit(line, 1, shares[1]), 2, shares[2])

    point, step = np.array([0, rho, 1 - rho**2]), 1e-6 * np.eye(3)
    jacobian = np.array([sweep(point + each) - sweep(point - each) for each in step]) / 2e-6
    rate = float(convergence_rate(*map(np.array, shares)))
    return [
        recomputed(
            f"{SOURCE}, Example 2.1",
            f"eigenvalue {j + 1} of an iteration",
            worked_out(eigenvalue, __name__),
            rate * rho ** (2 * j),
            1e-3,
        )
        for j, eigenvalue in enumerate(np.sort(np.linalg.eigvals(jacobian).real)[::-1])
    ]


def _poisson_pairs(rows: int = 30_000) -> list[Check]:
    """Two log-linear Poisson models; a third of the rows lack x, and a third lack y."""
    rng, checks = np.random.default_rng(2), []
    y = rng.poisson(2.5, rows)
    grid_x, grid_y = (each.ravel() for each in np.meshgrid(np.arange(40), np.arange(40)))
    log_mass = (
        2 * grid_y
        + grid_x
        - 0.3 * grid_x * grid_y
        - special.gammaln(grid_x + 1)
        - special.gammaln(grid_y + 1)
    )
    joint = rng.choice(len(grid_x), rows, p=special.softmax(log_mass))
    designs = {
        "negative dependence": (rng.poisson(np.exp(3 - 0.3 * y)), y, (-0.1, -0.2), 0.05),
        "positive dependence": (rng.poisson(np.exp(-1 + 0.3 * y)), y, (0.2, 0.25), None),
        "compatible": (grid_x[joint], grid_y[joint], (-0.3, -0.3), 0.03),
    }
    for label, (x, y, published, tolerance) in designs.items():
        third = np.arange(rows) % 3
        table = pd.DataFrame({"x": np.where(third == 1, np.nan, x), "y": np.where(third == 2, np.nan, y)})
        sets = impute(table, m=2, iterations=12, seed=1, columns=_COUNTS, defaults={"count": "poisson"})
        for (response, predictor), value in zip((("y", "x"), ("x", "y")), published, strict=True):
            # Plain tables, since the thesis studies exactly the fits that these sets do not suit.
            seen = [pd.DataFrame(dict(each[table[response].notna()])) for each in sets]
            slope = pool(analyse(seen, f"{response} ~ {predictor}", model="poisson")).table.loc[
                predictor, "estimate"
            ]
            quantity = f"{label}: {response} on {predictor}"
            note, interval = ("", None) if tolerance else (_WANDERING, (0, np.inf))
            checks.append(
                Check(f"{SOURCE}, Example 2.3", quantity, value, slope, tolerance, note, interval=interval)
            )
    return checks


def omitted_cause_table(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """Standard normals with corr(y1, y3) = 0.8. A random 30% lose both; the rest lose y1 if y3 > 0."""
    y1, y2, noise = rng.standard_normal((3, rows))
    y3, both = 0.8 * y1 + 0.6 * noise, rng.random(rows) < 0.3
    return pd.DataFrame(
        {"y1": np.where(both | (y3 > 0), np.nan, y1), "y2": y2, "y3": np.where(both, np.nan, y3)}
    )


def _block_counterexample() -> list[Check]:
    table = omitted_cause_table(np.random.default_rng(1), 20_000)

    def mean(**keys: Any) -> float:
        sets = impute(
            table,
            m=5,
            seed=1,
            iterations=20,
            visit_order=["y1", "y3"],
            defaults={"continuous": "normal"},
            **keys,
        )
        return float(np.mean([each["y1"].mean() for each in sets]))

    note = "The thesis claims no bias. Its fit takes E(y1 | y3 < 0) for the 30% who lack both."
    bias = -0.3 * 0.8 * np.sqrt(2 / np.pi)
    return [
        recomputed(f"{SOURCE}, Theorem 3.1", "mean of y1, SRMI", worked_out(0, __name__), mean(), 0.02),
        recomputed(
            f"{SOURCE}, Theorem 3.1",
            "mean of y1, repaired Block SRMI",
            worked_out(0, __name__),
            mean(engine="block_srmi"),
            0.02,
        ),
        recomputed(
            f"{SOURCE}, Theorem 3.1",
            "mean of y1, Block SRMI as printed",
            worked_out(bias, __name__),
            mean(engine="block_srmi", block_fit="printed"),
            0.02,
            note,
        ),
    ]


def _quasi_means() -> list[Check]:
    def mean(mu: float, dispersion: float, corrected: bool) -> float:
        grid, _, log_mass = QuasiCells(np.array([mu]), dispersion, Variance(1), True, corrected).masses(
            np.array([mu])
        )
        return float(special.softmax(log_mass[0]) @ grid[0])

    note = "The printed density lacks the saddlepoint factor, so its mean is not mu."
    source, counts, checks = f"{SOURCE}, section 4.2", np.arange(100), []
    for mu in (0.2, 0.5, 2, 5):
        printed = worked_out(special.softmax(-special.kl_div(counts, mu)) @ counts, __name__)
        checks.append(
            recomputed(
                source, f"mean of the printed draw, mu = {mu}", printed, mean(mu, 1, False), 1e-3, note
            )
        )
        for phi in (1, 2):
            quantity = f"mean of the corrected draw, mu = {mu}, phi = {phi}"
            checks.append(recomputed(source, quantity, worked_out(mu, __name__), mean(mu, phi, True), 1e-4))
    return checks
