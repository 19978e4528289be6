"""What the analyses of a time or a count share."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field

from imputeflow.analysis.counts import LACKING_A_COVARIATE, OUTSIDE_THE_SET, Analysed, analysed_arm
from imputeflow.analysis.further import ArmCurve
from imputeflow.analysis.model import Comparators, Request
from imputeflow.data.dataset import Dataset
from imputeflow.endpoint import Endpoint
from imputeflow.errors import AnalysisError, PlanError, require_columns
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.table import Table, table_of
from imputeflow.plan.data import Names
from imputeflow.plan.values import as_array
from imputeflow.pooling.fit import Fit, Scale, Term
from imputeflow.section import Key, Section
from imputeflow.trial.follow_up.bootstrap import bootstrap_fit
from imputeflow.trial.follow_up.covariates import Covariates
from imputeflow.trial.follow_up.cox import Sample
from imputeflow.trial.follow_up.curves import arm_curve, kaplan_meier
from imputeflow.trial.follow_up.drawing import REFERENCE_BASED
from imputeflow.trial.follow_up.keys import FollowUpPlan
from imputeflow.trial.follow_up.multiplied import multiplied
from imputeflow.trial.follow_up.table import Outcomes, follow_up_of, outcome_of, strata_codes
from imputeflow.trial.margin import ComparisonOptions, Margin
from imputeflow.trial.subgroups import ArmsModel, subgroup_levels
from imputeflow.trial.visits.engines.assumed import after_dropout_of

if TYPE_CHECKING:
    from imputeflow.analysis.fits import Analysis, Fits


class FollowUpOptions(ComparisonOptions):
    """`bootstrap` is the number of resamples for the variance over repeated trials."""

    bootstrap: int | None = Field(default=None, ge=200, le=100_000)
    imputed: bool = True
    under_null: bool = False


class StratifiedOptions(FollowUpOptions):
    strata: Names | None = None


class AdjustedOptions(StratifiedOptions):
    covariates: Names | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """One set's analysed rows. The first columns of `sample.x` are those of the effects: the treated arms'
    indicators, or their products with a subgroup's.
    """

    sample: Sample
    arm: np.ndarray


class _Baseline(NamedTuple):
    """All that a fit reads of the subjects, but for their outcomes."""

    arm: np.ndarray
    x: np.ndarray
    names: list[str]
    stratum: np.ndarray
    is_known: np.ndarray


class FollowUpModel(ArmsModel):
    """A subclass sets `terms`, and ends its constructor with `settle`."""

    Options: ClassVar[type[Section]] = FollowUpOptions
    analyses_counts: ClassVar[bool] = False
    # The sign of an effect that means more events.
    more_events: ClassVar[int] = 1

    @abstractmethod
    def estimate(self, rows: Rows) -> Fit: ...

    @classmethod
    def check_plan(cls, options: Any, endpoint: Endpoint, formula: str | None, key: Key) -> None:
        """Refuse what is wrong whatever the table holds."""
        if (
            not isinstance(trial := endpoint, FollowUpPlan)
            or (trial.count is not None) != cls.analyses_counts
        ):
            keys = "`count`" if cls.analyses_counts else "`censor` or `event`"
            raise PlanError(f"This model needs a `trial` section with `time`, and {keys}.", (*key, "model"))
        if formula is not None:
            raise PlanError("The `trial` section sets this model. Remove the formula.", (*key, "formula"))
        if options.bootstrap and not options.imputed:
            raise PlanError(
                "The bootstrap repeats the imputation. Remove it, or `imputed`.", (*key, "bootstrap")
            )
        for option in ("strata", "covariates"):
            given = getattr(options, option, None) or ()
            for name in (
                name for name in given if name not in (*trial.covariates, *trial.auxiliary, *trial.strata)
            ):
                raise PlanError(
                    f"The imputation model lacks '{name}'. List it under trial.{option} too.", (*key, option)
                )
        if cls.margin_of(options, trial, key) is None and (options.superiority or options.under_null):
            raise PlanError("`superiority` and `under_null` need a margin. Give one.", (*key, "margin"))
        if options.under_null and not cls.ratio:
            raise PlanError(
                "Only a ratio can serve as the dropouts' multiplier. Remove this key, and use sensitivity.multipliers.",
                (*key, "under_null"),
            )
        if options.under_null and not options.imputed:
            raise PlanError("This changes the imputed values. Remove it, or `imputed`.", (*key, "under_null"))

    @classmethod
    def widest_difference(cls, options: Any) -> float:
        return np.inf

    @classmethod
    def margin_of(cls, options: Any, trial: FollowUpPlan, key: Key) -> Margin | None:
        if options.margin is None:
            return None
        favours, widest = cls.more_events * trial.direction.require(""), cls.widest_difference(options)
        return Margin.of(options.margin, options.superiority, cls.ratio, favours, widest, (*key, "margin"))

    def __init__(self, request: Request, options: Any) -> None:
        plan, self.key = request.endpoint, request.key
        self.check_plan(options, plan, request.formula, self.key)
        assert isinstance(plan, FollowUpPlan)
        self.request, self.options, self.plan, self.dataset = request, options, plan, request.dataset
        self.table = (Outcomes if request.how_imputed is None else follow_up_of)(request.dataset, plan)
        self.arms, self.needs_sets = self.table.arms, options.imputed
        self.strata = self._chosen("strata", plan.strata)
        self.covariates = Covariates(request.dataset, self._chosen("covariates", plan.covariates))
        self.subgroup_columns = self._subgroup_columns()
        self.levels = {name: subgroup_levels(self.dataset, name, self.key) for name in self.subgroup_columns}
        self.columns = tuple(
            dict.fromkeys(
                [plan.arm, *plan.outcome_columns, *self.strata, *self.covariates.columns, *self.levels]
            )
        )
        self.margin = self.margin_of(options, plan, self.key)
        self.infers = self.infers or self.margin is not None
        if options.under_null and request.how_imputed is None:
            raise PlanError(
                "This changes the imputed values, so it needs the sets from `impute`.",
                (*self.key, "under_null"),
            )
        # The multiplier of the treated arms' dropouts.
        self.treated_multiplier: float = options.margin if options.under_null else 1.0
        # Set in the variants that `within` and `modified_by` return.
        self._level: tuple[str, Any] | None = None
        self._modifier: str | None = None
        self.favours = self.more_events * plan.direction.require("")
        self._codes = dict(
            zip(
                table_of(request.dataset, [plan.arm]).values[plan.arm].tolist(),
                self.table.arm.tolist(),
                strict=True,
            )
        )

    def _subgroup_columns(self) -> tuple[str, ...]:
        names, key = tuple(dict.fromkeys(self.options.subgroups)), (*self.key, "subgroups")
        require_columns(names, self.dataset.frame.columns, key)
        for name in names:
            if name in (self.plan.arm, self.plan.subject, self.plan.reason, *self.plan.outcome_columns):
                raise PlanError(
                    f"'{name}' is not a baseline column. Name one that groups the subjects of every arm.", key
                )
        return names

    def _chosen(self, option: str, default: Sequence[str]) -> Sequence[str]:
        if option not in type(self.options).model_fields:
            return ()
        given = getattr(self.options, option)
        return default if given is None else tuple(dict.fromkeys(given))

    def name_terms(self, times: Sequence[float | None], scale: Scale, means: Scale | None = None) -> None:
        """The comparisons, and then the arms' own figures."""
        marks = [None if time is None else f"{time:.15g}" for time in times]
        self.terms = [Term.of_arm(arm, self.arms[0], scale, mark) for mark in marks for arm in self.arms[1:]]
        if means:
            self.terms += [Term.of_arm(arm, None, means, mark) for mark in marks for arm in self.arms]
        self.comparisons = [term.label for term in self.terms if term.role == "effect"]

    def settle(self, title: str) -> None:
        clauses = [title]
        if self.covariates.columns:
            clauses.append(f"adjusted for {', '.join(self.covariates.columns)}")
        if self.strata:
            clauses.append(f"stratified by {', '.join(self.strata)}")
        if self.margin:
            clauses.append(f"with {self.margin.text}")
        if self.options.under_null:
            what = "rate" if self.analyses_counts else "hazard"
            clauses.append(f"after multiplying the {what} of the treated arms' dropouts by that margin")
        self.text = ", ".join(clauses)
        self.notes = list(self._notes()) if self.needs_sets else []

    def _notes(self) -> Iterator[Event]:
        filling = self.request.how_imputed
        if self.margin:
            yield from self.margin.warnings(filling)
        if filling and set(filling.assumptions) & set(REFERENCE_BASED) and not self.options.bootstrap:
            message = (
                "Under a reference-based assumption, Rubin's variance is larger than that over repeated trials, which "
                "`bootstrap` gives. The protocol should name one."
            )
            yield Event("conservative_variance", None, message)

    def is_known(self, table: Table) -> np.ndarray:
        """Who has every covariate."""
        return ~np.isnan(self.covariates.matrix(table.values, len(table.selected))).any(axis=1)

    def rows(self, table: Table) -> Rows:
        """Those that lack a covariate are left out, which happens only in the table as it was observed."""
        plan, values = self.plan, table.values
        if (fixed := table.cache.get(self)) is None:
            fixed = self._baseline_of(values)
            if table.filled.keys().isdisjoint([*self.strata, *self.covariates.columns, *self.levels]):
                table.cache[self] = fixed
        arm, x, names, stratum, is_known = fixed
        time, y = values[plan.time], outcome_of(values[plan.outcome], plan)
        if not np.isfinite(time + values[plan.outcome]).all():
            raise AnalysisError(f"'{plan.time}' or '{plan.outcome}' is missing. Complete the set.")
        sample = Sample(time, y, stratum, x, names)
        if (kept := is_known & table.selected).all():
            return Rows(sample, arm)
        if len(np.unique(arm[kept])) < len(self.arms):
            cause = "in it." if self._level else "among the rows analysed. Widen `where`."
            raise AnalysisError(f"An arm has no subject {cause}")
        return Rows(sample.take(kept), arm[kept])

    def _baseline_of(self, values: Mapping[str, np.ndarray]) -> _Baseline:
        codes, arms = pd.factorize(values[self.plan.arm])
        if not set(arms.tolist()) <= self._codes.keys() or (codes < 0).any():
            raise AnalysisError("The sets differ in their arms.")
        arm = np.array([self._codes[each] for each in arms.tolist()])[codes]
        treated = arm[:, None] == np.arange(1, len(self.arms))
        x = np.column_stack([treated, self.covariates.matrix(values, len(arm))])
        names = [*self.comparisons[: len(self.arms) - 1], *self.covariates.names]
        strata = [values[name] for name in self.strata]
        is_known = ~np.isnan(x).any(axis=1) & ~np.any([pd.isna(each) for each in strata], axis=0)
        if self._level:
            is_known &= values[self._level[0]] == self._level[1]
        if column := self._modifier:
            level = pd.Index(self.levels[column]).get_indexer(values[column])
            indicators = level[:, None] == np.arange(1, len(self.levels[column]))
            products = (treated[:, :, None] * indicators[:, None]).reshape(len(arm), -1)
            main_effects = indicators[:, :0] if column in self.strata else indicators
            x = np.column_stack([products, x, main_effects])
            names = [*(term.label for term in self.terms), *names, *[column] * main_effects.shape[1]]
            is_known &= level >= 0
        return _Baseline(arm, x, names, strata_codes(strata, len(arm)), is_known)

    def fit(self, table: Table) -> Fit:
        return self.estimate(self.rows(table))

    def fit_of(
        self, estimates: Any, covariance: np.ndarray, rows: Rows, df: float = np.inf, **more: Any
    ) -> Fit:
        return Fit.of(
            self.terms, np.array(estimates), covariance, np.full(len(self.terms), df), len(rows.arm), **more
        )

    def require_events(self, rows: Rows) -> None:
        if not np.bincount(rows.arm, rows.sample.y).all():
            raise AnalysisError("An arm has no event, so there is no ratio. Use log_rank or rmst.")

    def check(self, observed: Table) -> Sequence[str]:
        self.fit(observed)
        return [term.label for term in self.terms]

    def infer(
        self, term: Term, row: Mapping[str, float], evidence: Sequence[np.ndarray]
    ) -> Mapping[str, float]:
        """Nobody asks whether an arm's own rate or survival is 0."""
        if term.role == "mean":
            return {"p_value": np.nan}
        return self.margin.tested(row) if self.margin and term.label in self.comparisons else {}

    def own_sets(self, sets: ImputedSets) -> ImputedSets:
        return multiplied(sets, self.treated_multiplier)

    def _without(self, column: str, dataset: Dataset) -> Self:
        variant = copy(self)
        variant.covariates = Covariates(dataset, [name for name in self.covariates.columns if name != column])
        vars(variant).pop("_start", None)
        return variant

    def within(self, column: str, level: object) -> Self:
        """A covariate keeps only the levels that these subjects have."""
        values = as_array(self.dataset.frame[column])
        members = replace(self.dataset, frame=self.dataset.frame[(values == level) | pd.isna(values)])
        variant = self._without(column, members)
        variant._level = column, level
        return variant

    def modified_by(self, column: str) -> Self:
        variant, count = (
            self._without(column, self.dataset),
            (len(self.arms) - 1) * (len(self.levels[column]) - 1),
        )
        variant._modifier, variant.infers = column, False
        variant.terms = [Term(f"{self.plan.arm}:{column}[{at}]") for at in range(count)]
        return variant

    def comparators(self, observed: Table, sets: ImputedSets) -> Comparators:
        found: Comparators = {"as_observed": lambda: self.fit(observed)}
        if self.options.bootstrap:
            found["bootstrap"] = lambda: bootstrap_fit(
                sets, self.options.bootstrap, self._fit_set, self.treated_multiplier
            )
        return found

    def counts(self, analysis: "Analysis", sets: ImputedSets) -> Analysed:
        account, table = follow_up_of(self.request.dataset, self.plan), analysis.first_table(sets)
        kinds = np.full((len(account.time), 1), "observed", dtype=object)
        if analysis.is_pooled:
            kinds[account.dropout, 0] = account.assumptions(after_dropout_of(sets))
        reasons = {
            OUTSIDE_THE_SET: ~table.selected,
            LACKING_A_COVARIATE: ~self.is_known(table),
            "with no time at risk": (table.values[self.plan.time] == 0) & account.is_count,
        }
        is_analysed = ~np.any(list(reasons.values()), axis=0)
        arms = {
            name: analysed_arm(
                members, is_analysed, reasons, kinds, events=account.y[members & is_analysed].sum()
            )
            for name, members in account.layout.members.items()
        }
        return Analysed(visits=[], arms=arms)

    def _fit_set(self, dataset: Dataset) -> Fit:
        return self.fit(
            table_of(
                dataset, [*self.columns, *(self.request.where.columns if self.request.where else ())]
            ).select(self.request.where)
        )

    def curves(self, fits: "Fits") -> dict[str, ArmCurve] | None:
        if self.analyses_counts:
            return None
        analysis = fits.analysis
        tables = analysis.tables(fits.sets) if analysis.is_pooled else [analysis.observed()]
        return pooled_curves(
            (self.rows(table) for table in tables),
            self.rows(analysis.observed()),
            self.arms,
            self.request.confidence,
        )


