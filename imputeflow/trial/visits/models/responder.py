"""Responder analysis by logistic regression, with standardised response rates."""

from typing import Any, Literal

import numpy as np
from scipy.special import expit

from imputeflow.analysis.model import Request
from imputeflow.errors import PlanError
from imputeflow.numerics.design import Matrix
from imputeflow.numerics.scaled import logistic
from imputeflow.pooling.fit import Fit
from imputeflow.section import Key
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.model import apart
from imputeflow.trial.visits.models.options import TrialOptions
from imputeflow.trial.visits.models.response import OF_RESPONDERS, ResponseModel, ResponseOptions
from imputeflow.trial.visits.models.subjects import Subjects


class ResponderOptions(TrialOptions, ResponseOptions):
    measure: Literal["odds_ratio", "risk_difference"] = "odds_ratio"
    variance: Literal["model", "robust"] = "model"
    firth: bool = False


class Responder(ResponseModel):
    """Logistic regression on arm and covariates, at the last visit unless `visits` lists others.

    An arm's response rate is the mean of all subjects' predicted chances in that arm, with a delta-method
    variance (Ge et al. 2011) or a robust one. Differences are log odds ratios, or differences of those rates.
    """

    Options = ResponderOptions
    presentation = OF_RESPONDERS
    interaction_note = " That model is logistic, so the test is of equal odds ratios."
    has_normal_limits = True

    @classmethod
    def ratio_of(cls, options: ResponderOptions, trial: TrialPlan) -> str | None:
        return "odds ratio" if options.measure == "odds_ratio" else None

    @classmethod
    def check_options(cls, options: ResponderOptions, trial: TrialPlan, key: Key) -> None:
        super().check_options(options, trial, key)
        if cls.ratio_of(options, trial) and options.variance == "robust":
            raise PlanError(
                "The robust variance is that of the rates. Set `measure: risk_difference`.",
                (*key, "variance"),
            )

    def __init__(self, request: Request, options: ResponderOptions) -> None:
        super().__init__(request, options)
        self.name_terms(self.shown_visits, "probability")
        if self._has_rules:
            self.find_whether_sets_are_needed()
        self.settle(
            "logistic regression of response on arm",
            *self.clauses(),
            "giving the odds ratio"
            if self.ratio
            else "giving the difference of the standardised response rates",
            "with Firth's penalty" if options.firth else "",
            "with the robust variance of Ye et al. (2023)" if options.variance == "robust" else "",
        )

    def fit_subjects(self, subjects: Subjects, cache: dict[object, Any]) -> Fit:
        responses = self.responses(subjects.y).T[-len(self.shown_visits) :]
        estimates, blocks, df, sizes = zip(*(self._fit_visit(subjects, y) for y in responses), strict=True)
        return self.assemble(np.ravel(estimates), apart(blocks), np.repeat(df, len(blocks[0])), max(sizes))

    def _fit_visit(self, subjects: Subjects, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, int, int]:
        rows, arms = ~np.isnan(y), len(subjects.layout.arms)
        x, names = subjects.design(rows)
        likelihood = logistic(Matrix(x, tuple(names), {}), y[rows], np.ones(len(x)), firth=self.options.firth)
        theta, inverse = likelihood.maximise()
        coefficients, size = likelihood.back @ theta, (len(x) - len(names), len(x))
        if subjects.modifier:
            gradient = subjects.comparisons(x, names) @ likelihood.back
            return gradient @ theta, gradient @ inverse @ gradient.T, *size
        chances, slopes = np.empty((arms, len(x))), np.empty((arms, len(names)))
        for arm in range(arms):
            x[:, 1:arms] = np.arange(1, arms) == arm
            chances[arm] = expit(x @ coefficients)
            slopes[arm] = chances[arm] * (1 - chances[arm]) @ x / len(x)
        rates = chances.mean(axis=1)
        estimates = np.append(coefficients[1:arms] if self.ratio else rates[1:] - rates[0], rates)
        if self.options.variance == "robust":
            weights = np.vstack([np.eye(arms)[1:] - np.eye(arms)[0], np.eye(arms)])
            return (
                estimates,
                weights @ _robust(y[rows], chances, subjects.layout.arm[rows]) @ weights.T,
                *size,
            )
        gradient = np.eye(len(names))[1:arms] if self.ratio else slopes[1:] - slopes[0]
        gradient = np.vstack([gradient, slopes]) @ likelihood.back
        return estimates, gradient @ inverse @ gradient.T, *size


def _robust(y: np.ndarray, chances: np.ndarray, arm: np.ndarray) -> np.ndarray:
    """The rates' covariance V / n (Ye et al. 2023), where u_a is the chance in arm a, s_a that arm's share, and

    V_ab = cov_a(y, u_b) + cov_b(y, u_a) - cov(u_a, u_b) + [a = b] (var_a y - 2 cov_a(y, u_a) + var u_a) / s_a.
    """
    overall = np.cov(chances)
    within = np.array([np.cov(y[arm == each], chances[:, arm == each])[0] for each in range(len(chances))])
    variances, crossed = within[:, 0], within[:, 1:]
    own = (variances - 2 * crossed.diagonal() + overall.diagonal()) * len(y) / np.bincount(arm)
    return (crossed + crossed.T - overall + np.diag(own)) / len(y)
