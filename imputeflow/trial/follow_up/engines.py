"""The engines that complete a trial's follow-up."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from itertools import pairwise
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, FiniteFloat, field_validator

from imputeflow.errors import AnalysisError, ImputationError, PlanError, require_columns
from imputeflow.events import Event
from imputeflow.imputation.assumptions import Assumptions, ColumnModel
from imputeflow.imputation.coding import holds_only_integers
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.plan.data import Names
from imputeflow.plan.values import as_array
from imputeflow.section import Section
from imputeflow.trial.follow_up.counts import CountFit
from imputeflow.trial.follow_up.cox import Sample
from imputeflow.trial.follow_up.drawing import REFERENCE_BASED, Drawer, Drawn
from imputeflow.trial.follow_up.hazards import CoxHazard, KaplanMeierHazard, RiskScoreHazard
from imputeflow.trial.follow_up.keys import FollowUpPlan
from imputeflow.trial.follow_up.parametric import PiecewiseHazard, WeibullHazard
from imputeflow.trial.follow_up.table import FollowUp, follow_up_of
from imputeflow.trial.keys import AfterDropout

_PILOT_SETS, _PILOT_RESAMPLES = 10, 50


class DropoutOptions(Section):
    after_dropout: AfterDropout = "mar"
    # They join the covariates.
    subgroups: Names = ()


class RegressionOptions(DropoutOptions):
    arms: Literal["shared", "separate"] = "shared"


class DrawOptions(RegressionOptions):
    draws: Literal["posterior", "bootstrap"] = "posterior"


class PiecewiseOptions(RegressionOptions):
    pieces: int = Field(default=5, ge=1, le=100)
    cuts: tuple[FiniteFloat, ...] | None = None

    @field_validator("cuts")
    @classmethod
    def _rising(cls, cuts: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if any(low >= high for low, high in pairwise((0, *(cuts or ())))):
            raise ValueError("List times above 0, in rising order.")
        return cuts


class RiskScoreOptions(DropoutOptions):
    donors: int = Field(default=10, ge=1)
    censoring_weight: float = Field(default=0.2, ge=0, le=1)


class FollowUpEngine(Engine):
    """Only dropouts are imputed, and never past their planned end. Incomplete covariates are filled first."""

    completes = "time"
    needs = "It needs a `trial` section with `time`, of its own kind."
    name: ClassVar[str]
    # Whether it is a regression, which needs an event in every arm.
    is_regression: ClassVar[bool] = True

    @abstractmethod
    def fit(self, sample: Sample, is_dropout: np.ndarray) -> Any: ...

    @abstractmethod
    def describe(self, models: list[Any]) -> str: ...

    def __init__(self, problem: Problem, options: Any) -> None:
        assert isinstance(problem.endpoint, FollowUpPlan)
        self.options, self.table = options, follow_up_of(problem.dataset, problem.endpoint)
        table, plan = self.table, problem.endpoint
        if self.is_regression and not np.bincount(table.arm, table.y).all():
            raise PlanError(
                "An arm has no event, so no regression can be fitted. Use kaplan_meier.",
                ("imputation", "engine"),
            )
        require_columns(options.subgroups, table.dataset.frame.columns, ("imputation", "subgroups"))
        self.events = [*table.events]
        self.resamples = not self.is_regression or getattr(options, "draws", "") == "bootstrap"
        try:
            models = self._build()
        except AnalysisError as error:
            raise PlanError(
                f"The imputation model cannot be fitted. {error}", ("imputation", "engine")
            ) from None
        inner = self.drawer.inner
        self._take_table()
        self._is_whole = holds_only_integers(self.dataset.frame[plan.time], self.dataset.columns[plan.time])
        self.events = [*self.events, *(inner.events if inner else ()), *self._review()]
        self.assumptions = Assumptions.of(
            self.dataset,
            [name for name in (*plan.columns, *options.subgroups) if name != plan.subject],
            dict.fromkeys(self.cells, ColumnModel(has_any_scale=True)),
            categorical=[
                plan.arm,
                *plan.strata,
                *(n for n in self.drawer.covariates.columns if self.dataset.columns[n].is_categorical),
            ],
            by=[plan.arm] if self.drawer.by_arm else [],
            subgroups=[plan.arm, *plan.strata, *self._predictors] if self.drawer.by_arm else [plan.arm],
            remedy="List the column under trial.covariates or trial.auxiliary, or use `arms: separate`.",
        )
        self.model = {
            "engine": self.name,
            "methods": {
                **(inner.model["methods"] if inner else {}),
                **dict.fromkeys(plan.outcome_columns, self.name),
            },
            "options": options.model_dump(mode="json"),
            "text": " ".join(self._text(models)),
            "trial": {"assumptions": sorted(set(self.assumed.tolist()) - {"mar"})},
        }

    @property
    def _predictors(self) -> Sequence[str]:
        """The columns, beside the strata, that its model reads."""
        return self.drawer.covariates.columns if self.name != "kaplan_meier" else ()

    def _take_table(self) -> None:
        table, plan, inner = self.table, self.table.plan, self.drawer.inner
        self.dataset, self.assumed = table.dataset, table.assumptions(self.options.after_dropout)
        self.cells = dict(inner.cells) if inner else {}
        self.cells |= dict.fromkeys(plan.outcome_columns if len(table.dropout) else (), table.dropout)
        self._flags = as_array(self.dataset.frame[plan.outcome])[table.dropout]

    def on(self, table: FollowUp) -> Self:
        """The same engine, fitted to a resample of its subjects."""
        other = copy(self)
        other.table, other.drawer = table, self.drawer.on(table)
        other._take_table()
        return other

    def _build(self) -> list[Any]:
        by_arm = getattr(self.options, "arms", "separate") == "separate"
        self.drawer = Drawer(self.table, self.fit, by_arm, self.resamples, self.options.subgroups)
        models = self.drawer.whole_fit()
        if self.resamples:
            rng = np.random.default_rng(0)
            x = self.drawer.filled(rng)[0]
            failures = sum(self.drawer.resampled_fit(x, rng)[1] for _ in range(_PILOT_RESAMPLES))
            if failures > (failures + _PILOT_RESAMPLES) / 10:
                raise ImputationError(
                    "Over a tenth of the resamples cannot be fitted. Use fewer covariates or strata, merge rare "
                    "levels, or use `engine: cox` with `draws: posterior`."
                )
        return models

    def _review(self) -> Iterator[Event]:
        table, assumed = self.table, self.assumed
        if "copy_reference" in assumed and not table.is_count:
            yield Event(
                "copy_is_jump",
                None,
                "For an event time, copy_reference gives the draws of jump_to_reference.",
            )
        rates = np.bincount(table.arm, table.y) / np.bincount(table.arm, table.time)
        moved = np.unique(table.arm[table.dropout][np.isin(assumed, REFERENCE_BASED)])
        if (table.plan.direction.is_bad(rates[moved] > rates[0]) & (rates[moved] != rates[0])).any():
            message = (
                "The reference arm did better than a treated arm, so a reference-based assumption favours that "
                "arm and is not conservative. Add multipliers, under sensitivity."
            )
            yield Event("reference_not_worse", None, message, needs_action=True)
        if not table.is_count and len(table.dropout) and self._share_beyond() > 0.05:
            message = (
                "For over 5% of the dropouts the planned end lies past the last observed time. A step function stops "
                "there, and a parametric model is extrapolated. Shorten trial.planned_end, or merge strata."
            )
            yield Event("beyond_follow_up", table.plan.time, message, needs_action=True)

    def _share_beyond(self) -> float:
        """Of the draws that stop short of the planned end, or go on past every observed time."""
        table, rng = self.table, np.random.default_rng(0)
        is_drawn = np.isin(self.assumed, ("mar", *REFERENCE_BASED))
        draws = (self.drawer.draw(rng).under(self.assumed)(1.0) for _ in range(_PILOT_SETS))
        end, last = table.end[table.dropout], table.time.max()
        return float(np.mean([is_drawn & (((y == 0) & (time < end)) | (time > last)) for time, y in draws]))

    def _text(self, models: list[Any]) -> Iterator[str]:
        plan, what = self.table.plan, "further events" if self.table.is_count else "event time"
        names = self._predictors
        how = [self.describe(models)]
        if predictors := ", ".join(names if self.drawer.by_arm else ["the arm", *names]):
            how.append(f"on {predictors}")
        if self.drawer.by_arm:
            how.append("fitted to each arm separately")
        if plan.strata:
            how.append(f"stratified by {', '.join(plan.strata)}")
        if inner := self.drawer.inner:
            yield f"Missing values of {', '.join(inner.cells)} were first imputed by chained equations, in each set."
        verb = "were" if self.table.is_count else "was"
        yield f"Each dropout's {what}, up to the planned end, {verb} drawn from {', '.join(how)}."
        if self.resamples:
            yield "Each set used its own bootstrap resample, within arm and stratum."
        else:
            yield "Each set used its own draw of the parameters, from their approximate posterior."

    def as_draw(self, drawn: Drawn, time: np.ndarray, y: np.ndarray) -> Draw:
        """A dropout who stays censored keeps the old code."""
        plan, covariates = self.table.plan, drawn.covariates
        flag = np.where(y > 0, 0, self._flags) if plan.censor else y
        own = {plan.time: np.ceil(time) if self._is_whole else time, plan.outcome: flag} if len(time) else {}
        return Draw(covariates.fills | own, covariates.events, covariates.traces)

    def multipliers(self, treated: float) -> np.ndarray:
        """Each dropout's, where that of the reference arm is 1."""
        return np.where(self.table.arm[self.table.dropout] > 0, treated, 1.0)

    def draw(self, rng: np.random.Generator, treated: float = 1.0) -> Draw:
        drawn = self.drawer.draw(rng)
        return self.as_draw(drawn, *drawn.under(self.assumed)(self.multipliers(treated)))


