"""Zhu (2016): the convergence of chained imputation, Block SRMI and quasi-likelihood draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from imputeflow.analysis.pool import pool
from imputeflow.api import analyse, impute
from imputeflow.imputation.conditional.quasi import QuasiCells
from imputeflow.imputation.conditional.quasi_likelihood import Variance
from imputeflow.imputation.srmi.sequence import convergence_rate
from imputeflow.qualification.cases import zhu_counts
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
        *zhu_counts.missing_shares(),
    ]


def full() -> list[Check]:
    return [*_normal_and_logistic(), *_gamma_distances(), *zhu_counts.explosions(), *zhu_counts.biases()]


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


def _halves(
    rng: np.random.Generator, x: np.ndarray, y: np.ndarray, sees_x: np.ndarray, sees_y: np.ndarray
) -> pd.DataFrame:
    """In one half of the rows x is seen with these log odds, in the other half y."""
    first, chance = np.arange(len(x)) % 2 == 0, rng.random(len(x))
    lacks_x, lacks_y = first & (chance > special.expit(sees_x)), ~first & (chance > special.expit(sees_y))
    return pd.DataFrame({"x": np.where(lacks_x, np.nan, x), "y": np.where(lacks_y, np.nan, y)})


def _normal_and_logistic(runs: int = 100, rows: int = 1000) -> list[Check]:
    rng, found = np.random.default_rng(3), []
    for run in range(runs):
        x = (rng.random(rows) < 0.7) * 1.0
        y = rng.normal(1 - 2 * x)
        table = _halves(rng, x, y, 0.45 * y - 2, 0.5 * x + 0.3)
        sets = impute(table, m=2, iterations=20, seed=run, methods={"y": "normal"})
        with_y, with_x = ([each[table[name].notna()] for each in sets] for name in "yx")
        line = pool(analyse(with_y, "y ~ x")).table["estimate"].to_numpy()
        logit = pool(analyse(with_x, "x ~ y", model="logistic")).table["estimate"].to_numpy()
        sd = np.mean([(each["y"] - line[0] - line[1] * each["x"]).std(ddof=2) for each in with_y])
        found.append([*line, sd, *logit, line[1] / sd**2 - logit[1]])
    published = {
        "y's intercept": 1.01,
        "y's slope": -2.0,
        "y's SD": 1.0,
        "x's intercept": 0.88,
        "x's slope": -2.04,
        "compatibility gap": 0.03,
    }
    return [
        Check(f"{SOURCE}, chapter 2", f"normal with logistic: {name}", value, ours, 0.07)
        for (name, value), ours in zip(published.items(), np.mean(found, axis=0), strict=True)
    ]


def _gamma_distances(runs: int = 5, rows: int = 10_000) -> list[Check]:
    """The largest gap between the joint CDFs after imputation and before deletion, on a grid of quantiles."""
    cube_root = {"continuous": {"name": "normal", "transform": 1 / 3}}
    linear_gamma = {"name": "quasi", "variance": "mu_squared", "link": "identity"}
    sequences: dict[str, tuple[float, Mapping[str, Any]]] = {
        "1, cube roots": (0.0288, {"defaults": cube_root}),
        "2, with 1/y": (0.0257, {"defaults": cube_root, "predictors": {"x": ["y", "I(1 / y)"]}}),
        "3, both gamma": (0.0188, {"defaults": {"continuous": linear_gamma}}),
        "4, inverse gamma": (
            0.0155,
            {
                "methods": {
                    "x": {"name": "quasi", "variance": "mu_squared", "link": "inverse"},
                    "y": linear_gamma,
                },
                "predictors": {"y": ["I(1 / x)"]},
            },
        ),
    }
    rng, distances = np.random.default_rng(4), []
    for run in range(runs):
        x = 3 / rng.gamma(3, size=rows)
        y = rng.gamma(5, x / 4)
        table, row = _halves(rng, x, y, 1 + 0.4 * y, 0.5 + 0.2 * x), {}
        edges = [np.r_[-np.inf, np.quantile(each, np.arange(1, 200) / 200), np.inf] for each in (x, y)]
        before = np.histogram2d(x, y, edges)[0]
        for label, (_, keys) in sequences.items():
            # The fourth sequence models 1/x, which is gamma with a mean that is the inverse of a line in y.
            power = -1 if "inverse" in label else 1
            sets = impute(table.assign(x=table["x"] ** power), m=5, seed=run, **keys)
            after = np.mean(
                [np.histogram2d(each["x"] ** power, each["y"], edges)[0] for each in sets], axis=0
            )
            row[label] = np.abs((after - before).cumsum(axis=0).cumsum(axis=1)).max() / rows
        distances.append(row)
    note = "The printed distance serves as an upper bound."
    return [
        Check(
            f"{SOURCE}, Example 2.4",
            f"distance, sequence {label}",
            bound,
            ours,
            None,
            note,
            interval=(0, bound),
        )
        for (label, (bound, _)), ours in zip(sequences.items(), pd.DataFrame(distances).mean(), strict=True)
    ]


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
