"""Logistic, Poisson and negative binomial regression."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from imputeflow.analysis.model import Request, Twin
from imputeflow.analysis.regression import LikelihoodModel, RegressionOptions
from imputeflow.errors import AnalysisError, DataError, PlanError, name_rows
from imputeflow.events import Event
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.solve import Basis, ScaledLikelihood
from imputeflow.pooling.fit import Fit

_LARGEST_COUNT = 10_000_000


class _Canonical(ScaledLikelihood):
    """sum w (y eta - b(eta)), for a family with cumulant function b and its canonical link."""

    def __init__(self, x: Matrix, y: np.ndarray, weights: np.ndarray, offset: Any = 0) -> None:
        self.z, self.back = Basis(x.values, x.names).standardised()
        self.names, self.y, self.weights, self.offset = x.names, y, weights, offset
        self.start = (self.first_guess() - offset) @ self.z / len(y)

    def first_guess(self) -> np.ndarray:
        return np.zeros(len(self.y))

    def cumulants(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """b and its first two derivatives: the mean and the variance."""
        mean = expit(eta)
        return np.logaddexp(0, eta), mean, mean * expit(-eta)

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        eta = self.z @ theta + self.offset
        cumulant, mean, variance = self.cumulants(eta)
        rooted = self.z * np.sqrt(self.weights * variance)[:, None]
        gradient = (self.weights * (self.y - mean)) @ self.z
        return self.weights @ (self.y * eta - cumulant), gradient, rooted.T @ rooted

    def scores(self, theta: np.ndarray) -> np.ndarray:
        mean = self.cumulants(self.z @ theta + self.offset)[1]
        return self.z * (self.weights * (self.y - mean))[:, None]


class LogisticLikelihood(_Canonical):
    """b(eta) = log(1 + exp(eta))."""


class FirthLikelihood(LogisticLikelihood):
    """Adds half the log determinant of the information, which keeps estimates finite (Firth 1993)."""

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, information = super().evaluate(theta)
        curvatures = np.linalg.eigvalsh(information)
        if curvatures[0] <= 1e-14 * curvatures[-1]:
            return -np.inf, gradient, information
        _, mean, variance = self.cumulants(self.z @ theta + self.offset)
        whitened = np.linalg.solve(np.linalg.cholesky(information), self.z.T).T
        spread, tilt = self.weights * variance, 1 - 2 * mean
        leverage = spread * np.sum(whitened**2, axis=1)
        slopes = np.array(
            [(whitened.T @ (whitened * (spread * tilt * each)[:, None])).ravel() for each in self.z.T]
        )
        bend = self.z.T @ (self.z * (leverage * (1 - 6 * variance))[:, None]) - slopes @ slopes.T
        return (
            value + np.log(curvatures).sum() / 2,
            gradient + (leverage * tilt) @ self.z / 2,
            information - bend / 2,
        )

    def information(self, theta: np.ndarray) -> np.ndarray:
        return super().evaluate(theta)[2]


class PoissonLikelihood(_Canonical):
    """b(eta) = exp(eta)."""

    def first_guess(self) -> np.ndarray:
        return np.log((self.y + self.y.mean()) / 2 + 1e-3)

    def cumulants(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean = np.exp(eta)
        return mean, mean, mean


class _NegativeBinomialLikelihood(ScaledLikelihood):
    """Variance mu + a mu^2 (NB2; Cameron and Trivedi 2013, 3.3). The last parameter is log a.

    Each row adds sum_{j<y} log(1 + a j) + y eta - (y + 1/a) log(1 + a mu), which stays accurate as a falls.
    """

    def __init__(self, poisson: PoissonLikelihood, start: np.ndarray) -> None:
        self.poisson, self.start = poisson, start
        self.names, self.back = [*poisson.names, "the dispersion"], block_diag(poisson.back, 1)
        self.counts = poisson.y.astype(np.intp)

    def _rows(self, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        y, a = self.poisson.y, np.exp(theta[-1])
        eta = self.poisson.z @ theta[:-1] + self.poisson.offset
        mean, steps = np.exp(eta), a * np.arange(self.counts.max())
        sums = [
            np.append(0, np.cumsum(terms))[self.counts]
            for terms in (np.log1p(steps), steps / (1 + steps), steps / (1 + steps) ** 2)
        ]
        log_spread, share, damped = np.log1p(a * mean), a * mean / (1 + a * mean), mean / (1 + a * mean)
        value = sums[0] + y * eta - (y + 1 / a) * log_spread
        by_eta = (y - mean) / (1 + a * mean)
        by_a = sums[1] + log_spread / a - y * share - damped
        a_curvature = log_spread / a - damped - damped * share + y * share * (1 - share) - sums[2]
        return value, by_eta, by_a, damped * (1 + a * y) * (1 - share), by_eta * share, a_curvature

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        z = self.poisson.z
        value, by_eta, by_a, eta_eta, eta_a, a_a = (self.poisson.weights * row for row in self._rows(theta))
        information = block_diag(z.T @ (z * eta_eta[:, None]), a_a.sum())
        information[-1, :-1] = information[:-1, -1] = eta_a @ z
        return value.sum(), np.append(by_eta @ z, by_a.sum()), information

    def scores(self, theta: np.ndarray) -> np.ndarray:
        _, by_eta, by_a, *_ = self._rows(theta)
        return np.column_stack([self.poisson.z * by_eta[:, None], by_a]) * self.poisson.weights[:, None]


def _for_counts(poisson: PoissonLikelihood) -> ScaledLikelihood:
    """The Poisson likelihood where the counts are not overdispersed, since the maximum is then at a = 0."""
    theta = poisson.maximise()[0]
    mean = np.exp(poisson.z @ theta + poisson.offset)
    excess = poisson.weights @ ((poisson.y - mean) ** 2 - poisson.y) / (poisson.weights @ mean**2)
    if excess * mean.mean() < 1e-5:
        return poisson
    return _NegativeBinomialLikelihood(poisson, np.append(theta, np.log(excess)))


def fit_negative_binomial(
    poisson: PoissonLikelihood, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, then log a if there is overdispersion; and their covariance. `start` is a like fit's."""

    def fitted(likelihood: ScaledLikelihood) -> tuple[np.ndarray, np.ndarray]:
        theta, inverse = likelihood.maximise()
        return likelihood.back @ theta, likelihood.back @ inverse @ likelihood.back.T

    if start is not None and len(start) == len(poisson.names) + 1:
        with suppress(AnalysisError):
            return fitted(
                _NegativeBinomialLikelihood(
                    poisson, np.append(np.linalg.solve(poisson.back, start[:-1]), start[-1])
                )
            )
    return fitted(_for_counts(poisson))


