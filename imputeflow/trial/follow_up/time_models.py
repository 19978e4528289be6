"""The analyses of a time to an event."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from imputeflow.analysis.model import Presentation, Request, SecondFitInput
from imputeflow.analysis.pooled_curves import pooled_at_a_time
from imputeflow.endpoint import Endpoint
from imputeflow.errors import AnalysisError, PlanError
from imputeflow.numerics.table import Table, table_of
from imputeflow.pooling.fit import Fit, Term
from imputeflow.section import Key, one_or_many
from imputeflow.trial.follow_up.cox import fit_cox
from imputeflow.trial.follow_up.curves import Curve, kaplan_meier
from imputeflow.trial.follow_up.model import (
    AdjustedOptions,
    FollowUpModel,
    FollowUpOptions,
    Rows,
    StratifiedOptions,
    Unadjusted,
)

_Time = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class HazardRatioOptions(AdjustedOptions):
    ties: Literal["efron", "breslow"] = "efron"


class HazardRatio(FollowUpModel):
    """One stratified Cox model of all arms. The complete-data df are the events less the coefficients."""

    Options, ratio = HazardRatioOptions, "hazard ratio"
    has_normal_limits = True

    def __init__(self, request: Request, options: HazardRatioOptions) -> None:
        super().__init__(request, options)
        self.name_terms([None], "log_ratio")
        self.settle(f"Cox regression on the arm ({options.ties.capitalize()}'s method for ties)")

    @cached_property
    def _start(self) -> np.ndarray | None:
        """The fit as observed. Every set starts from it, so no result depends on which came before."""
        try:
            return fit_cox(self.rows(table_of(self.request.dataset, self.columns)).sample)[0]
        except AnalysisError:
            return None

    def second_fit(self, table: Table) -> SecondFitInput:
        sample = self.rows(table).sample
        arrays = {
            "y": (sample.time, sample.y),
            "x": sample.x,
            "strata": sample.stratum,
            "ties": self.options.ties,
        }
        return SecondFitInput("cox", arrays, list(range(len(self.terms))))

    def estimate(self, rows: Rows) -> Fit:
        self.require_events(rows)
        beta, covariance = fit_cox(rows.sample, self.options.ties == "efron", self._start)
        count = len(self.terms)
        return self.fit_of(
            beta[:count], covariance[:count, :count], rows, max(rows.sample.y.sum() - len(beta), 1)
        )


class LogRank(Unadjusted):
    """O - E in the treated arm, and its hypergeometric variance, on the two arms' rows and summed over the strata."""

    Options = StratifiedOptions
    presentation = Presentation("Observed minus expected (SE)", has_large_sample_df=True)

    @classmethod
    def check_plan(
        cls, options: StratifiedOptions, endpoint: Endpoint, formula: str | None, key: Key
    ) -> None:
        for name, is_set in (("margin", options.margin is not None), ("subgroups", options.subgroups)):
            if is_set:
                raise PlanError(
                    "The log-rank test estimates no effect. Use `model: hazard_ratio`.", (*key, name)
                )
        super().check_plan(options, endpoint, formula, key)

    def __init__(self, request: Request, options: StratifiedOptions) -> None:
        super().__init__(request, options)
        self.name_terms([None], "identity")
        self.settle("the log-rank test, whose estimate is the treated arm's observed minus expected events")

    def estimate(self, rows: Rows) -> Fit:
        sample, totals = rows.sample, np.zeros((2, len(self.terms)))
        for stratum in np.unique(sample.stratum):
            for at in range(len(self.terms)):
                treated = (sample.stratum == stratum) & (rows.arm == at + 1)
                both = treated | ((sample.stratum == stratum) & (rows.arm == 0))
                times, deaths = np.unique(sample.time[both & (sample.y > 0)], return_counts=True)
                own, size = (
                    each.sum() - np.searchsorted(np.sort(sample.time[each]), times)
                    for each in (treated, both)
                )
                share = own / size
                variance = deaths @ (share * (1 - share) * (size - deaths) / np.maximum(size - 1, 1))
                totals[:, at] += sample.y[treated].sum() - deaths @ share, variance
        return self.apart(totals[0], totals[1], rows)


