"""The analysis of a count of recurrent events."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from pydantic import Field

from imputeflow.analysis.model import Presentation, Request, SecondFitInput
from imputeflow.errors import AnalysisError
from imputeflow.numerics.table import Table, table_of
from imputeflow.pooling.fit import Fit
from imputeflow.trial.follow_up.counts import CountFit
from imputeflow.trial.follow_up.model import AdjustedOptions, FollowUpModel, Rows
from imputeflow.wording import plural


class RateRatioOptions(AdjustedOptions):
    per: float = Field(default=1, gt=0, allow_inf_nan=False)


class RateRatio(FollowUpModel):
    """Negative binomial regression with the offset log time, on n - p df.

    An arm's own term is its log rate for each `per` units of time, at the means of the covariates and strata.
    """

    Options, ratio, analyses_counts, infers = RateRatioOptions, "rate ratio", True, True
    presentation = Presentation(log_mean="Rate")
    has_normal_limits = True

    def __init__(self, request: Request, options: RateRatioOptions) -> None:
        super().__init__(request, options)
        self.name_terms([None], "log_ratio", "log_mean")
        self.settle("negative binomial regression on the arm, with the logarithm of the time as an offset")
        self.text += f", with each arm's rate per {options.per:g} {plural('unit', options.per)} of time"

    @cached_property
    def _start(self) -> np.ndarray | None:
        """The fit as observed. Every set starts from it, so no result depends on which came before."""
        try:
            return CountFit(self.rows(table_of(self.request.dataset, self.columns)).sample).estimates
        except AnalysisError:
            return None

    def estimate(self, rows: Rows) -> Fit:
        self.require_events(rows)
        fit, arms = CountFit(rows.sample, self._start), len(self.arms)
        if self._modifier:
            products = slice(fit.first_of_x, fit.first_of_x + len(self.terms))
            return self.fit_of(
                fit.estimates[products], fit.covariance[products, products], rows, fit.n - fit.size
            )
        means = np.tile(fit.x.mean(axis=0), (arms, 1))
        means[:, fit.first_of_x : fit.first_of_x + arms - 1] = np.eye(arms)[:, 1:]
        weights = np.vstack([means[1:] - means[0], means])
        estimates = weights @ fit.estimates[: fit.size] + np.repeat(
            [0, np.log(self.options.per)], [arms - 1, arms]
        )
        covariance = weights @ fit.covariance[: fit.size, : fit.size] @ weights.T
        found = self.fit_of(
            estimates, covariance, rows, fit.n - fit.size, variance_components={"dispersion": fit.dispersion}
        )
        return replace(found, n=fit.n)

    def second_fit(self, table: Table) -> SecondFitInput:
        sample = self.rows(table).sample
        fit, sample = CountFit(sample, self._start), sample.take(np.flatnonzero(sample.time > 0))
        arms = list(range(fit.first_of_x, fit.first_of_x + len(self.arms) - 1))
        arrays = {"y": sample.y, "x": fit.x, "offset": np.log(sample.time)}
        return SecondFitInput("negative_binomial" if fit.dispersion else "poisson", arrays, arms)
