"""`impute`, `analyse` and the tables beside them, which start nothing and record nothing."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from imputeflow.analysis import fits
from imputeflow.analysis.redrawing import sets_for
from imputeflow.analysis.suitability import warn_of
from imputeflow.analysis.table_one import TableOne
from imputeflow.data.dataset import Dataset
from imputeflow.data.infer import declared_dataset
from imputeflow.data.questions import require_answers
from imputeflow.data.read import describe_for
from imputeflow.data.stacked import unstacked
from imputeflow.endpoint import no_sensitivity_analysis, parse_endpoint
from imputeflow.errors import DataError, PlanError
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.imputer import prepare
from imputeflow.imputation.sets import ImputedSets
from imputeflow.imputation.workers import draw_sets
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.function import as_analysis
from imputeflow.plan.schema import Plan
from imputeflow.plan.table_one import TableOnePlan
from imputeflow.progress import counted
from imputeflow.section import parse_section
from imputeflow.study.analyses import check_analyses
from imputeflow.study.steps import Study, check_m, check_plan

Estimator = Callable[[pd.DataFrame], Any]


def _given(**keys: object) -> dict[str, object]:
    return {name: value for name, value in keys.items() if value is not None}


def impute(
    table: pd.DataFrame,
    *,
    id: str | None = None,
    columns: Mapping[str, Any] | None = None,
    trial: Mapping[str, Any] | None = None,
    analyses: Mapping[str, Any] | None = None,
    workers: int | None = None,
    engine: str | None = None,
    m: int | Literal["auto"] | None = None,
    seed: int | None = None,
    exclude: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    iterations: int | None = None,
    methods: Mapping[str, Any] | Literal["auto"] | None = None,
    defaults: Mapping[str, Any] | None = None,
    predictors: Mapping[str, str | Sequence[str]] | None = None,
    **options: Any,
) -> ImputedSets:
    """Impute a table m times. It is left unchanged.

    From `engine` on, the keywords are the plan's `imputation` keys, and None is a key left out; `options` are the
    others, and the engine's own. `id` and `columns` are `data` keys; `trial` and `analyses` are sections.
    Naming the analyses lets the imputation serve them, and makes m "auto" unless it is given. Without `workers`,
    a long job uses all cores.
    """
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"impute takes a DataFrame, not a {type(table).__name__}. Read a file with read_table."
        )
    imputation = _given(engine=engine, m=m, seed=seed, exclude=exclude, by=by, iterations=iterations)
    imputation |= _given(methods=methods, defaults=defaults, predictors=predictors)
    data = {"path": "table", "id": id, "columns": {} if columns is None else columns}
    plan = parse_section(
        Plan,
        {
            "data": data,
            "trial": trial,
            "imputation": imputation | options,
            "analyses": {} if analyses is None else analyses,
        },
    )
    return impute_plan(describe_for(table, plan.data, plan.endpoint), plan, workers)


def impute_plan(dataset: Dataset, plan: Plan, workers: int | None) -> ImputedSets:
    """The plan's sets, in memory."""
    if plan.estimands:
        raise PlanError("Each estimand has its own sets. Run this plan with `run`.", ("estimands",))
    check_m(plan)
    require_answers((dataset, plan))
    imputer = prepare(dataset, plan.imputation, plan.analyses, plan.endpoint)
    study, is_auto = Study(plan), plan.imputation.m == "auto"
    if is_auto:
        check_plan(plan)
        check_analyses(dataset, plan)
    draws: list[Draw] = []
    for m in study.rounds():
        draws += counted("Impute", draw_sets(imputer, range(len(draws), m), workers), m - len(draws))
        study.use_sets(replace(imputer.sets(draws), workers=workers))
        if is_auto:
            study.run("in each round")
    if study.events:
        study.sets.events.extend(study.events)
    return study.sets


