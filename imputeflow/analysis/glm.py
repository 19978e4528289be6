"""Logistic, Poisson and negative binomial regression."""

from dataclasses import replace
from typing import Any

import numpy as np

from imputeflow.analysis.model import Request, SecondFitInput
from imputeflow.analysis.nested import LikelihoodModel
from imputeflow.analysis.regression import WeightingOptions
from imputeflow.errors import DataError, name_rows
from imputeflow.events import Event
from imputeflow.numerics import scaled
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.likelihoods.counts import Poisson as PoissonFamily
from imputeflow.numerics.scaled import Scaled
from imputeflow.pooling.fit import Fit

_LARGEST_COUNT = 10_000_000


class LogisticOptions(WeightingOptions):
    firth: bool = False


class Logistic(LikelihoodModel):
    Options = LogisticOptions
    title = "logistic regression"
    ratio, link = "odds ratio", "logit"
    allows = ("offset", "cbind")
    has_margins = True
    clustering = "`model: mixed` with `family: binomial`; or `cluster: {}`, alone or with `model: gee`"

    def __init__(self, request: Request, options: LogisticOptions) -> None:
        super().__init__(request, options)
        if options.firth:
            self.text += ", with Firth's penalty"

    def second_fit_input(self, design: Design) -> SecondFitInput | None:
        more = {"offset": self.offset(design), "weights": self.weights_or_ones(design)}
        return None if self.options.firth else self.twin_of(design, "logistic", **more)

    def outcome(self, design: Design) -> np.ndarray:
        if self.formula.trials is None:
            return self.indicator(design, self.response[0])
        shares = self.numbers(design, self.response[0])
        if (wrong := (shares < 0) | (shares > 1)).any():
            raise DataError(
                f"A count of cbind() is below 0 in {name_rows(design.rows[wrong])}. Correct it, or bound it."
            )
        return shares

    def weights_or_ones(self, design: Design) -> np.ndarray:
        trials = self.formula.trials
        return super().weights_or_ones(design) * (
            self.numbers(design, self.factor_of(trials)) if trials else 1
        )

    def information_count(self, design: Design) -> int:
        trials = self.formula.trials
        is_grouped = trials is not None and not self.robust
        return (
            int(self.numbers(design, self.factor_of(trials)).sum())
            if trials and is_grouped
            else len(design.rows)
        )

    def likelihood(self, design: Design, x: Matrix) -> Scaled[Any]:
        weights = self.weights_or_ones(design)
        return scaled.logistic(x, self.outcome(design), weights, self.offset(design), self.options.firth)


class Poisson(LikelihoodModel):
    Options = WeightingOptions
    title = "Poisson regression"
    has_margins = True
    ratio, link = "rate ratio", "log"
    clustering = "`model: mixed` with `family: poisson`; or `cluster: {}`, alone or with `model: gee`"
    example = "events ~ x + offset(log(years))"

    def second_fit_input(self, design: Design) -> SecondFitInput | None:
        return self.twin_of(design, "poisson", offset=self.offset(design), weights=self.row_weights(design))

    def outcome(self, design: Design) -> np.ndarray:
        counts = self.numbers(design, self.response[0])
        wrong = counts < 0 if self.robust else (counts < 0) | (counts != np.rint(counts))
        if wrong.any():
            raise DataError(
                f"'{self.response[0].name}' is not a count in {name_rows(design.rows[wrong])}. Declare it as "
                "`type: count` so that imputed values are whole; for rates that are not whole, set `robust: true`."
            )
        return counts

    def likelihood(self, design: Design, x: Matrix) -> Scaled[Any]:
        return self._poisson(design, x)

    def _poisson(self, design: Design, x: Matrix) -> Scaled[PoissonFamily]:
        return scaled.poisson(x, self.outcome(design), self.weights_or_ones(design), self.offset(design))


class NegativeBinomial(Poisson):
    title = "negative binomial regression"
    # Stands for "no overdispersion" where the log of the dispersion is needed.
    _LEAST_DISPERSION = 1e-10

    def second_fit_input(self, design: Design) -> SecondFitInput | None:
        if self.is_weighted:
            return None
        if isinstance(self.likelihood(design, design.matrices["fixed"]).family, PoissonFamily):
            return super().second_fit_input(design)
        return self.twin_of(design, "negative_binomial", offset=self.offset(design))

    def outcome(self, design: Design) -> np.ndarray:
        counts = self.numbers(design, self.response[0])
        if (wrong := (counts < 0) | (counts != np.rint(counts)) | (counts > _LARGEST_COUNT)).any():
            raise DataError(
                f"'{self.response[0].name}' is not a count from 0 to {_LARGEST_COUNT} in "
                f"{name_rows(design.rows[wrong])}. Declare it as `type: count`, or use a robust Poisson model."
            )
        return counts

    def likelihood(self, design: Design, x: Matrix) -> Scaled[Any]:
        return scaled.with_any_overdispersion(self._poisson(design, x))

    def summarise(
        self, design: Design, likelihood: Scaled[Any], theta: np.ndarray, inverse: np.ndarray
    ) -> Fit:
        fit = super().summarise(design, likelihood, theta, inverse)
        if len(theta) > len(fit.terms):
            return replace(fit, variance_components={"dispersion": float(np.exp(theta[-1]))})
        message = "The counts are not overdispersed, so the negative binomial fit is the Poisson fit."
        event = Event("no_overdispersion", self.response[0].column, message)
        return replace(fit, variance_components={"dispersion": 0.0}, events=(event,))

    def parameters(self, design: Design, x: Matrix) -> np.ndarray:
        found, p = super().parameters(design, x), len(x.names)
        return np.append(found[:p], np.exp(found[p]) if len(found) > p else self._LEAST_DISPERSION)

    def log_likelihood(self, design: Design, x: Matrix, parameters: np.ndarray) -> float:
        poisson = self._poisson(design, x)
        theta = np.append(np.linalg.solve(poisson.back, parameters[:-1]), np.log(parameters[-1]))
        return scaled.negative_binomial(poisson, theta).family.evaluate(theta)
