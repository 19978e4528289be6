"""The likelihood ratios that the D3 test combines."""

from collections.abc import Iterator, Sequence

import numpy as np

from imputeflow.analysis.fits import Fits
from imputeflow.analysis.model import AnalysisModel
from imputeflow.analysis.nested import NestedModel
from imputeflow.errors import PlanError
from imputeflow.numerics.design import INTERCEPT, Design, Matrix
from imputeflow.section import Key


def require_likelihood(model: AnalysisModel | None, key: Key = ()) -> NestedModel:
    if not isinstance(model, NestedModel) or model.robust or getattr(model.options, "firth", False):
        raise PlanError(
            "D3 needs a plain likelihood: a linear, logistic, Poisson, negative binomial, multinomial, "
            "ordinal or Cox model, without robust errors or a penalty. Use D1.",
            key,
        )
    return model


def likelihood_ratios(fits: Fits, terms: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """2 (full - reduced) in each set: at the set's own estimates, and at their means over the sets."""
    model = require_likelihood(fits.analysis.model)

    def pairs() -> Iterator[tuple[Design, Matrix, Matrix]]:
        for table in fits.analysis.tables(fits.sets):
            design = model.design(table)
            full, dropped = design.matrices["fixed"], model.design_columns(design, terms)
            covered = {term for name in dropped for term in fits[0].groups.get(name, (name,))}
            if not covered >= set(terms) or (INTERCEPT in dropped and model.absorbs_intercept):
                raise PlanError("D3 compares two models, so its terms must be predictors. Use D1.")
            yield design, full, full.without(dropped)

    def ratio(design: Design, full: Matrix, reduced: Matrix, parameters: Sequence[np.ndarray]) -> float:
        larger, smaller = parameters
        return 2 * (
            model.log_likelihood(design, full, larger) - model.log_likelihood(design, reduced, smaller)
        )

    own, at_own = [], []
    for design, full, reduced in pairs():
        own.append((model.parameters(design, full), model.parameters(design, reduced)))
        at_own.append(ratio(design, full, reduced, own[-1]))
    pooled = [np.mean(each, axis=0) for each in zip(*own, strict=True)]
    return np.array(at_own), np.array([ratio(*pair, pooled) for pair in pairs()])
