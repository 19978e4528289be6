"""Zhang (2001), chapter 8: the PMDD trial."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.analysis.pool import pool
from imputeflow.api import analyse, impute
from imputeflow.imputation.sets import ImputedSets
from imputeflow.qualification.cases.case import Check, from_r, recomputed, reference_table

_VISITS = ["baseline", "cycle1", "cycle2", "cycle3"]
_TRIAL = {"outcome": _VISITS, "baseline_visit": "baseline", "arm": "trt", "reference": "P"}
_EFFECT = {"placebo less active": {"T - P @ average": -1}}
_RECOMPUTED = "Zhang (2001), the PMDD data"
_ML = "zhang_likelihood"
# Table 8.3.2: five estimates and their standard errors; then Table 8.3.3's estimate, SE, df and p.
_POOLED = {
    "proposed method": (
        (6.4541, 1.5086, 9.1071, 11.629, 8.8247),
        (8.5714, 8.8088, 9.1620, 9.5836, 9.2003),
        (7.5047, 9.9906, 130, 0.4539),
    ),
    "MCMC": (
        (3.1923, 10.566, 4.8054, 10.848, 7.5672),
        (9.4487, 9.2746, 9.2848, 9.0939, 8.8805),
        (7.3958, 9.9260, 201, 0.4570),
    ),
    "predictive model": (
        (5.9507, -1.9748, 7.9111, 8.0952, 9.0832),
        (9.3626, 9.5625, 10.605, 9.5657, 9.8795),
        (5.8130, 10.9740, 98, 0.5975),
    ),
}


def quick() -> list[Check]:
    table = reference_table("zhang_pmdd.csv")
    return [
        *(replace(check, of_input=True) for check in _description(table)),
        *_ancova(table),
        *_em(table),
        *_orders(table),
        *_pooling(),
        *_effects(table),
    ]


def _impute(table: pd.DataFrame, m: int = 2, engine: str = "ante_dependence", **keys: Any) -> ImputedSets:
    return impute(table, trial=_TRIAL, m=m, seed=1, engine=engine, **keys)


def _each(source: str, name: str, published: Sequence[float], ours: Any, tolerance: float) -> Iterator[Check]:
    values = ours[np.triu_indices(len(ours))] if np.ndim(ours) == 2 else ours
    for at, (theirs, value) in enumerate(zip(published, values, strict=True), 1):
        yield Check(source, f"{name} [{at}]", theirs, float(value), tolerance)


def _description(table: pd.DataFrame) -> Iterator[Check]:
    source, means = "Zhang (2001), 8.2, available cases", table.groupby("trt")[_VISITS].mean()
    yield from _each(source, "placebo means", (173.98, 81.36, 96.90, 82.96), means.loc["P"], 0.01)
    yield from _each(source, "active means", (181.13, 83.75, 81.26, 87.64), means.loc["T"], 0.01)
    seen, centred = (
        table[_VISITS].notna().to_numpy(float),
        (table[_VISITS] - table[_VISITS].mean()).fillna(0).to_numpy(),
    )
    published = (5849, 1891, 1253, 1541, 3860, 1740, 1074, 3448, 2294, 3815)
    yield from _each(source, "covariance", published, centred.T @ centred / (seen.T @ seen - 1), 1)


def _ancova(table: pd.DataFrame) -> Iterator[Check]:
    row = analyse(_impute(table), model="ancova", contrasts=_EFFECT).complete_case.iloc[-1]
    for name, published in {"estimate": 4.8882, "std_error": 11.0282, "df": 65, "p_value": 0.6591}.items():
        yield Check("Zhang (2001), Table 8.3.1", f"weighted ANCOVA: {name}", published, row[name], 1e-4)


def _em(table: pd.DataFrame) -> Iterator[Check]:
    """The thesis calls its fit the common-covariance EM, but it is EM in each arm, averaged and projected."""
    source, own = (
        "Zhang (2001), 8.3, EM in each arm",
        _impute(table, arms="separate").model["maximum_likelihood"],
    )
    yield from _each(source, "placebo means", (173.98, 84.30, 99.45, 83.57), own["P"]["means"], 0.01)
    yield from _each(source, "active means", (180.74, 82.88, 80.87, 85.26), own["T"]["means"], 0.01)
    covariance = (39 * np.array(own["P"]["covariance"]) + 42 * np.array(own["T"]["covariance"])) / 83
    for i, j in ((0, 2), (1, 3), (0, 3)):
        covariance[i, j] = covariance[i, j - 1] * covariance[j - 1, j] / covariance[j - 1, j - 1]
    published = (5612, 2057, 902, 623, 3846, 1687, 1166, 3275, 2263, 3753)
    yield from _each(source, "covariance of order 1", published, covariance, 1.5)
    common = _impute(table).model["maximum_likelihood"]
    for arm in "PT":
        for visit, ours in zip(_VISITS, common[arm]["means"], strict=True):
            name = f"mean, {arm}, {visit}"
            yield recomputed(_RECOMPUTED, f"common-covariance EM: {name}", from_r(_ML, name), ours, 0.01)


def _orders(table: pd.DataFrame) -> Iterator[Check]:
    source, ignoring = (
        "Zhang (2001), Table 8.2.1",
        _impute(table, arms="ignored").model["maximum_likelihood"]["P"],
    )
    variances = np.diag(ignoring["covariance"])
    deviance = np.nansum(np.log(variances) + (table[_VISITS].to_numpy() - ignoring["means"]) ** 2 / variances)
    yield Check(source, "AIC at order 0, from the projected EM fit", 2436.199, deviance + 16, 1e-3)
    yield Check(
        source, "BIC at order 0, from the projected EM fit", 2455.550, deviance + 8 * np.log(83), 1e-3
    )
    one_group = [row["aic"] for row in _impute(table, arms="ignored", order="aic").model["order_table"]]
    yield recomputed(
        _RECOMPUTED, "AIC at order 0, arms ignored", from_r(_ML, "aic, 1 arms, order 0"), one_group[0], 0.01
    )
    note = "The printed figures imply that the deviance rises from order 2 to 3, which ML fits cannot do."
    for order, published in ((1, 2428.420), (2, 2431.793), (3, 2435.131)):
        expected = from_r(_ML, f"aic, 1 arms, order {order}")
        yield Check(source, f"AIC at order {order}", published, one_group[order], 0.01, note, expected)
    model = _impute(table, order="aic").model
    yield Check(source, "the order chosen", 1, model["order"], 0)
    for name in ("aic", "bic"):
        for order, row in enumerate(model["order_table"]):
            expected = from_r(_ML, f"{name}, 2 arms, order {order}")
            yield recomputed(
                _RECOMPUTED, f"{name.upper()} at order {order}, two arms", expected, row[name], 0.01
            )


def _pooling() -> Iterator[Check]:
    for method, (estimates, errors, published) in _POOLED.items():
        row = pool([{"effect": pair} for pair in zip(estimates, errors, strict=True)]).table.iloc[0]
        for name, value in zip(("estimate", "std_error", "df", "p_value"), published, strict=True):
            yield Check(
                "Zhang (2001), Table 8.3.3",
                f"{method}: {name}",
                value,
                row[name],
                0.5 if name == "df" else 2e-4,
            )
        row = pool([{"effect": (*pair, 80)} for pair in zip(estimates, errors, strict=True)]).table.iloc[0]
        yield recomputed(
            _RECOMPUTED, f"{method}: Barnard-Rubin df", from_r(_ML, f"df, {method}"), row["df"], 0.01
        )


def _effects(table: pd.DataFrame) -> Iterator[Check]:
    """At the thesis's m = 5 the effect has a Monte Carlo SD of 2.8, so the targets come from m = 4000."""
    methods = {
        "sequential, order 1": _impute(table, 1000, order=1, method="sequential"),
        "augmentation, order 1": _impute(table, 1000, order=1),
        "predictive model": _impute(table, 1000, engine="predictive_model"),
        "augmentation in each arm": _impute(table, 1000, arms="separate"),
    }
    for method, sets in methods.items():
        row = pool(analyse(sets, model="ancova", contrasts=_EFFECT)).table.iloc[-1]
        for name, tolerance in (("estimate", 0.7), ("std_error", 0.3)):
            expected = from_r("zhang_effects", f"{method}: {name}")
            yield recomputed(_RECOMPUTED, f"{method}, m = 1000: {name}", expected, row[name], tolerance)
