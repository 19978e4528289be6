"""statsmodels as the second programmer: one set is fitted again, to the same design matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np

from imputeflow.analysis.borrowed import strictly
from imputeflow.analysis.further import SecondFit
from imputeflow.analysis.model import SecondFitInput
from imputeflow.errors import AnalysisError
from imputeflow.pooling.fit import Fit

# statsmodels' Cox, ordinal and mixed fits take seconds beyond this, and its others beyond ten times as many.
_MOST_ROWS = 20_000
_SLOW = ("cox", "ordinal", "mixed", "gee")


def second_fit(ours: Fit, given: SecondFitInput) -> SecondFit:
    if ours.n > _MOST_ROWS * (1 if given.kind in _SLOW else 10):
        return SecondFit(reason="The table is too large for statsmodels to fit quickly.")
    try:
        with strictly():
            theirs = np.asarray(_FITS[given.kind](**given.arrays))[given.positions or slice(None)]
    except AnalysisError:
        return SecondFit(reason="statsmodels' fit did not converge.")
    same = slice(given.first, given.first + len(theirs))
    gaps = np.abs(theirs - ours.estimates[same]) / np.sqrt(ours.variances[same])
    if not np.isfinite(gaps).all():
        return SecondFit(reason="A term has no standard error to measure the difference by.")
    return SecondFit(largest_difference=gaps.max(), term=ours.terms[same][int(gaps.argmax())])


def _linear(y: np.ndarray, x: np.ndarray, offset: Any = 0, weights: Any = None) -> Any:
    from statsmodels.regression.linear_model import WLS

    return WLS(y - offset, x, 1.0 if weights is None else weights).fit(method="qr").params


def _family(name: str) -> Any:
    from statsmodels.genmod import families

    return getattr(families, name.capitalize())()


def _glm(family: str) -> Callable[..., Any]:
    def fit(y: np.ndarray, x: np.ndarray, offset: Any = 0, weights: Any = None) -> Any:
        from statsmodels.genmod.generalized_linear_model import GLM

        return GLM(y, x, _family(family), offset + 0 * y, var_weights=weights).fit(tol=1e-12).params

    return fit


def _negative_binomial(y: np.ndarray, x: np.ndarray, offset: Any = 0) -> Any:
    from statsmodels.discrete.discrete_model import NegativeBinomial

    scales = np.abs(x).max(axis=0)
    return (
        NegativeBinomial(y, x / scales, offset=offset + 0 * y)
        .fit(disp=0, maxiter=1000, gtol=1e-7)
        .params[:-1]
        / scales
    )


def _cox(
    y: tuple[np.ndarray, np.ndarray], x: np.ndarray, offset: Any = 0, ties: str = "efron", **more: Any
) -> Any:
    from statsmodels.duration.hazard_regression import PHReg

    return (
        PHReg(y[0], x - x.mean(axis=0), y[1], offset=offset + 0 * y[0], ties=ties, **more).fit(disp=0).params
    )


def _multinomial(y: np.ndarray, x: np.ndarray) -> Any:
    from statsmodels.discrete.discrete_model import MNLogit

    return MNLogit(y, x).fit(disp=0).params.T.ravel()


def _ordinal(y: np.ndarray, x: np.ndarray) -> Any:
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    scaled = (x - x.mean(axis=0)) / x.std(axis=0)
    fitted = OrderedModel(y, scaled, distr="logit").fit(method="bfgs", disp=0, gtol=1e-7, skip_hessian=True)
    return fitted.params[: x.shape[1]] / x.std(axis=0)


def _gee(
    y: np.ndarray, x: np.ndarray, offset: Any, groups: np.ndarray, family: str, is_exchangeable: bool
) -> Any:
    from statsmodels.genmod import cov_struct
    from statsmodels.genmod.generalized_estimating_equations import GEE

    structure = cov_struct.Exchangeable() if is_exchangeable else cov_struct.Independence()
    return GEE(y, x, groups, family=_family(family), cov_struct=structure, offset=offset + 0 * y).fit().params


def _mixed(y: np.ndarray, x: np.ndarray, offset: Any, groups: np.ndarray, z: np.ndarray, reml: bool) -> Any:
    from statsmodels.regression.mixed_linear_model import MixedLM

    return MixedLM((y - offset) / y.std(), x, groups, z).fit(reml=reml).fe_params * y.std()


_FITS: dict[str, Callable[..., Any]] = {
    "linear": _linear,
    "logistic": _glm("binomial"),
    "poisson": _glm("poisson"),
    "negative_binomial": _negative_binomial,
    "cox": _cox,
    "multinomial": _multinomial,
    "ordinal": _ordinal,
    "gee": _gee,
    "mixed": _mixed,
}
