"""Compiles the imputation's kernels now, by drawing one set with each, and not in the first analysis."""

import numpy as np
import pandas as pd

from imputeflow.data.infer import describe_frame
from imputeflow.imputation.imputer import prepare
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import ImputationPlan


def made_up_table() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 2)), columns=["a", "b"]).mask(np.eye(60, 2) > 0)
    return table.assign(time=rng.exponential(size=60), event=rng.integers(0, 2, 60), arm=["A", "B"] * 30)


def compile_imputation() -> None:
    table = describe_frame(made_up_table())
    for analysis in (
        AnalysisPlan(formula="a ~ b"),
        AnalysisPlan(model="cox", formula="Surv(time, event) ~ b"),
    ):
        prepare(table, ImputationPlan.model_validate({"compiled": True}), {"main": analysis}).draw([0])
    prepare(table, ImputationPlan.model_validate({"compiled": True, "methods": {"a": "skew_t"}})).draw([0])
