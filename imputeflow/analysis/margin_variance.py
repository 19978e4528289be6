"""A fit's margins as further terms, with their joint covariance."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from imputeflow.analysis.margins import Average
from imputeflow.analysis.predictors import Predictor
from imputeflow.analysis.propensity import Weighting
from imputeflow.analysis.survey import Replicated
from imputeflow.analysis.variance import Robust, Variance
from imputeflow.errors import AnalysisError
from imputeflow.numerics.design import Design
from imputeflow.pooling.fit import Fit, Term


def with_margins(
    fit: Fit,
    terms: Sequence[Term],
    averages: Sequence[Average],
    predictor: Predictor,
    design: Design,
    variance: Variance,
    weighting: Weighting | None,
) -> Fit:
    """Row i's influence on a margin is c_i + g'u_i: its own part, and what it does through the parameters."""
    labels, count = (*fit.terms, *(term.label for term in terms)), len(fit.terms)
    if len(set(labels)) < len(labels):
        raise AnalysisError("A margin has the name of another term. Give it another.")
    gradients = np.vstack([np.eye(count, len(averages[0].gradient)), *(each.gradient for each in averages)])
    parts = np.column_stack([each.parts for each in averages])
    is_model_based = type(variance) is Variance
    if isinstance(variance, Replicated):
        # The replicates will give it.
        covariance = np.full((len(labels), len(labels)), np.nan)
    elif is_model_based and predictor.covariance is not None:
        covariance = gradients @ predictor.covariance @ gradients.T
        covariance[count:, count:] += _covariance_of_parts(parts, predictor.clusters)
    else:
        influences = _influences(predictor, gradients, parts, weighting)
        sandwich = Robust() if is_model_based else variance
        covariance = predictor.factor * sandwich.covariance(design, np.eye(len(labels)), lambda: influences)
        if is_model_based:
            covariance[:count] = covariance[:, :count] = np.nan
    covariance[:count, :count] = fit.covariance
    whole = replace(
        fit,
        terms=labels,
        estimates=np.append(fit.estimates, [each.value for each in averages]),
        covariance=covariance,
        df=np.append(fit.df, np.full(len(terms), fit.df.min())),
        nuisance=(*fit.nuisance, *(term.label for term in terms if term.role != "effect")),
        known_terms={**fit.known_terms, **{term.label: term for term in terms}},
    )
    if fit.contrast_df is None or predictor.clusters is None:
        return whole
    return _with_satterthwaite_df(whole, fit, gradients, predictor.clusters.max())


def _influences(
    predictor: Predictor, gradients: np.ndarray, parts: np.ndarray, weighting: Weighting | None
) -> np.ndarray:
    """Only under `overlap` do the propensities choose the rows that are averaged."""
    influences = predictor.influences(gradients)
    if weighting:
        influences = weighting.corrected(influences)
        parts = weighting.corrected(parts) if weighting.target == "overlap" else parts
    influences[:, -parts.shape[1] :] += parts
    return influences


def _covariance_of_parts(parts: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """Under the model they are unrelated to its errors. Over G clusters they have the factor G / (G - 1)."""
    if clusters is None:
        return parts.T @ parts
    totals = np.column_stack([np.bincount(clusters, column) for column in parts.T])
    return totals.T @ totals * (len(totals) / (len(totals) - 1))


def _with_satterthwaite_df(whole: Fit, fit: Fit, gradients: np.ndarray, df_of_parts: int) -> Fit:
    """(v + c)^2 / (v^2 / df_v + c^2 / df_c), for the variances v through the coefficients and c of the rows' parts."""

    def df_of(weights: np.ndarray, variances: np.ndarray) -> np.ndarray:
        assert fit.contrast_df is not None
        rows = weights @ gradients
        own = np.sum(rows @ fit.covariance * rows, axis=1)
        return variances**2 / (own**2 / fit.contrast_df(rows, own) + (variances - own) ** 2 / df_of_parts)

    margins = slice(len(fit.terms), None)
    df = np.append(fit.df, df_of(np.eye(len(gradients))[margins], whole.variances[margins]))
    return replace(whole, df=df, contrast_df=df_of)
