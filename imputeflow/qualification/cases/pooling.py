"""Pooling and pooled tests, against R's mice and mitml, and against a closed form."""

import numpy as np

from imputeflow.analysis.pool import pool
from imputeflow.api import analyse
from imputeflow.qualification.cases.case import Check, from_r, recomputed, reference_table, worked_out

_TERM_OF = {"(Intercept)": "Intercept", "age40-59": "age[T.40-59]", "age60-99": "age[T.60-99]", "bmi": "bmi"}
_PART = "nhanes2_completed"


def quick() -> list[Check]:
    return [*_nhanes(), *_nested()]


def _nhanes() -> list[Check]:
    sets = [frame for _, frame in reference_table("nhanes2_completed.csv").groupby("imputation")]
    pooled = pool(analyse(sets, "chl ~ age + bmi"))
    assert pooled.r_squared is not None
    mice, mitml = (
        "R mice 3.15.0, five completed sets of nhanes2",
        "R mitml 0.4-4, five completed sets of nhanes2",
    )
    checks = [
        recomputed(
            mice, f"{term}: {name}", from_r(_PART, "terms", r_term, name), pooled.table.loc[term, name], 1e-6
        )
        for r_term, term in _TERM_OF.items()
        for name in ("estimate", "std_error", "df", "riv", "fmi")
    ]
    checks.append(recomputed(mice, "R-squared", from_r(_PART, "r_squared"), pooled.r_squared.estimate, 1e-6))
    for method in ("D1", "D2", "D3"):
        test = pooled.test("age", method)
        ours = {"F": test.statistic, "df1": test.df1, "df2": test.df2, "p_value": test.p_value}
        checks += [
            recomputed(mitml, f"{method} for age: {name}", from_r(_PART, method, name), ours[name], 1e-6)
            for name in ours
        ]
    return checks


def _nested() -> list[Check]:
    nests = np.array([[1, 1.2], [1.5, 1.3], [0.8, 0.9]])
    row = pool([{"q": (each, 0.2)} for each in nests.ravel()], nests=[1, 1, 2, 2, 3, 3]).table.loc["q"]
    between, within = (
        (1 + 1 / 3) * nests.mean(axis=1).var(ddof=1),
        (1 - 1 / 2) * nests.var(axis=1, ddof=1).mean(),
    )
    total = 0.2**2 + between + within
    df = total**2 / (between**2 / 2 + within**2 / 3)
    source = "Closed form, Shen's (2000) nested rule for three nests of two"
    return [
        recomputed(source, "total variance", worked_out(total, __name__), row["std_error"] ** 2, 1e-6),
        recomputed(source, "df", worked_out(df, __name__), row["df"], 1e-4),
    ]
