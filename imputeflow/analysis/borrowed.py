"""Models that statsmodels fits: quantile, probit, gamma and zero-inflated regression."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.linalg import block_diag

from imputeflow.analysis.model import Request
from imputeflow.analysis.regression import FormulaModel
from imputeflow.autologging import without_autologging
from imputeflow.errors import AnalysisError, DataError, name_rows
from imputeflow.events import Event
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.solve import Basis
from imputeflow.pooling.fit import Fit, Term
from imputeflow.section import Section

# In log odds. Beyond it, an interval for the share of structural zeros is all of 0 to 1.
_LARGEST_ZERO_ERROR = 30


@contextmanager
def strictly() -> Iterator[None]:
    """statsmodels warns where it has no estimate, and goes on. Here that is an error."""
    from statsmodels.tools import sm_exceptions as raised

    fatal = (raised.ConvergenceWarning, raised.PerfectSeparationWarning, raised.HessianInversionWarning)
    with warnings.catch_warnings(), np.errstate(all="ignore"), without_autologging():
        warnings.simplefilter("ignore")
        for kind in (*fatal, raised.IterationLimitWarning):
            warnings.simplefilter("error", kind)
        try:
            yield
        except (raised.ModelWarning, np.linalg.LinAlgError, ValueError):
            raise AnalysisError(
                "The fit did not converge; the data may be separated. Fit a smaller model."
            ) from None


class Borrowed(FormulaModel):
    """statsmodels gets well-scaled columns. The complete-data df are n - p."""

    Options: ClassVar[type[Section]] = Section
    link: Literal["identity", "logit", "log"] | None = None

    @abstractmethod
    def fitted(self, y: np.ndarray, z: np.ndarray, offset: np.ndarray) -> Any: ...

    def outcome(self, design: Design) -> np.ndarray:
        return self.numbers(design, self.response[0])

    def blocks(self, back: np.ndarray) -> np.ndarray:
        """From statsmodels' leading parameters to the terms."""
        return back

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        (z, back), y = Basis(x.values, x.names).standardised(), self.outcome(design)
        with strictly():
            result = self.fitted(y, z, np.zeros(len(y)) + self.offset(design))
            back = self.blocks(back)
            estimates, covariance = result.params[: len(back)], result.cov_params()[: len(back), : len(back)]
        return self.result(design, back @ estimates, back @ covariance @ back.T, max(len(y) - len(back), 1))


class QuantileOptions(Section):
    quantile: float = Field(default=0.5, gt=0, lt=1)


class Quantile(Borrowed):
    """Koenker and Bassett (1978), with kernel sandwich errors."""

    Options, title, allows, link = QuantileOptions, "quantile regression", (), "identity"

    def __init__(self, request: Request, options: QuantileOptions) -> None:
        super().__init__(request, options)
        self.text += f" at {options.quantile:g}, with kernel standard errors"

    def fitted(self, y: np.ndarray, z: np.ndarray, offset: np.ndarray) -> Any:
        from statsmodels.regression.quantile_regression import QuantReg

        return QuantReg(y, z).fit(self.options.quantile, max_iter=20_000, p_tol=1e-6 * y.std())


class Probit(Borrowed):
    title = "probit regression"

    def outcome(self, design: Design) -> np.ndarray:
        return self.indicator(design, self.response[0])

    def fitted(self, y: np.ndarray, z: np.ndarray, offset: np.ndarray) -> Any:
        from statsmodels.discrete.discrete_model import Probit

        return Probit(y, z, offset=offset).fit(disp=0)


class Gamma(Borrowed):
    title, ratio, link = "gamma regression with a log link", "ratio of means", "log"

    def outcome(self, design: Design) -> np.ndarray:
        if (wrong := (y := super().outcome(design)) <= 0).any():
            raise DataError(
                f"'{self.response[0].name}' is not above 0 in {name_rows(design.rows[wrong])}. "
                "Use a robust Poisson model."
            )
        return y

    def fitted(self, y: np.ndarray, z: np.ndarray, offset: np.ndarray) -> Any:
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM

        return GLM(y, z, families.Gamma(families.links.Log()), offset=offset).fit(tol=1e-12)


class ZeroInflatedOptions(Section):
    family: Literal["poisson", "negative_binomial"] = "poisson"
    zeros: Literal["same", "constant"] = "same"


class ZeroInflated(Borrowed):
    """Lambert (1992). The terms `zero: ...` are the log odds of a structural zero."""

    Options, title, ratio = ZeroInflatedOptions, "zero-inflated regression", "rate ratio"

    def __init__(self, request: Request, options: ZeroInflatedOptions) -> None:
        super().__init__(request, options)
        zeros = "the same terms" if options.zeros == "same" else "a constant"
        self.text += f" ({options.family.replace('_', ' ')} counts, and {zeros} for the structural zeros)"

    def outcome(self, design: Design) -> np.ndarray:
        y = super().outcome(design)
        if (y < 0).any() or (y % 1).any() or y.all():
            raise DataError(
                f"'{self.response[0].name}' must hold counts, some of them 0. Declare it as `type: count`."
            )
        return y

    def terms(self, design: Design) -> list[Term]:
        own = super().terms(design)
        zeros = own if self.options.zeros == "same" else [Term("Intercept")]
        return [
            *(
                replace(each, label=f"zero: {each.label}", role="nuisance", scale="identity", columns=())
                for each in zeros
            ),
            *own,
        ]

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        """With no excess zeros, their log odds run off to minus infinity, and the solver stops anywhere on the way."""
        fit = super().fit_design(design, x)
        rows = x.values if self.options.zeros == "same" else np.ones((1, 1))
        zero_part = fit.covariance[: rows.shape[1], : rows.shape[1]]
        if ((rows @ zero_part) * rows).sum(axis=1).max() < _LARGEST_ZERO_ERROR**2:
            return fit
        message = (
            "The counts have no excess zeros, in all rows or in some, so the terms 'zero: ...' cannot be estimated. "
            "Use `model: poisson` or `negative_binomial`, or `zeros: constant`."
        )
        event = Event("no_excess_zeros", self.response[0].name, message, needs_action=True)
        return replace(fit, events=(*fit.events, event))

    def blocks(self, back: np.ndarray) -> np.ndarray:
        return np.asarray(block_diag(back if self.options.zeros == "same" else 1, back))

    def fitted(self, y: np.ndarray, z: np.ndarray, offset: np.ndarray) -> Any:
        from statsmodels.discrete import count_model

        is_poisson = self.options.family == "poisson"
        kind = count_model.ZeroInflatedPoisson if is_poisson else count_model.ZeroInflatedNegativeBinomialP
        model = kind(y, z, z if self.options.zeros == "same" else None, offset=offset)
        # Its own Hessian leaves out how the two parts depend on each other, which understates the errors.
        model.hessian = lambda params: _numerical_slope(model.score, params)
        return model.fit(method="bfgs", maxiter=1000, gtol=1e-7, disp=0)


def _numerical_slope(score: Any, params: np.ndarray) -> np.ndarray:
    from statsmodels.tools.numdiff import approx_fprime

    slope = approx_fprime(params, score, centered=True)
    return np.asarray((slope + slope.T) / 2)