def ante_dependence_orders(table: pd.DataFrame, **keys: Any) -> pd.DataFrame:
    """Compare the orders of ante-dependence, each fitted by maximum likelihood (Zhang 2001, table 8.2.1).

    Parameters
    ----------
    table
        Repeated measures, with their missing values.
    **keys
        Those of `impute` that describe them: `trial`, or else `sequence`; and `id`, `columns`, `exclude` and `arms`.

    Returns
    -------
    DataFrame
        By order: `deviance`, `parameters`, `aic` and `bic`. `chi_square`, `df` and `p_value` are Kenward's (1987)
        likelihood-ratio test of the order below against this one. `p_against_highest` tests this one against the
        highest that the data support.

    Examples
    --------
    >>> import imputeflow as imf, numpy as np, pandas as pd
    >>> walks = np.random.default_rng(0).normal(size=(200, 4)).cumsum(axis=1)
    >>> int(imf.ante_dependence_orders(pd.DataFrame(walks, columns=[*"abcd"]))["bic"].idxmin())
    1
    """
    from imputeflow.imputation.joint.order import orders_frame

    for name in ("engine", "order", "by"):
        if name in keys:
            raise PlanError("Every order is fitted, to all the rows. Remove this key.", (name,))
    sets = impute(
        table, **{"m": 1, "seed": 0, "iterations": 1, **keys}, engine="ante_dependence", order="aic"
    )
    return orders_frame(sets.model["order_table"])


class Fits(fits.Fits):
    """One fit for each imputed set. Pass them to `pool`."""

    def sensitivity(
        self,
        *,
        deltas: Mapping[Any, float | Sequence[float]] | None = None,
        visits: Mapping[Any, float] | Sequence[Any] | None = None,
        assumptions: str | Sequence[str] | None = None,
        terms: str | Sequence[str] | None = None,
        alpha: float | None = None,
        responders: Literal["exhaustive"] | None = None,
        multipliers: Mapping[Any, float | Sequence[float]] | None = None,
        reasons: Mapping[Any, float] | Sequence[Any] | None = None,
        **keys: Any,
    ) -> Any:
        """A trial's tipping points and other assumptions. It takes the keys of the plan's `sensitivity`."""
        keys |= _given(deltas=deltas, visits=visits, assumptions=assumptions, terms=terms, alpha=alpha)
        keys |= _given(responders=responders, multipliers=multipliers, reasons=reasons)
        if not isinstance(self.sets, ImputedSets):
            raise no_sensitivity_analysis()
        return self.sets.endpoint.sensitivity(self.sets, self.analysis, keys)


