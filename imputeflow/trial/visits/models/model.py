"""What the trial analyses share: the subjects that they read, the names of their terms, margins and subgroups."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from imputeflow.analysis.counts import Analysed
from imputeflow.analysis.fits import Analysis
from imputeflow.analysis.model import Request
from imputeflow.errors import AnalysisError, PlanError, SubjectsError, name_some, require_columns
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.solve import Basis
from imputeflow.numerics.table import Table
from imputeflow.plan.data import Level
from imputeflow.pooling.fit import Fit, Scale, Term
from imputeflow.trial.filling import Filling
from imputeflow.trial.layout import Layout, find_label
from imputeflow.trial.margin import Margin
from imputeflow.trial.subgroups import subgroup_levels
from imputeflow.trial.visits.assumptions import NEEDS_ENGINE
from imputeflow.trial.visits.keys import visits_of
from imputeflow.trial.visits.models.analysed import analysed_at_visits
from imputeflow.trial.visits.models.options import PlannedModel
from imputeflow.trial.visits.models.subjects import Modifier, Subjects, while_on_treatment
from imputeflow.trial.visits.table.account import Account, account_of, require_positive
from imputeflow.trial.visits.table.assigned import assigned_values
from imputeflow.trial.visits.table.intercurrent import read_intercurrent_events

NO_SHIFT_OF_LEVELS = "A margin cannot be added to a level. Remove this key, and use sensitivity.deltas."
BASELINE = "the baseline value"
_LSMEANS = {
    "counterfactual": "least-squares means at the covariates' means over all subjects, so that a factor's levels "
    "weigh as their subjects do",
    "proportional": "least-squares means at the covariates' means over the rows analysed",
    "equal": "least-squares means that weigh a factor's levels equally",
}


class TrialModel(PlannedModel):
    """A subclass names its terms, and ends its constructor with `settle`.

    `reported` lists the positions, among the visits after baseline, that can have terms.
    """

    def __init__(self, request: Request, options: Any) -> None:
        self.check_plan(options, request.endpoint, request.formula, request.key)
        self.request, self.options, self.key, self.dataset = request, options, request.key, request.dataset
        self.trial = trial = visits_of(request.endpoint)
        self.layout = layout = (
            Layout(request.dataset, trial) if request.how_imputed is None else self.cells.layout
        )
        if len(layout.arms) < 2:
            raise PlanError("A comparison needs two arms or more.", ("trial", "arm"))
        self.visits = layout.visits[layout.first_visit :]
        self._choose_covariates()
        self.strata = self._subject_columns("strata")
        self.subgroup_columns = self._subject_columns("subgroups")
        self.levels = {name: subgroup_levels(self.dataset, name, self.key) for name in self.subgroup_columns}
        self.columns = tuple(
            dict.fromkeys([*trial.outcome_columns, *self.covariates, *self.strata, *self.levels])
        )
        filling: Filling | None = request.how_imputed
        if filling is None and trial.on_event:
            filling = Filling.foreseen(self.cells.intercurrent.named_assumptions("mar"), self.visits)
        self.filling = filling
        self.apart_by = filling.apart_by if filling else None
        self.reported = [
            at
            for at, visit in enumerate(self.visits)
            if not (filling and self.apart_by) or visit in filling.visits
        ]
        if self.apart_by and trial.is_while_on_treatment:
            raise PlanError(
                f"{self.apart_by} imputes each visit separately, so its sets have no summary while on treatment. "
                "Choose another assumption.",
                ("trial", "on_event"),
            )
        self.favours, self.ratio = self.direction_of(options, trial).sign, self.ratio_of(options, trial)
        self.logged = trial.logged_columns
        self.margin: Margin | None = None
        self.null_shift: np.ndarray | None = None
        # Set in the variants that `within` and `modified_by` return.
        self._level: tuple[str, Any] | None = None
        self._modifier: str | None = None

    def _widest_difference(self) -> float:
        column = self.dataset.columns.get(self.layout.columns[-1])
        if column and column.type == "binary" and set(column.levels) == {0, 1}:
            return 1
        if column and isinstance(column.min, int | float) and isinstance(column.max, int | float):
            return column.max - column.min
        return np.inf

    def _choose_covariates(self) -> None:
        trial, layout, key = self.trial, self.layout, (*self.key, "covariates")
        named, given = (
            (*trial.covariates, *trial.constant_covariates),
            getattr(self.options, "covariates", None),
        )
        self.covariates = (named if self.is_regression else ()) if given is None else given
        self.uses_baseline_visit = bool(layout.first_visit) and self.is_regression
        if layout.first_visit and not self.is_regression and "baseline" in set(self.covariates) - set(named):
            self.covariates = tuple(name for name in self.covariates if name != "baseline")
            self.uses_baseline_visit = True
        require_columns(self.covariates, self.dataset.frame.columns, key)
        for name in set(self.covariates) - set(named):
            layout.require_constant(self.dataset.frame[name], name)

    def _subject_columns(self, option: str) -> tuple[str, ...]:
        names, key = tuple(dict.fromkeys(getattr(self.options, option, ()))), (*self.key, option)
        require_columns(names, self.dataset.frame.columns, key)
        for name in names:
            values = self.dataset.frame[name]
            if name in (self.trial.arm, self.trial.subject, *self.trial.outcome_columns) or len(
                self.layout.changes(values)
            ):
                raise PlanError(
                    f"'{name}' is not a baseline column. Name one that groups the subjects of every arm.", key
                )
            lacking = values.isna().to_numpy()[self.layout.known_rows(values.notna().to_numpy())]
            if option == "strata" and lacking.any():
                problem = (
                    f"A stratum must be known, but '{name}' is missing. Supply the one used at randomisation."
                )
                raise SubjectsError(problem, key, self.layout.named(lacking))
        return names

    @cached_property
    def cells(self) -> Account:
        """The trial's account. Of frames that were completed elsewhere, only the events are known."""
        if self.request.how_imputed is not None:
            return account_of(self.dataset, self.trial)
        return Account(self.dataset, self.layout, read_intercurrent_events(self.dataset, self.layout), ())

    @cached_property
    def _assigned(self) -> np.ndarray:
        """Frames that were completed elsewhere keep their worst values: what was observed cannot be told there."""
        values, by_value = assigned_values(self.cells), self.cells.intercurrent.values
        for name in {"own_worst", "trial_worst"} & set(by_value):
            values[by_value[name] & self.cells.observed] = np.nan
        return values

    def require_numbers(self) -> None:
        for name in self.trial.outcome_columns:
            if not pd.api.types.is_numeric_dtype(self.dataset.frame[name]):
                raise PlanError(
                    f"'{name}' holds categories. Use the model responder, proportional_odds or mean_score.",
                    (*self.key, "model"),
                )

    def choose_visits(self, given: Sequence[Level], summaries: Sequence[str | None]) -> list[str | None]:
        """For a model that fits each visit apart: the last by default. While on treatment, the `summaries`."""
        key = (*self.key, "visits")
        if self.trial.is_while_on_treatment:
            return list(summaries)
        chosen = (
            sorted({find_label(visit, self.visits, "visits", key) for visit in given}) or self.reported[-1:]
        )
        if not set(chosen) <= set(self.reported):
            raise PlanError(
                "retrieved_dropout applies only at imputation.retrieved.visits. List this visit there.", key
            )
        self.reported = chosen
        return [self.visits[at] for at in chosen]

    def name_terms(
        self, visits: Sequence[str | None], means: Scale | None, effects: Scale | None = None
    ) -> None:
        """Differences come first, then the arms' own means. `self.order` leads from by-visit order to that."""
        arms, self.term_visits = self.layout.arms, visits
        kinds: list[tuple[str, str | None, Scale]] = [
            (arm, arms[0], effects or self.scale) for arm in arms[1:]
        ]
        kinds += [(arm, None, means) for arm in arms] if means else []
        terms = [Term.of_arm(*kind, visit) for visit in visits for kind in kinds]
        terms = [term.on_average() if term.visit is None else term for term in terms]
        self.order = np.argsort([term.role == "mean" for term in terms], kind="stable")
        self.terms = [terms[at] for at in self.order]
        self.comparisons = [term.label for term in self.terms if term.role == "effect"]

    def settle(self, title: str, *clauses: str) -> None:
        """Takes up the margin, and words the model."""
        options, under_null = self.options, getattr(self.options, "under_null", False)
        self.margin = self.margin_of(options, self.trial, self.key, self._widest_difference())
        if self.filling and self.filling.is_latent:
            for name, refusal in (("under_null", NO_SHIFT_OF_LEVELS), ("conditional_mean", NEEDS_ENGINE)):
                if getattr(options, name, False):
                    raise PlanError(refusal, (*self.key, name))
        if under_null and self.margin:
            if self.request.how_imputed is None or getattr(options, "imputed", True) is False:
                raise PlanError(
                    "This shifts imputed values, so it needs the sets from `impute`.",
                    (*self.key, "under_null"),
                )
            self.null_shift = (
                self.margin.value * self.cells.filled_after_dropout() * (self.layout.arm > 0)[:, None]
            )
        self.infers = self.infers or self.margin is not None or self.ratio == "geometric mean ratio"
        self.notes = [*self.notes, *self._notes()]
        adjusted_for = (BASELINE, *self.covariates) if self.uses_baseline_visit else self.covariates
        adjusters = [self.adjuster(name) for name in adjusted_for]
        parts = [
            title + (" of the outcome's logarithm" if self.ratio == "geometric mean ratio" else ""),
            f"adjusted for {', '.join(adjusters)}" if adjusters else "",
            f"stratified by {', '.join(self.strata)}" if self.strata else "",
            *clauses,
            f"with {words}" if (words := _LSMEANS.get(getattr(options, "lsmeans", ""))) else "",
            f"with {self.margin.text}" if self.margin else "",
            "after adding that margin to the treated arms' outcomes imputed after dropout or an event"
            if under_null
            else "",
        ]
        self.text = ", ".join(filter(None, parts))

    def adjuster(self, name: str) -> str:
        """A covariate, as the methods name it."""
        return f"log({name})" if self._is_logged(name) else name

    def _is_logged(self, name: str) -> bool:
        return name in self.logged or (name == BASELINE and bool(self.logged))

    def _notes(self) -> Iterator[Event]:
        if self.margin and self.needs_sets:
            yield from self.margin.warnings(self.filling)
        if self.trial.is_while_on_treatment:
            never = self.cells.intercurrent.off_treatment[:, self.layout.first_visit :].all(axis=1).sum()
            if never:
                yield Event(
                    "never_on_treatment",
                    None,
                    f"{never} subjects have no visit on treatment, and were left out.",
                )

    def reads_imputed_values(self, settled: np.ndarray | None = None) -> bool:
        """Whether any outcome that it reports, but for the `settled` ones, or any other value, has to be imputed."""
        if self.request.how_imputed is None:
            return True
        imputed = self.cells.imputed if settled is None else self.cells.imputed & ~settled
        visits = np.array(self.reported) + self.layout.first_visit
        others = set(self.columns) & set(self.trial.columns) - set(self.trial.outcome_columns)
        return bool(
            (imputed | self.cells.lacks_only_baseline)[:, visits].any()
            or (self.layout.first_visit and self.cells.imputed[:, 0].any())
            or any(self.dataset.frame[name].isna().any() for name in others)
        )

    def assemble(self, estimates: np.ndarray, covariance: np.ndarray, df: Any, n: int, **more: Any) -> Fit:
        """A fit from arrays in by-visit order."""
        order, df = self.order, np.full(len(self.order), df, dtype=float)
        return Fit.of(self.terms, estimates[order], covariance[order[:, None], order], df[order], n, **more)

    def layout_of(self, table: Table) -> Layout:
        if table.dataset.frame is self.dataset.frame:
            return self.layout
        layout = Layout(table.dataset, self.trial)
        if (layout.arms, layout.visits) != (self.layout.arms, self.layout.visits):
            raise AnalysisError("The sets differ in their arms or visits.")
        if "cells" in vars(self) and list(layout.subjects) != list(self.layout.subjects):
            raise AnalysisError(
                "The sets differ in their subjects, or in their order. Sort them in the same order."
            )
        return layout

    def measured(self, values: Mapping[str, np.ndarray], layout: Layout) -> np.ndarray:
        """The outcomes by subject and visit, with the composite strategy's numbers in place."""
        y = layout.by_visit(values)
        if not self.trial.on_event or not self.cells.intercurrent.assigned.any():
            return y
        return np.where(pd.isna(self._assigned), y, self._assigned)

    def outcomes(self, table: Table, layout: Layout) -> np.ndarray:
        if self.logged:
            require_positive(
                {name: table.values[name] for name in self.logged if name in table.values}, self.layout
            )
        y = self.measured(table.values, layout)
        return self.under_null(np.log(y) if self.logged else y)

    def under_null(self, y: np.ndarray) -> np.ndarray:
        return y if self.null_shift is None else y + self.null_shift

    def responses(self, y: np.ndarray) -> np.ndarray:
        """A column for each reported visit; while on treatment, the average and the last value."""
        if self.trial.is_while_on_treatment:
            return while_on_treatment(y)
        return y if len(self.reported) == y.shape[1] else y[:, self.reported]

    def by_subject(self, table: Table, layout: Layout, name: str) -> np.ndarray:
        return table.values[name][layout.known_rows(~pd.isna(table.values[name]))]

    def subjects(self, table: Table) -> Subjects:
        if Layout not in table.cache:
            table.cache[Layout] = self.layout_of(table)
        layout: Layout = table.cache[Layout]
        covariates, categorical = {}, set()
        for name in (*self.covariates, *self.strata):
            if name in table.filled or (Subjects, name) not in table.cache:
                table.cache[Subjects, name] = self._covariate(table, layout, name)
            covariates[name], is_categorical = table.cache[Subjects, name]
            categorical |= {name} if is_categorical else set()
        if self.uses_baseline_visit:
            baseline = layout.by_visit(table.values)[:, 0]
            covariates[BASELINE] = (
                self._on_scale(BASELINE, baseline) if baseline.dtype == float else _as_codes(baseline)
            )
            categorical |= {BASELINE} if baseline.dtype != float else set()
        selected, modifier = table.selected[layout.rows], None
        if self.trial.is_while_on_treatment:
            selected &= ~self.cells.intercurrent.off_treatment
        if self._level:
            selected &= (self.by_subject(table, layout, self._level[0]) == self._level[1])[:, None]
            if not np.bincount(layout.arm[selected.any(axis=1)], minlength=len(layout.arms)).all():
                raise AnalysisError("An arm has no subject in it.")
        if name := self._modifier or "":
            codes = pd.Index(self.levels[name]).get_indexer(self.by_subject(table, layout, name))
            modifier = Modifier(name, codes, len(self.levels[name]))
            selected &= (codes >= 0)[:, None]
        usable = selected.copy()
        for values in covariates.values():
            usable &= ~np.isnan(values)[:, None]
        y, first = np.where(usable, self.outcomes(table, layout), np.nan), layout.first_visit
        return Subjects(
            layout, y[:, first:], selected[:, first:], covariates, frozenset(categorical), modifier
        )

    def _on_scale(self, name: str, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # `outcomes` names the rows that have no logarithm.
            return np.log(values) if self._is_logged(name) else values

    def _covariate(self, table: Table, layout: Layout, name: str) -> tuple[np.ndarray, bool]:
        values, column = self.by_subject(table, layout, name), self.dataset.columns.get(name)
        is_categorical = (
            values.dtype != float
            or isinstance(self.dataset.frame[name].dtype, pd.CategoricalDtype)
            or (column is not None and column.type == "nominal")
        )
        return (_as_codes(values) if is_categorical else self._on_scale(name, values)), is_categorical

    def stratum_of(self, subjects: Subjects, cache: dict[object, Any]) -> np.ndarray:
        """Each subject's place in the crossing of the strata."""
        if "strata" not in cache:
            keys = np.column_stack(
                [np.zeros(len(subjects.y)), *(subjects.covariates[name] for name in self.strata)]
            )
            cache["strata"] = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return cache["strata"]

    @abstractmethod
    def fit_subjects(self, subjects: Subjects, cache: dict[object, Any]) -> Fit: ...

    def fit(self, table: Table) -> Fit:
        subjects = self.subjects(table)
        fit = self.fit_subjects(subjects, table.cache)
        lost = np.isnan(subjects.y) & subjects.selected
        if not lost.any() or not (events := tuple(self.losses(table, subjects, lost))):
            return fit
        return replace(fit, events=(*fit.events, *events))

    def losses(self, table: Table, subjects: Subjects, lost: np.ndarray) -> Iterator[Event]:
        if count := int((lost if self.is_regression and self.needs_sets else lost[:, self.reported]).sum()):
            causes = [name for name in self.columns if pd.isna(table.values[name]).any()] or ["absent rows"]
            message = (
                f"{count} visits were left out of the fit, because {name_some(causes)} were not imputed."
            )
            yield Event("rows_dropped", None, message)

    def check(self, observed: Table) -> Sequence[str] | None:
        subjects = self.subjects(observed)
        complete = {
            name: values for name, values in subjects.covariates.items() if not np.isnan(values).any()
        }
        if not observed.undecided and self.is_regression:
            Basis(*replace(subjects, covariates=complete).design(subjects.selected.max(axis=1)))
        return [term.label for term in self.terms]

    def is_comparison(self, term: Term) -> bool:
        """An arm against the reference, and not a mean or a contrast."""
        return term.label in self.comparisons

    def infer(self, term: Term, row: Mapping[str, float], evidence: Sequence[np.ndarray]) -> dict[str, float]:
        found = {}
        if self.ratio == "geometric mean ratio" and term.scale == "log_ratio":
            found["percent_change"] = 100 * np.expm1(row["estimate"])
        if self.margin and self.is_comparison(term):
            found |= self.margin.tested(row)
        return found

    def _without(self, column: str) -> Self:
        variant = copy(self)
        variant.covariates = tuple(name for name in self.covariates if name != column)
        return variant

    def within(self, column: str, level: object) -> Self:
        variant = self._without(column)
        variant._level = column, level
        return variant

    def modified_by(self, column: str) -> Self:
        variant, count = self._without(column), (len(self.layout.arms) - 1) * (len(self.levels[column]) - 1)
        variant._modifier, variant.infers = column, False
        variant.terms = [
            Term(f"{at} @ {visit}", visit=visit) for visit in self.term_visits for at in range(count)
        ]
        variant.order = np.arange(len(variant.terms))
        return variant

    def decided_by_rule(self) -> dict[str, np.ndarray]:
        """The missing outcomes that the analysis settles itself, by the name of the rule."""
        return {}

    def counts(self, analysis: Analysis, sets: ImputedSets) -> Analysed:
        return analysed_at_visits(self, analysis.first_table(sets), sets)

    def leading_effects(self) -> list[str]:
        """Those at the last visit; while on treatment, all."""
        effects = [term for term in self.terms if term.role == "effect"]
        last = [term.visit for term in effects if term.visit is not None][-1]
        return [term.label for term in effects if term.visit == last or self.trial.is_while_on_treatment]


def apart(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """The covariance of fits that were made one at a time, and so is unknown between them."""
    return np.where(block_diag(*map(np.ones_like, blocks)), block_diag(*blocks), np.nan)


def unrelated(variances: np.ndarray) -> np.ndarray:
    """A covariance of which only the diagonal is known."""
    covariance = np.full((len(variances),) * 2, np.nan)
    np.fill_diagonal(covariance, variances)
    return covariance


def _as_codes(values: np.ndarray) -> np.ndarray:
    codes = pd.factorize(values)[0]
    return np.where(codes < 0, np.nan, codes)
