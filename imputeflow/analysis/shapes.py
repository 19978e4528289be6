"""The fitted curve of a column that enters a formula through a spline, a power or several terms."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from imputeflow.analysis.fits import Fits
from imputeflow.analysis.further import FittedCurve
from imputeflow.analysis.regression import FormulaModel
from imputeflow.imputation.demands import is_linear
from imputeflow.plan.formula import Factor
from imputeflow.plan.values import as_array
from imputeflow.pooling.inference import wald_columns
from imputeflow.pooling.rules import rubin

_POINTS = 41


def fitted_curves(fits: Fits) -> Iterator[FittedCurve]:
    """f(x) - f(median), from the terms in x alone, by Rubin's rules. It spans the middle 98% of the observed values."""
    analysis, model = fits.analysis, fits.analysis.model
    if not isinstance(model, FormulaModel):
        return
    own: dict[str, list[Factor]] = {}
    for factor, *others in model.formula.terms:
        if not others and len(factor.expression.columns) == 1 and factor.name in fits[0].terms:
            own.setdefault(factor.expression.columns[0], []).append(factor)
    for name, factors in own.items():
        observed = as_array(analysis.dataset.frame[name])
        if (
            len(factors) < 2
            or observed.dtype != float
            or all(is_linear(each.expression.tree) for each in factors)
        ):
            continue
        low, middle, high = np.nanquantile(observed, [0.01, 0.5, 0.99])
        x = np.append(np.linspace(low, high, _POINTS), middle)
        columns = np.column_stack([each.expression.evaluate(pd.DataFrame({name: x})) for each in factors])
        weights, at = columns[:-1] - columns[-1], fits[0].positions([each.name for each in factors])
        estimates = np.array([weights @ fit.estimates[at] for fit in fits])
        variances = np.array(
            [np.sum(weights @ fit.covariance[np.ix_(at, at)] * weights, axis=1) for fit in fits]
        )
        if len(fits) < 2 or not np.isfinite(estimates + variances).all():
            continue
        pooled = rubin(
            estimates, variances.clip(min=1e-300), float(analysis.complete_df(fits[0].df[at].min()))
        )
        band = wald_columns(pooled.estimate, pooled.variance, pooled.df, analysis.plan.confidence)
        interacts = any(
            name in each.expression.columns for term in model.formula.terms if len(term) > 1 for each in term
        )
        figures = {key: band[key].tolist() for key in ("estimate", "ci_low", "ci_high")}
        yield FittedCurve(column=name, reference=middle, interacts=interacts, x=x[:-1].tolist(), **figures)