def table_one(
    sets: Iterable[pd.DataFrame] | pd.DataFrame | str | os.PathLike[str],
    columns: str | Sequence[str],
    *,
    by: str | None = None,
    where: str | None = None,
    weights: str | None = None,
    survey: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Describe the sample, as a paper's Table 1 does.

    Parameters
    ----------
    sets
        What `impute` returned, which gives the `observed` and the `imputed` rows. Completed DataFrames, or a table of
        stacked sets, give the imputed rows alone; and one DataFrame the observed rows.
    columns
        Those to summarise. A binary, nominal or ordinal column gets a row for each level.
    by
        A column whose levels are the groups, after `All`.
    where
        A condition that chooses the rows.
    weights, survey
        Sampling weights, or a design as an analysis takes it.

    Returns
    -------
    DataFrame
        `variable`, `level`, `group` and `data` name each row. `n`, `missing` and `count` are unweighted; `mean`, `sd`,
        `q1`, `median`, `q3` and `share` are weighted. `smd` is the standardised difference from the first group. An
        imputed figure is the mean of those of the completed sets.

    Examples
    --------
    >>> import imputeflow as imf, pandas as pd
    >>> table = pd.DataFrame({"age": [50, 60, None, 70], "smokes": ["no", "no", "yes", "yes"]})
    >>> imf.table_one(table, "age", by="smokes")[["group", "n", "missing", "mean"]]
      group    n  missing  mean
    0   All  3.0      1.0  60.0
    1    no  2.0      0.0  55.0
    2   yes  1.0      1.0  70.0
    """
    keys = _given(by=by, where=where, weights=weights, survey=survey)
    plan = parse_section(
        TableOnePlan, {"columns": list(columns) if isinstance(columns, pd.Index) else columns} | keys
    )
    given = unstacked(sets)
    if isinstance(given, ImputedSets):
        return TableOne(plan, given.dataset).frame(given, has_observed=True)
    if isinstance(given, pd.DataFrame):
        return TableOne(plan, declared_dataset(given)).frame([], has_observed=True)
    frames = _as_frames(given, AnalysisPlan())
    return TableOne(plan, declared_dataset(frames[0])).frame(frames, has_observed=False)


def _as_frames(given: object, plan: AnalysisPlan) -> list[pd.DataFrame]:
    frames = list(given) if isinstance(given, Iterable) and not isinstance(given, pd.DataFrame) else [given]
    if not frames or not all(isinstance(frame, pd.DataFrame) for frame in frames):
        raise DataError("The sets must be what `impute` returned, or a list of DataFrames.")
    if plan.options.get("imputed") is False and len(frames) > 1:
        raise PlanError(
            "This fits the observed data. Pass that table, or the sets from `impute`.", ("imputed",)
        )
    return frames


def analyse(
    sets: Iterable[pd.DataFrame] | pd.DataFrame | str | os.PathLike[str],
    formula: str | Estimator | None = None,
    model: str | Estimator = "linear",
    *,
    trial: Mapping[str, Any] | None = None,
    where: str | None = None,
    contrasts: Mapping[str, Mapping[str, float]] | None = None,
    confidence: float | None = None,
    **options: Any,
) -> Fits:
    """Fit a model to each set.

    If `impute` was not told of this analysis, its sets are drawn again to suit it, and are then `fits.sets`.

    Parameters
    ----------
    sets
        What `impute` returned, any sequence of completed DataFrames, or a table of stacked sets or its file. A
        trial's analysis that uses no imputed value also takes the observed table.
    formula
        Such as "y ~ x + z". Or a function of one DataFrame, which returns a statsmodels result or
        {term: (estimate, std_error, df)}.
    model
        The model's name, as in a plan.
    trial
        The plan's `trial` section, for DataFrames that `impute` did not make.
    where, contrasts, confidence, **options
        The other keys of an analysis in a plan. The options are the model's own, such as `weights` and `robust`.
    """
    function = formula if callable(formula) else model if callable(model) else None
    if function is not None and (isinstance(formula, str) or model not in (function, "linear")):
        raise PlanError("Give a function alone, or a formula and a model's name.")
    named = as_analysis(function) if function else {"model": model, "formula": formula}
    plan = parse_section(
        AnalysisPlan, named | _given(where=where, contrasts=contrasts, confidence=confidence) | options
    )
    endpoint = parse_endpoint(trial)
    frames: Any = unstacked(sets)
    if not isinstance(frames, ImputedSets):
        frames, plan = endpoint.given_frames(_as_frames(frames, plan), plan)
    if isinstance(frames, ImputedSets):
        endpoint = frames.endpoint if trial is None else endpoint
        dataset, how_imputed = frames.dataset, endpoint.how_imputed(frames)
    else:
        dataset, how_imputed = declared_dataset(frames[0]), None
    analysis = fits.Analysis(plan, dataset, endpoint, (), how_imputed=how_imputed)
    if analysis.is_pooled and not len(frames):
        raise DataError("This analysis needs imputed values. Pass the sets from `impute`.")
    frames, said = sets_for(analysis, frames) if isinstance(frames, ImputedSets) else (frames, ())
    fitted = Fits(**vars(analysis.fit_all(frames, said=said)))
    warn_of([event for event in fitted.set_events if event not in said])
    return fitted
