"""Zhang (2001), chapter 7: three normal visits of variance 1, 2 and 3, 1000 runs, m = 5."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from imputeflow.api import impute
from imputeflow.errors import DataError
from imputeflow.imputation.sets import ImputedSets
from imputeflow.missingness.normal import fit_em
from imputeflow.pooling.rules import rubin
from imputeflow.qualification.cases.case import Check, from_r, recomputed, worked_out

_VISITS = ["y1", "y2", "y3"]
_TRIAL = {"outcome": _VISITS, "arm": "group", "reference": 0}
# Each covariance, and the order that is fitted to it.
_COVARIANCES = {
    "S1": (np.array([[1, 0.193, 0.0109], [0.193, 2, 0.113], [0.0109, 0.113, 3]]), 1),
    "S2": (np.array([[1, 0.5, 0.9], [0.5, 2, 0.3], [0.9, 0.3, 3]]), 2),
}
_METHODS = ("no imputation", "ante-dependence", "missing information", "predictive model", "augmentation")
# For the means of visits 2 and 3: coverage in %, except for the fraction of missing information.
_PUBLISHED = {
    ("B", "S1"): ((84.9, 84.6), (94.3, 96.6), (0.743, 0.839), (96.6, 95.6), (95.0, 92.6)),
    ("B", "S2"): ((83.1, 78.8), (93.9, 94.9), (0.725, 0.846), (94.4, 95.8), (94.3, 91.9)),
    ("C", "S1"): ((89.4, 82.2), (96.1, 95.3)),
    ("D", "S1"): ((86.4, 90.1), (92.0, 94.3), (0.574, 0.559), (95.7, 96.6), (92.1, 92.5)),
    ("D", "S2"): ((84.2, 91.6), (92.3, 95.9), (0.580, 0.562), (92.4, 95.6), (91.7, 92.9)),
    ("E", "S1"): ((89.9, 88.1), (96.3, 96.1)),
}
_TABLES = {"B": "Tables 7.2.3 to 7.2.6", "C": "7.3", "D": "Tables 7.4.3 to 7.4.6", "E": "7.5"}


def checks() -> list[Check]:
    return [*efficiency_checks(), *coverage_checks(), *gap_checks()]


def efficiency_checks(runs: int = 1000) -> Iterator[Check]:
    """Complete data: the right order estimates a distant covariance far better, and too low an order far worse."""
    rng = np.random.default_rng(1)
    for name, published in {"S1": (0.0919, 0.0046), "S2": (0.128, 0.663)}.items():
        covariance = _COVARIANCES[name][0]
        tables = [
            pd.DataFrame(rng.multivariate_normal(np.zeros(3), covariance, 30), columns=_VISITS)
            for _ in range(runs)
        ]
        for order, target in zip((2, 1), published, strict=True):
            fits = (
                impute(table, engine="ante_dependence", order=order, m=1, seed=1).model for table in tables
            )
            errors = [fit["maximum_likelihood"]["all"]["covariance"][0][2] - covariance[0, 2] for fit in fits]
            quantity = f"{name}, order {order}: MSE of the covariance of visits 1 and 3"
            ours, source = float(np.mean(np.square(errors))), "Zhang (2001), Tables 7.1.1 and 7.1.2"
            if (name, order) == ("S1", 1):
                note = "The thesis's 1000 runs leave an error of 8%. The target is from 200,000 runs of S12 S23 / S22."
                yield Check(
                    source, quantity, target, ours, 0.2 * target, note, from_r("zhang_simulations", "mse")
                )
            else:
                yield Check(source, quantity, target, ours, 0.2 * target)


def _sample(design: str, covariance: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """B and C are monotone, D and E are not; C and E have three groups of 20, with means 0, 2 and 4."""
    grouped = design in "CE"
    group = np.repeat([0, 1, 2], 20) if grouped else np.zeros(30, dtype=int)
    while True:
        y = rng.multivariate_normal(np.zeros(3), covariance, len(group))
        low = y < (-0.5 if grouped else -0.1)
        y += 2 * group[:, None]
        y[low[:, 1] | (low[:, 0] & (design in "BC")), 2] = np.nan
        y[low[:, 0], 1] = np.nan
        if design in "DE":
            y[rng.permutation(len(y))[: len(y) // 3], 0] = np.nan
        # The thesis asks for three complete rows, but a regression on two lags needs four.
        if np.bincount(group, ~np.isnan(y).any(axis=1)).min() >= (3 if grouped else 4):
            return pd.DataFrame(y, columns=_VISITS).assign(group=group).dropna(subset=_VISITS, how="all")


def _impute(table: pd.DataFrame, seed: int, m: int = 5, **keys: Any) -> ImputedSets:
    # With a handful of values a visit could be taken for a category.
    columns = {name: {"type": "continuous"} for name in _VISITS}
    return impute(table, trial=_TRIAL, columns=columns, m=m, seed=seed, **keys)


def _pooled(sets: ImputedSets, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Whether the thesis's large-sample intervals cover, and the missing information, averaged over the groups."""
    y, group = np.tile(table[_VISITS[1:]].to_numpy(), (len(sets), 1, 1)), table["group"].to_numpy()
    for at, name in enumerate(_VISITS[1:]):
        if name in sets.cells:
            y[:, sets.cells[name], at] = sets.fills(name)
    sizes = np.bincount(group)
    means = np.eye(len(sizes))[group].T @ y / sizes[:, None]
    variances = (
        np.sum((y - means[:, group]) ** 2, axis=1, keepdims=True) / (len(group) - len(sizes)) / sizes[:, None]
    )
    errors = means - 2 * np.arange(len(sizes))[:, None]
    pooled = rubin(errors.reshape(len(y), -1), variances.reshape(len(y), -1))
    covered = np.abs(pooled.estimate) <= stdtrit(pooled.df, 0.975) * np.sqrt(pooled.variance)
    return 100 * covered.reshape(-1, 2).mean(axis=0), pooled.fmi.reshape(-1, 2).mean(axis=0)