class _ByArm(Unadjusted):
    """Each arm's own curve, with no covariate or stratum. A difference adds the two arms' variances."""

    more_events, infers = -1, True

    def arm_curves(self, rows: Rows, latest: float, key: str) -> list[Curve]:
        time, y = rows.sample.time, rows.sample.y
        curves = [kaplan_meier(time[rows.arm == at], y[rows.arm == at]) for at in range(len(self.arms))]
        for at, curve in enumerate(curves):
            if latest > (last := time[rows.arm == at].max()) and curve.at(np.array([last]))[0][0] > 0:
                raise AnalysisError(f"An arm's follow-up ends before {latest:g}. Give an earlier `{key}`.")
        return curves

    def compared(self, estimates: np.ndarray, variances: np.ndarray, rows: Rows, **more: object) -> Fit:
        """From a row for each time, and a column for each arm."""
        differences, sums = estimates[:, 1:] - estimates[:, :1], variances[:, 1:] + variances[:, :1]
        return self.apart(
            [*differences.ravel(), *estimates.ravel()], [*sums.ravel(), *variances.ravel()], rows, **more
        )


class LandmarkOptions(FollowUpOptions):
    times: Annotated[tuple[_Time, ...], BeforeValidator(one_or_many)] = Field(min_length=1)


class KaplanMeier(_ByArm):
    """Survival at each of `times`, with Greenwood's variance. An arm's own is pooled as `pooled_survival` says."""

    Options = LandmarkOptions
    presentation = Presentation(
        "Difference in share with no event (SE)",
        "Share with no event (SE)",
        tests_means=False,
        has_large_sample_df=True,
    )

    @classmethod
    def widest_difference(cls, options: LandmarkOptions) -> float:
        return 1

    def __init__(self, request: Request, options: LandmarkOptions) -> None:
        super().__init__(request, options)
        self.times = np.unique(options.times)
        self.name_terms(self.times.tolist(), "identity", "identity")
        self.settle("Kaplan-Meier estimates, with each arm's limits on the complementary log-log scale")

    def estimate(self, rows: Rows) -> Fit:
        found = np.array([each.at(self.times) for each in self.arm_curves(rows, self.times[-1], "times")])
        survival, greenwood = found[:, 0].T, found[:, 1].T
        own = (term.label for term in self.terms if term.role == "mean")
        evidence = dict(zip(own, np.column_stack([survival.ravel(), greenwood.ravel()]), strict=True))
        return self.compared(survival, survival**2 * greenwood, rows, evidence=evidence)

    def infer(
        self, term: Term, row: Mapping[str, float], evidence: Sequence[np.ndarray]
    ) -> Mapping[str, float]:
        if term.role != "mean":
            return super().infer(term, row, evidence)
        if not evidence:
            return {"p_value": np.nan, "ci_low": max(row["ci_low"], 0), "ci_high": min(row["ci_high"], 1)}
        return pooled_at_a_time(evidence, row, self.request.confidence)


class RestrictedMeanOptions(FollowUpOptions):
    tau: _Time


class RestrictedMean(_ByArm):
    Options = RestrictedMeanOptions
    presentation = Presentation(
        "Difference in restricted mean (SE)",
        "Restricted mean (SE)",
        tests_means=False,
        has_large_sample_df=True,
    )

    @classmethod
    def widest_difference(cls, options: RestrictedMeanOptions) -> float:
        return options.tau

    def __init__(self, request: Request, options: RestrictedMeanOptions) -> None:
        super().__init__(request, options)
        self.name_terms([options.tau], "identity", "identity")
        self.settle(f"the restricted mean survival time up to {options.tau:g}")

    def estimate(self, rows: Rows) -> Fit:
        areas = np.array(
            [each.area(self.options.tau) for each in self.arm_curves(rows, self.options.tau, "tau")]
        )
        return self.compared(areas[None, :, 0], areas[None, :, 1], rows)
