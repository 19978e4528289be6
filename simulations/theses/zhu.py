"""Zhu (2016): chained imputation under models that have no joint distribution."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from imputeflow.analysis.pool import pool
from imputeflow.api import analyse, impute
from imputeflow.qualification.cases.case import Check
from imputeflow.qualification.cases.zhu import SOURCE
from simulations.theses import zhu_counts


def checks() -> list[Check]:
    return [
        *_normal_and_logistic(),
        *_gamma_distances(),
        *zhu_counts.missing_shares(),
        *zhu_counts.explosions(),
        *zhu_counts.biases(),
    ]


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