class LogisticOptions(RegressionOptions):
    firth: bool = False


class Logistic(LikelihoodModel):
    Options = LogisticOptions
    title = "logistic regression"
    ratio, link = "odds ratio", "logit"
    allows = ("offset", "cbind")
    clustering = "`model: mixed` with `family: binomial`; or `cluster: {}`, alone or with `model: gee`"

    def __init__(self, request: Request, options: LogisticOptions) -> None:
        super().__init__(request, options)
        if self.formula.trials and self.margins:
            raise PlanError(
                "Margins average over subjects. Give a row for each, in place of cbind().",
                (*self.key, "margins"),
            )
        if options.firth:
            self.text += ", with Firth's penalty"

    def twin(self, design: Design) -> Twin | None:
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

    def likelihood(self, design: Design, x: Matrix) -> ScaledLikelihood:
        family = FirthLikelihood if self.options.firth else LogisticLikelihood
        return family(x, self.outcome(design), self.weights_or_ones(design), self.offset(design))


class Poisson(LikelihoodModel):
    title = "Poisson regression"
    ratio, link = "rate ratio", "log"
    clustering = "`model: mixed` with `family: poisson`; or `cluster: {}`, alone or with `model: gee`"
    example = "events ~ x + offset(log(years))"

    def twin(self, design: Design) -> Twin | None:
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

    def likelihood(self, design: Design, x: Matrix) -> ScaledLikelihood:
        return self._poisson(design, x)

    def _poisson(self, design: Design, x: Matrix) -> PoissonLikelihood:
        return PoissonLikelihood(x, self.outcome(design), self.weights_or_ones(design), self.offset(design))


class NegativeBinomial(Poisson):
    title = "negative binomial regression"
    # Stands for "no overdispersion" where the log of the dispersion is needed.
    _LEAST_DISPERSION = 1e-10

    def twin(self, design: Design) -> Twin | None:
        if self.weights or isinstance(self.likelihood(design, design.matrices["fixed"]), PoissonLikelihood):
            return None if self.weights else super().twin(design)
        return self.twin_of(design, "negative_binomial", offset=self.offset(design))

    def outcome(self, design: Design) -> np.ndarray:
        counts = self.numbers(design, self.response[0])
        if (wrong := (counts < 0) | (counts != np.rint(counts)) | (counts > _LARGEST_COUNT)).any():
            raise DataError(
                f"'{self.response[0].name}' is not a count from 0 to {_LARGEST_COUNT} in "
                f"{name_rows(design.rows[wrong])}. Declare it as `type: count`, or use a robust Poisson model."
            )
        return counts

    def likelihood(self, design: Design, x: Matrix) -> ScaledLikelihood:
        return _for_counts(self._poisson(design, x))

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        likelihood = self.likelihood(design, x)
        theta, inverse = likelihood.maximise()
        fit = self.summarise(design, likelihood, theta, inverse)
        if len(theta) > len(x.names):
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
        return _NegativeBinomialLikelihood(poisson, theta).evaluate(theta)[0]
