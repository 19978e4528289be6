"""Medians and totals, overall (`y ~ 1`) or in each group, as surveys report them."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field
from scipy.special import stdtrit

from imputeflow.analysis.means import Mean
from imputeflow.analysis.model import Request
from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.summaries import quantiles
from imputeflow.numerics.table import Table
from imputeflow.plan.survey import SurveyPlan
from imputeflow.pooling.fit import Fit
from imputeflow.section import Section

# The level of the interval whose width gives a quantile's standard error, as in R's survey.
_WOODRUFF_LEVEL = 0.95


class MedianOptions(Section):
    quantile: float = Field(default=0.5, gt=0, lt=1)
    weights: str | None = None
    cluster: str | None = None
    survey: SurveyPlan | None = None


class Median(Mean):
    """Each group's weighted quantile q, with the standard error of Woodruff (1952).

    The share of values up to q is a mean, with its own interval under the design. The quantiles at that interval's
    ends, over 2 t, give the error. Unlike a jackknife of q itself, that is consistent.
    """

    Options = MedianOptions

    def __init__(self, request: Request, options: MedianOptions) -> None:
        what = "median" if options.quantile == 0.5 else f"{options.quantile:g} quantile"
        self.title = f"the {what}, by Woodruff's method"  # type: ignore[misc]
        self.measure = what
        super().__init__(request, options)

    def _quantiles(self, design: Design, shares: np.ndarray) -> np.ndarray:
        """`shares` has a row for each group."""
        y, weights, members = (
            self.outcome(design),
            self.weights_or_ones(design),
            design.matrices["fixed"].values.T == 1,
        )
        return np.array(
            [quantiles(y[rows], weights[rows], own) for rows, own in zip(members, shares, strict=True)]
        )

    def design(self, table: Table) -> Design:
        design = super().design(table)
        x = design.matrices["fixed"]
        self.require_units(design, x)
        design.cache[Median] = self._quantiles(design, np.full((len(x.names), 1), self.options.quantile))[
            :, 0
        ]
        return design

    def averaged(self, design: Design) -> np.ndarray:
        return 1.0 * (self.outcome(design) <= design.matrices["fixed"].values @ design.cache[Median])

    def fit(self, table: Table) -> Fit:
        of_shares, design = super().fit(table), self.design(table)
        half = stdtrit(of_shares.df, (1 + _WOODRUFF_LEVEL) / 2) * np.sqrt(of_shares.variances)
        low, high = self._quantiles(design, of_shares.estimates[:, None] + np.outer(half, [-1, 1])).T
        slopes = np.divide(high - low, 2 * half, out=np.zeros(len(half)), where=half > 0)
        events = of_shares.events
        if not slopes.all():
            message = (
                f"So many values tie at the {self.measure} that it has no sampling error by Woodruff's method. "
                "Report the proportion up to that value, or the mean."
            )
            events += (Event("tied_quantile", self.response[0].column, message, needs_action=True),)
        covariance = of_shares.covariance * np.outer(slopes, slopes)
        return replace(
            of_shares, estimates=design.cache[Median], covariance=covariance, events=events, contrast_df=None
        )


class TotalOptions(Section):
    survey: SurveyPlan


class Total(Mean):
    """sum w y in each group (Horvitz and Thompson 1952). Of a condition, that counts the population who meet it."""

    Options = TotalOptions
    title = "the population total"
    measure = "total"

    def __init__(self, request: Request, options: Any) -> None:
        if options.survey.weights is None:
            raise PlanError(
                "A total needs `weights`: how many of the population each row stands for.",
                (*request.key, "survey"),
            )
        super().__init__(request, options)

    def outcome(self, design: Design) -> np.ndarray:
        response = self.response[0]
        return (
            self.indicator(design, response) if response in design.levels else self.numbers(design, response)
        )

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        assert self.weights is not None
        units = self.require_units(design, x)
        parts = x.values * (self.numbers(design, self.weights) * self.outcome(design))[:, None]
        covariance = self.variance.covariance(design, np.eye(len(units)), lambda: parts)
        return self.result(design, parts.sum(axis=0), covariance, units - 1)
