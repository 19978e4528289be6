"""A user's own Python function as the analysis. It comes from Python alone: a plan file names no code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.analysis.model import AnalysisModel, Comparators, Request
from imputeflow.endpoint import Endpoint
from imputeflow.errors import AnalysisError, PlanError
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.table import Table
from imputeflow.plan.function import PythonFunction
from imputeflow.pooling.fit import Fit
from imputeflow.section import Key, Section

_FIELDS = ("estimate", "std_error", "df")


class Function(AnalysisModel):
    class Options(Section):
        function: PythonFunction | None = None

    columns = ()

    @classmethod
    def check_plan(cls, options: Any, endpoint: Endpoint, formula: str | None, key: Key) -> None:
        if options.function is None or formula:
            raise PlanError("Give the function itself, from Python, and no formula.", key)

    def __init__(self, request: Request, options: Options) -> None:
        self.check_plan(options, request.endpoint, request.formula, request.key)
        assert options.function
        self.function = options.function
        self.text = f"the function {self.function.name}"

    def fit(self, table: Table) -> Fit:
        if self.function.call is None:
            raise AnalysisError(
                "A function runs only in the process that was given it. Call this step there."
            )
        frame = table.frame()[table.selected]
        return as_fit(self.function.call(frame), len(frame))

    def comparators(self, observed: Table, sets: ImputedSets) -> Comparators:
        """Which columns the function reads is unknown, and so are its complete cases."""
        return {}


def as_fit(result: Any, n: int = 0) -> Fit:
    """A statsmodels result, {term: (estimate, std_error[, df])}, or a frame with those columns."""
    if isinstance(result, Fit):
        return result
    if hasattr(result, "cov_params") and np.ndim(getattr(result, "params", 0)) == 1:
        return _from_statsmodels(result, n)
    by_term = result.to_dict("index") if isinstance(result, pd.DataFrame) else result
    try:
        numbers = np.array([_numbers(each) for each in by_term.values()], dtype=float).reshape(
            len(by_term), 3
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        numbers = np.empty((0, 3))
    if not len(numbers) or (numbers[:, 1] < 0).any() or not (numbers[:, 2] > 0).all():
        raise AnalysisError(
            "An analysis must give a statsmodels result of one equation, or {term: (estimate, std_error, df)} with "
            "std_error >= 0 and df > 0. The df may be left out."
        )
    covariance = np.full((len(numbers), len(numbers)), np.nan)
    np.fill_diagonal(covariance, numbers[:, 1] ** 2)
    return Fit(tuple(map(str, by_term)), numbers[:, 0], covariance, numbers[:, 2], n)


def _from_statsmodels(result: Any, n: int) -> Fit:
    estimates = pd.Series(result.params)
    names = getattr(getattr(result, "model", None), "exog_names", None) or ()
    if isinstance(result.params, np.ndarray) and len(names) == len(estimates):
        estimates.index = pd.Index(names)
    # With clustered errors, statsmodels keeps the df that they rest on beside the residual df.
    df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", np.inf)
    return Fit(
        tuple(map(str, estimates.index)),
        estimates.to_numpy(dtype=float),
        np.asarray(result.cov_params(), dtype=float),
        np.full(len(estimates), float(df)),
        int(getattr(result, "nobs", n)),
        nuisance=("Intercept",),
    )


def _numbers(given: Any) -> tuple[Any, ...]:
    if isinstance(given, Mapping):
        return tuple({"df": np.inf, **given}[name] for name in _FIELDS)
    return (*given, np.inf) if len(given) == 2 else tuple(given)