class Cox(FollowUpEngine):
    Options, name = DrawOptions, "cox"

    def fit(self, sample: Sample, is_dropout: np.ndarray) -> CoxHazard:
        return CoxHazard(sample, self.resamples)

    def describe(self, models: list[Any]) -> str:
        return "a Cox model with Efron's baseline hazard (Jackson et al. 2014)"


class Weibull(FollowUpEngine):
    Options, name = RegressionOptions, "weibull"

    def fit(self, sample: Sample, is_dropout: np.ndarray) -> WeibullHazard:
        return WeibullHazard(sample)

    def describe(self, models: list[Any]) -> str:
        return "a Weibull proportional hazards model"


class PiecewiseExponential(FollowUpEngine):
    Options, name = PiecewiseOptions, "piecewise_exponential"

    def fit(self, sample: Sample, is_dropout: np.ndarray) -> PiecewiseHazard:
        return PiecewiseHazard(sample, self.options.pieces, self.options.cuts)

    def describe(self, models: list[Any]) -> str:
        pieces = " or ".join(str(count) for count in sorted({len(each.cuts) + 1 for each in models}))
        noun = "piece" if pieces == "1" else "pieces"
        return f"a piecewise exponential model of {pieces} {noun} (Lipkovich et al. 2016)"


class KaplanMeier(FollowUpEngine):
    Options, name, is_regression = DropoutOptions, "kaplan_meier", False

    def fit(self, sample: Sample, is_dropout: np.ndarray) -> KaplanMeierHazard:
        return KaplanMeierHazard(sample)

    def describe(self, models: list[Any]) -> str:
        return "a Kaplan-Meier curve (Taylor, Murray and Hsu 2002)"

    def _review(self) -> Iterator[Event]:
        if self.drawer.covariates.columns:
            message = (
                "This engine uses no covariate, so their effects are weakened in the sets, and an adjusted hazard "
                "ratio with them. Use cox or risk_score."
            )
            yield Event("covariates_unused", None, message, needs_action=True)
        yield from super()._review()


