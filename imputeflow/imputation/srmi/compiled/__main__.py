"""Compiles the kernels now, as when an image is built, and not in the first analysis."""

import numpy as np
import pandas as pd

from imputeflow.data.infer import describe_frame
from imputeflow.imputation.imputer import prepare
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import ImputationPlan

if __name__ == "__main__":
    values = np.random.default_rng(0).normal(size=(30, 2))
    values[0, 0] = values[1, 1] = np.nan
    table = describe_frame(pd.DataFrame(values, columns=["a", "b"]))
    prepare(table, ImputationPlan(), {"main": AnalysisPlan(formula="a ~ b")}).draw([0])