def pooled_curves(
    sets: Iterator[Rows], observed: Rows, arms: Sequence[str], confidence: float
) -> dict[str, ArmCurve]:
    """At each distinct observed time, up to the arm's last time in any set."""
    curves: list[list[Any]] = [[] for _ in arms]
    last, times = np.zeros(len(arms)), np.unique(observed.sample.time)
    for rows in sets:
        for at, own in enumerate(curves):
            time = rows.sample.time[rows.arm == at]
            own.append(kaplan_meier(time, rows.sample.y[rows.arm == at]))
            last[at] = max(last[at], time.max())
    return {
        arm: arm_curve(
            curves[at], times[times <= last[at]], observed.sample.time[observed.arm == at], confidence
        )
        for at, arm in enumerate(arms)
    }


class Unadjusted(FollowUpModel):
    """Its terms' covariances are not estimated."""

    is_regression = False

    def check_joint_test(self, key: Key) -> None:
        raise PlanError("This model has no joint test. Use hazard_ratio.", key)

    def apart(self, estimates: Any, variances: Any, rows: Rows, **more: Any) -> Fit:
        covariance = np.full((len(estimates),) * 2, np.nan)
        np.fill_diagonal(covariance, variances)
        return self.fit_of(estimates, covariance, rows, **more)
