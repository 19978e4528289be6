"""Fit one model to every imputed set."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from imputeflow.analysis.fits import Analysis, Fits
from imputeflow.analysis.function import Function
from imputeflow.data.dataset import Dataset
from imputeflow.errors import DataError, PlanError
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.section import Section, parse_section
from imputeflow.plan.trial import TrialPlan

Estimator = Callable[[pd.DataFrame], Any]


def analyse(
    sets: Iterable[pd.DataFrame],
    formula: str | Estimator | None = None,
    model: str | Estimator = "linear",
    *,
    trial: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fits:
    """Fit a model to each set.

    Parameters
    ----------
    sets
        What `impute` returned, or any sequence of completed DataFrames.
    formula
        Such as "y ~ x + z". Or a function of one DataFrame, which returns a statsmodels result or
        {term: (estimate, std_error, df)}.
    model
        The model's name, as in a plan.
    trial
        The plan's `trial` section, for DataFrames that `impute` did not make.
    **options
        The other keys of an analysis in a plan: `where`, `contrasts`, `weights`, `robust` and so on.
    """
    function = formula if callable(formula) else model if callable(model) else None
    if function is not None and (isinstance(formula, str) or model not in (function, "linear")):
        raise PlanError("Give a function alone, or a formula and a model's name.")
    named = {"model": "function"} if function else {"model": model, "formula": formula}
    plan = parse_section(AnalysisPlan, named | options)
    if function:
        plan.parse_options(Section, ())
    trial_plan = None if trial is None else parse_section(TrialPlan, trial, ("trial",))
    if isinstance(sets, ImputedSets):
        frames: Any = sets
        dataset, trial_plan = sets.dataset, trial_plan or sets.trial
    else:
        frames = list(sets) if isinstance(sets, Iterable) and not isinstance(sets, pd.DataFrame) else [sets]
        if not frames or not all(isinstance(frame, pd.DataFrame) for frame in frames):
            raise DataError("The sets must be what `impute` returned, or a list of DataFrames.")
        dataset = Dataset(frames[0], {})
    return Analysis(plan, dataset, trial_plan, model=Function(function) if function else None).fit_all(frames)
