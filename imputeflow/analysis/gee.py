"""Generalised estimating equations (Liang and Zeger 1986), solved by statsmodels."""

import warnings
from typing import Any, Literal

import numpy as np

from imputeflow.analysis.glm import Logistic, Poisson
from imputeflow.analysis.margins import MarginPlan
from imputeflow.analysis.model import Request, SecondFitInput
from imputeflow.analysis.predictors import LinearPredictor, Predictor
from imputeflow.analysis.regression import FormulaModel
from imputeflow.autologging import without_autologging
from imputeflow.errors import AnalysisError, DataError, PlanError, name_rows
from imputeflow.numerics import scaled
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.solve import Basis
from imputeflow.plan.formula import Factor
from imputeflow.pooling.fit import Fit
from imputeflow.section import Section


class GeeOptions(Section):
    cluster: str
    family: Literal["gaussian", "binomial", "poisson"] = "gaussian"
    correlation: Literal["independence", "exchangeable", "ar1"] = "exchangeable"
    time: str | None = None
    weights: str | None = None
    margins: dict[str, MarginPlan] = {}


class Gee(FormulaModel):
    """Sandwich errors, on one df fewer than there are clusters."""

    Options = GeeOptions
    title = "generalised estimating equations"
    clustering = "`cluster: {}` alone"
    cluster: Factor
    has_margins = True

    def __init__(self, request: Request, options: GeeOptions) -> None:
        if options.family != "gaussian":
            like = Logistic if options.family == "binomial" else Poisson
            self.ratio, self.link = like.ratio, like.link
        super().__init__(request, options)
        self.text += f" ({options.family} family, {options.correlation} working correlation)"
        self.time = self.option_column(request, "time", categorical=True)
        if (self.time is None) == (options.correlation == "ar1"):
            raise PlanError(
                "`correlation: ar1` and `time` go together. Give both or neither.", (*self.key, "time")
            )
        if self.time is not None:
            self.require_order(request, self.time, "time")
            self.others.append(self.time)

    def second_fit_input(self, design: Design) -> SecondFitInput | None:
        """statsmodels estimates an autoregression, and takes weights, in other ways."""
        options = self.options
        if self.weights or options.correlation == "ar1":
            return None
        more = {
            "groups": design.values[self.cluster],
            "is_exchangeable": options.correlation == "exchangeable",
        }
        return self.twin_of(design, "gee", offset=self.offset(design), family=options.family, **more)

    def outcome(self, design: Design) -> np.ndarray:
        if self.options.family == "binomial":
            return self.indicator(design, self.response[0])
        y = self.numbers(design, self.response[0])
        if self.options.family == "poisson" and (y < 0).any():
            raise DataError(
                f"'{self.response[0].name}' is negative in {name_rows(design.rows[y < 0])}. Declare it as "
                "`type: count`, or choose another family."
            )
        return y

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        return self.fit_with_predictor(design)[0]

    def fit_with_predictor(self, design: Design) -> tuple[Fit, Predictor]:
        from statsmodels.genmod import cov_struct, families
        from statsmodels.genmod.generalized_estimating_equations import GEE

        x = design.matrices["fixed"]
        y, weights, clusters = self.outcome(design), self.row_weights(design), design.values[self.cluster]
        offset = np.zeros(len(y)) + self.offset(design)
        z, back = Basis(x.values, x.names).standardised()
        df, scale = self.variance.df(design, np.inf), 1.0
        if self.options.family == "gaussian":
            # statsmodels' convergence test depends on the units of the response.
            scale = float(np.std(y - offset)) or 1.0
            y, offset = (y - offset) / scale, np.zeros(len(y))
            start = y @ z / len(y)
        else:
            # The independence fit finds separation, and is the start.
            family = scaled.logistic if self.options.family == "binomial" else scaled.poisson
            start = family(x, y, np.ones(len(y)) if weights is None else weights, offset).maximise()[0]
        structure = {
            "independence": cov_struct.Independence,
            "exchangeable": cov_struct.Exchangeable,
            "ar1": lambda: cov_struct.Autoregressive(grid=True),
        }[self.options.correlation]()
        order = self._time_order(design)
        with warnings.catch_warnings(), np.errstate(all="ignore"), without_autologging():
            warnings.simplefilter("ignore")
            solved = GEE(
                y[order],
                z[order],
                clusters[order],
                family=getattr(families, self.options.family.title())(),
                cov_struct=structure,
                offset=offset[order],
                weights=None if weights is None else weights[order],
            ).fit(start_params=start, ctol=1e-8 * np.sqrt(len(y)), maxiter=200)
        if solved is None or not solved.converged or not np.isfinite(solved.cov_params()).all():
            raise AnalysisError("The estimating equations did not converge. Try `correlation: independence`.")
        # Weights that vary within a cluster make the bread A lopsided. statsmodels gives A^-1 M A^-1, and
        # the sandwich is A^-1 M A^-T.
        covariance = solved.cov_robust @ np.linalg.solve(solved.cov_naive, solved.cov_naive.T)
        fit = self.result(design, scale * back @ solved.params, scale**2 * back @ covariance @ back.T, df)

        def scores() -> np.ndarray:
            return _scores(solved, None if weights is None else weights[order])[np.argsort(order)]

        # This sandwich has no factor G / (G - 1).
        factor = 1 - 1 / len(design.levels[self.cluster])
        return fit, LinearPredictor(fit, scores, scale * back @ solved.cov_naive / solved.scale, factor)

    def _time_order(self, design: Design) -> np.ndarray:
        if self.time is None:
            return np.arange(len(design.rows))
        clusters, time = design.values[self.cluster], design.values[self.time]
        order = np.lexsort((time, clusters))
        uneven = (np.diff(clusters[order]) == 0) & (np.diff(time[order]) != 1)
        if uneven.any():
            raise AnalysisError(
                f"`ar1` needs each cluster's times to follow one another, but '{self.time.name}' skips or "
                f"repeats at {name_rows(design.rows[order[1:][uneven]])}. Use `correlation: exchangeable`."
            )
        return order


def _scores(solved: Any, weights: np.ndarray | None) -> np.ndarray:
    """Each row's share of D' V^-1 W (y - mu), in the order in which statsmodels was given the rows."""
    model, means = solved.model, np.asarray(solved.fittedvalues)
    residuals = (model.endog - means) * (1 if weights is None else weights)
    sds, whitened = np.sqrt(model.family.variance(means)), np.empty(len(means))
    for number, cluster in enumerate(model.group_labels):
        rows = model.group_indices[cluster]
        [whitened[rows]] = model.cov_struct.covariance_matrix_solve(
            means[rows], number, sds[rows], [residuals[rows]]
        )
    return np.asarray(model.exog * (whitened / model.family.link.deriv(means))[:, None])
