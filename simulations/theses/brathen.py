"""Brathen (2006), chapters 6 and 7: fetal growth, deleted and then imputed under a two-level model."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from imputeflow.analysis.pool import pool
from imputeflow.api import analyse, impute
from imputeflow.qualification.cases.brathen import FORMULA, ONE_DELETION, against_r, compare_methods
from imputeflow.qualification.cases.case import Check

_MODEL_A = "lbw + t + I(t ** 2)"
_MODEL_B = "t + I(t ** 2) + sex + bmi + age + lbw"
_TERMS_ADDED = "The thesis's imputation model lacks these terms. With them the shift vanishes."


def checks() -> Iterator[Check]:
    seeds = iter(range(10**6))

    def imputing(fixed: str) -> Callable[[pd.DataFrame], np.ndarray]:
        def fit(table: pd.DataFrame) -> np.ndarray:
            sets = impute(
                table,
                engine="multilevel",
                m=5,
                seed=next(seeds),
                cluster="woman",
                fixed=fixed,
                random="t",
                iterations=80,
            )
            return np.asarray(pool(analyse(sets, FORMULA, model="mixed")).table[["estimate", "std_error"]]).T

        return fit

    shifts, ratios = compare_methods(
        {
            "model A": ("patterns", imputing(_MODEL_A)),
            "model A with every term": ("patterns", imputing(f"{_MODEL_A} + sex + age + age:t + lbw:t")),
            "model B, MAR": ("MAR", imputing(_MODEL_B)),
            "model B with interactions, MAR": ("MAR", imputing(f"{_MODEL_B} + age:t + bmi:t + lbw:t")),
            "model B, MCAR": ("MCAR", imputing(_MODEL_B)),
        }
    )
    for name, at, published in (
        ("model A", 4, -0.49),
        ("model A", 7, -0.41),
        ("model A with every term", 4, None),
        ("model A with every term", 7, None),
        ("model B, MAR", 1, 2.2),
        ("model B, MAR", 8, -2.4),
        ("model B with interactions, MAR", 1, None),
        ("model B with interactions, MAR", 8, None),
    ):
        place, at_most = ("chapter 7", 0.8) if "MAR" in name else ("chapter 6", 0.4)
        note = _TERMS_ADDED if published is None else ONE_DELETION
        yield against_r(
            "imputation", place, f"{name}: shift of B{at}", published, shifts[name][at], at_most, note
        )
    note = (
        "The pooled SE over the undeleted one. The thesis prints only the range of the inverse, 0.90 to 0.98."
    )
    for at, ours in enumerate(ratios["model A"]):
        yield against_r("imputation", "chapter 6", f"model A: SE ratio of B{at}", None, ours, 0.09, note)
    yield against_r(
        "imputation", "chapter 7", "model B, MCAR: SE ratio of B4", 1.08, ratios["model B, MCAR"][4], 0.108
    )