class RiskScore(FollowUpEngine):
    Options, name, is_regression = RiskScoreOptions, "risk_score", False

    def fit(self, sample: Sample, is_dropout: np.ndarray) -> RiskScoreHazard:
        if not sample.names:
            raise PlanError(
                "Risk scores need trial.covariates. Without any, use kaplan_meier.", ("imputation", "engine")
            )
        return RiskScoreHazard(sample, is_dropout, self.options.donors, self.options.censoring_weight)

    def describe(self, models: list[Any]) -> str:
        return (
            f"the Kaplan-Meier curve of the {self.options.donors} nearest donors (Hsu and Taylor 2009), by risk scores "
            f"for the event and, with the weight {self.options.censoring_weight:g}, for dropout"
        )


class NegativeBinomial(FollowUpEngine):
    Options, name, completes = DrawOptions, "negative_binomial", "count"

    def fit(self, sample: Sample, is_dropout: np.ndarray) -> CountFit:
        return CountFit(sample)

    def describe(self, models: list[Any]) -> str:
        return "a negative binomial model, given the subject's own count (Keene et al. 2014)"

    def _build(self) -> list[Any]:
        models = super()._build()
        if self.resamples or not any(each.is_dispersion_vague for each in models):
            return models
        message = "The dispersion is too uncertain for a normal approximation, so each set used a bootstrap resample."
        self.events, self.resamples = [*self.events, Event("bootstrap_used", None, message)], True
        return super()._build()