def _unimputed(means: np.ndarray, variances: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    """The thesis's interval around each group's ML mean, whose standard error sqrt(S_jj / n_j) is too small."""
    counts = table.groupby("group")[_VISITS].count().to_numpy()
    half = stdtrit(counts.sum(axis=0) - 1, 0.975) * np.sqrt(variances / counts)
    return 100 * (np.abs(means - 2 * np.arange(len(counts))[:, None]) <= half).mean(axis=0)[1:]


def _ml_moments(sets: ImputedSets) -> tuple[np.ndarray, np.ndarray]:
    fits = list(sets.model["maximum_likelihood"].values())
    if not fits:
        raise DataError("EM did not converge.")
    return np.array([fit["means"] for fit in fits]), np.diag(fits[0]["covariance"])


def _printed_moments(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Section 5.4 as printed: each group has its own slopes, and the implied covariances are averaged.

    That contradicts a common covariance, so the engine shares the slopes; only design C's table needs this.
    """
    groups = [own[_VISITS].to_numpy() for _, own in table.groupby("group")]
    means, variances = np.zeros((len(groups), 4)), np.zeros((len(groups), 4))
    for visit in range(3):
        squares, count = 0.0, 0
        for at, y in enumerate(groups):
            seen = y[~np.isnan(y[:, visit])]
            x = np.column_stack([np.ones(len(seen)), seen[:, visit - 1] if visit else np.zeros(len(seen))])
            intercept, slope = np.linalg.lstsq(x, seen[:, visit])[0]
            squares, count = (
                squares + np.sum((seen[:, visit] - x @ [intercept, slope]) ** 2),
                count + len(seen),
            )
            means[at, visit + 1], variances[at, visit + 1] = (
                intercept + slope * means[at, visit],
                slope**2 * variances[at, visit],
            )
        variances[:, visit + 1] += squares / count
    return means[:, 1:], variances[:, 1:].mean(axis=0)


def _separate_moments(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """EM in each group, with the covariances averaged.

    Table 7.5.1 follows from this, as section 8.3 does, and not from the common-covariance EM that the thesis
    describes, which covers 92% at both visits.
    """
    fits = [fit_em(own[_VISITS].to_numpy(), 1e-4) for _, own in table.groupby("group")]
    return np.array([fit.mean for fit in fits]), np.mean([np.diag(fit.covariance) for fit in fits], axis=0)


def _one_run(design: str, table: pd.DataFrame, order: int, seed: int) -> list[np.ndarray]:
    method = "augmentation" if design in "BC" else "sequential"
    sets = _impute(table, seed, engine="ante_dependence", order=order, method=method)
    if design in "CE":
        moments = _printed_moments(table) if design == "C" else _separate_moments(table)
    elif design == "D" and order < 2:
        # Without a monotone pattern the thesis's unimputed estimates come from the unstructured EM fit.
        moments = _ml_moments(_impute(table, seed, 1, engine="ante_dependence", method=method))
    else:
        moments = _ml_moments(sets)
    found = [_unimputed(*moments, table), *_pooled(sets, table)]
    if design in "CE":
        return found[:2]
    others = (_impute(table, seed, engine=engine) for engine in ("predictive_model", "joint_normal"))
    return [*found, *(_pooled(each, table)[0] for each in others)]


def coverage_checks(runs: int = 1000) -> Iterator[Check]:
    """A sample that an engine refuses, because its covariance is singular, is replaced and counted."""
    for number, ((design, name), published) in enumerate(_PUBLISHED.items()):
        rng, (covariance, order) = np.random.default_rng([7, number]), _COVARIANCES[name]
        results, refused = list[list[np.ndarray]](), 0
        while len(results) < runs:
            try:
                results.append(_one_run(design, _sample(design, covariance, rng), order, len(results)))
            except DataError:
                refused += 1
        note = f"Samples that were refused and replaced: {refused}." if refused else ""
        for method, targets, means in zip(_METHODS, published, np.mean(results, axis=0), strict=False):
            for visit, target, ours in zip((2, 3), targets, means, strict=True):
                quantity = f"design {design}, {name}, mean of visit {visit}: {method}"
                tolerance = 0.03 if method == "missing information" else 4
                # Design C's unimputed interval is computed here alone.
                of_input = (design, method) == ("C", "no imputation")
                source = f"Zhang (2001), {_TABLES[design]}"
                yield Check(source, quantity, target, float(ours), tolerance, note, of_input=of_input)


def gap_checks(runs: int = 400) -> Iterator[Check]:
    """Visits correlate 0.8, and visit 2 goes missing more often where visit 3 is high: MAR, but not monotone."""
    rng, covered = np.random.default_rng(2), defaultdict(list)
    covariance = 0.8 ** np.abs(np.subtract.outer(range(3), range(3)))
    for run in range(runs):
        y = rng.multivariate_normal(np.zeros(3), covariance, 200)
        y[(y[:, 2] > 0) & (rng.random(200) < 0.6), 1] = np.nan
        table = pd.DataFrame(y, columns=_VISITS).assign(group=0)
        for method in ("sequential", "augmentation"):
            covered[method].append(
                _pooled(_impute(table, run, engine="ante_dependence", order=1, method=method), table)[0][0]
            )
    source = "Zhang (2001), chapter 6, on strongly correlated visits"
    ours = {method: float(np.mean(each)) for method, each in covered.items()}
    yield recomputed(
        source, "augmentation: coverage of visit 2", worked_out(95, __name__), ours["augmentation"], 3
    )
    note = "The sequential method ignores later visits, so it is not proper, and covers less than 95%."
    expected = from_r("zhang_simulations", "sequential coverage")
    yield recomputed(source, "sequential: coverage of visit 2", expected, ours["sequential"], 4, note)
