"""Whole analyses of public data, against R's mice, and Little's test against a separate program."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from imputeflow.analysis.pool import pool
from imputeflow.api import analyse, impute
from imputeflow.missingness.little import little_test
from imputeflow.qualification.cases.case import Check, from_r, recomputed, reference_answers, reference_table

_SETS = 100
_MICE = "R mice 3.15.0"
_PMM = {"defaults": {"continuous": "pmm"}}
_RANDOM = (
    "Both sides are random, so the estimate may differ by 0.25 standard errors and the standard error by 10%."
)


def quick() -> list[Check]:
    air, pbc = reference_table("airquality.csv"), reference_table("pbc.csv")
    little = little_test(air)
    ozone = {"model": "linear", "formula": "Ozone ~ Solar + Wind + Temp"}
    logs, plain = (
        {"model": "cox", "formula": f"Surv(time, death) ~ age + edema + {middle} + ascites"}
        for middle in ("log(bili) + albumin + log(copper)", "bili + albumin + copper")
    )
    keys = {"id": "id", "exclude": ["trt"], "columns": {"stage": {"type": "ordinal"}}}
    return [
        *(
            recomputed(
                "Little's test, airquality", name, from_r("little", name), getattr(little, name), tolerance
            )
            for name, tolerance in (("statistic", 1e-3), ("df", 0), ("p_value", 1e-6))
        ),
        *_against_r(_MICE, "airquality", air, ozone, ozone, **_PMM),
        *_against_r(_MICE, "pbc", pbc, plain, logs, **keys, **_PMM),
        *_against_r(_MICE, "pbc_log_terms", pbc, logs, logs, **keys, **_PMM),
        *_against_r("Compatible draws in R", "pbc_compatible", pbc, logs, logs, **keys),
    ]


def _against_r(
    source: str,
    name: str,
    table: pd.DataFrame,
    imputed_for: dict[str, str],
    analysis: dict[str, str],
    **keys: Any,
) -> Iterator[Check]:
    """An analysis's terms join our imputation models, so `imputed_for` has just those that R was given."""
    sets = impute(table, m=_SETS, seed=1, analyses={"primary": imputed_for}, **keys)
    as_they_stand = [pd.DataFrame(dict(each)) for each in sets]
    pooled = pool(analyse(as_they_stand, analysis["formula"], analysis["model"])).table
    for r_name, theirs in reference_answers()[name]["terms"].items():
        term = {"(Intercept)": "Intercept", "ascites1": "ascites"}.get(r_name, r_name)
        for column, share in (("estimate", 0.25), ("std_error", 0.1)):
            quantity = f"Pooled {column.replace('std_', 'standard ')} of {term}"
            tolerance = share * theirs["std_error"]
            yield recomputed(
                f"{source}, {name}",
                quantity,
                from_r(name, "terms", r_name, column),
                pooled.loc[term, column],
                tolerance,
                _RANDOM,
            )
