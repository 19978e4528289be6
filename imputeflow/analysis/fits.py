"""An analysis bound to a table, and its fits to the imputed sets."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.analysis.model import AnalysisModel, Comparators, Request, model_class_of
from imputeflow.analysis.predict import pooled_predictions
from imputeflow.analysis.suitability import check_sets
from imputeflow.analysis.tables import may_stay_empty, tables_of
from imputeflow.data.conditions import check_levels
from imputeflow.data.dataset import Dataset
from imputeflow.data.formulas import settled
from imputeflow.endpoint import PLAIN_TABLE, Endpoint
from imputeflow.errors import AnalysisError, DataError, require_columns
from imputeflow.events import Event, merge_events
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.table import Table, table_of
from imputeflow.numerics.threads import one_blas_thread
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.formula import parse_formula_expression
from imputeflow.plan.rewriting import fix_bases
from imputeflow.pooling.fit import Fit, Term
from imputeflow.pooling.inference import Columns, in_own_units, results_table
from imputeflow.pooling.inference import number as as_number
from imputeflow.progress import counted
from imputeflow.section import Key
from imputeflow.shown import renderer

# Fits an analysis to each set on a cluster; None if any fit failed, for the caller to find out why.
Elsewhere = Callable[[AnalysisPlan, Key, Any], list[Fit] | None]


class Analysis:
    """A plan's analysis, checked against a table: its model, row filter and contrasts."""

    def __init__(
        self,
        plan: AnalysisPlan,
        dataset: Dataset,
        endpoint: Endpoint = PLAIN_TABLE,
        key: Key = (),
        model: AnalysisModel | None = None,
        how_imputed: object = None,
    ) -> None:
        self.plan, self.dataset, self.key = plan, dataset, tuple(key)
        self._context = endpoint, key, None, how_imputed
        self.settled_plan = settled(plan, dataset, key)
        self.formula = self.settled_plan.formula
        self.where = None if plan.where is None else parse_formula_expression(plan.where, (*key, "where"))
        if self.where:
            self.where = endpoint.condition(self.where)
        filtered = self.where.columns if self.where else ()
        require_columns(filtered, dataset.frame.columns, (*key, "where"))
        if model is None:
            model_class = model_class_of(plan.model, endpoint, key)
            options = self.settled_plan.parse_options(model_class.Options, key)
            request = Request(
                self.formula, dataset, endpoint, self.key, how_imputed, plan.confidence, self.where, plan.df
            )
            model = model_class(request, options)
        self.model = model
        self.columns = tuple(dict.fromkeys([*model.columns, *filtered]))
        self.events = [
            event for each in model.expressions for event in check_levels(each, dataset, model.aliases)
        ]
        self.events += check_levels(self.where, dataset) if self.where else []
        chooses_by_gaps = any(dataset.frame[name].isna().any() for name in filtered)
        self.is_pooled = model.needs_sets or (chooses_by_gaps and plan.options.get("imputed") is not False)

    @classmethod
    def of(cls, sets: ImputedSets, plan: AnalysisPlan, key: Key = ()) -> "Analysis":
        return cls(plan, sets.dataset, sets.endpoint, key, how_imputed=sets.endpoint.how_imputed(sets))

    def with_model(self, model: AnalysisModel, **keys: object) -> "Analysis":
        """The same rows under a variant of the model. `keys` replace those of the plan."""
        other = copy(self)
        other.model, other.plan = model, self.plan.model_copy(update=keys)
        return other

    @property
    def label(self) -> str:
        return f"Analysis '{self.key[-1]}'" if self.key else "The analysis"

    def observed(self) -> Table:
        return table_of(self.dataset, self.columns).select(self.where)

    def tables(self, sets: Sequence[pd.DataFrame]) -> Iterator[Table]:
        return tables_of(sets, self.columns, self.where)

    def first_table(self, sets: Sequence[pd.DataFrame]) -> Table:
        """The first set, or the observed table if that is all that it reads."""
        return next(self.tables(sets)) if self.is_pooled else self.observed()

    def finish(self, fit: Fit) -> Fit:
        if wrong := fit.first_undefined:
            raise AnalysisError(
                f"The term '{wrong}' has no finite estimate or standard error. "
                "Take it out of the model, or rescale its columns."
            )
        fit = fit if fit.ratio == self.model.ratio else replace(fit, ratio=self.model.ratio)
        fit = fit.with_contrasts(self.plan.contrasts, (*self.key, "contrasts"))
        # It holds the model's derivatives, which are too large to keep for every set.
        return replace(fit, contrast_df=None) if fit.contrast_df and self.is_pooled else fit

    def complete_df(self, df: np.ndarray) -> np.ndarray:
        """Rubin's (1987) df are Barnard and Rubin's for an infinite sample."""
        return np.full(np.shape(df), np.inf) if self.plan.df == "rubin" else df

    def revised(
        self, columns: Columns, terms: Sequence[Term], evidence: Sequence[Sequence[np.ndarray]]
    ) -> Columns:
        """Wald's results with the model's own tests and limits. `evidence` has each term's, from every set."""
        if not self.model.infers:
            return columns
        revised = {name: np.array(values, dtype=float) for name, values in columns.items()}
        for at, (term, own) in enumerate(zip(terms, evidence, strict=True)):
            row = {name: float(values[at]) for name, values in columns.items()}
            for name, value in self.model.infer(term, row, own).items():
                revised.setdefault(name, np.full(len(terms), np.nan))[at] = value
        return revised

    def table(self, fit: Fit, each: Sequence[Fit], **extra: np.ndarray) -> pd.DataFrame:
        """The results of `fit`, which stands for the fits in `each`."""
        evidence = [[one.evidence[term] for one in each if term in one.evidence] for term in fit.terms]
        revise = partial(self.revised, terms=fit.described, evidence=evidence)
        return results_table(fit, self.plan.confidence, revise, **extra)

    def fit(self, table: Table, number: int) -> Fit:
        try:
            fit = self.finish(self.model.fit(table))
        except (AnalysisError, DataError) as error:
            where = f" in set {number}" if self.is_pooled else ""
            error.args = (f"{self.label} failed{where}. {error}",)
            raise error from None
        if self.where and table.undecided:
            message = (
                f"{table.undecided} rows were left out, because `where` reads values that were not imputed."
            )
            return replace(fit, events=(*fit.events, Event("rows_dropped", self.where.columns[0], message)))
        return fit

    def with_usual_df(self, fits: list[Fit]) -> list[Fit]:
        """Where no imputed value matters, a model fitted by maximum likelihood has the normal limits of SAS and R."""
        is_one_fit = all(np.array_equal(fit.estimates, fits[0].estimates, equal_nan=True) for fit in fits)
        if not (self.model.has_normal_limits and is_one_fit):
            return fits
        return [replace(fit, df=np.full(len(fit.terms), np.inf), contrast_df=None) for fit in fits]

    def fit_each(self, sets: Sequence[pd.DataFrame]) -> "Fits":
        """One model serves all sets: where it fails in any, its fallback is fitted to them all."""
        tables = counted("Analyse", self.tables(sets), len(sets)) if self.is_pooled else [self.observed()]
        try:
            with one_blas_thread():
                each = [self.fit(table, number) for number, table in enumerate(tables, 1)]
            # The fit to one completed set may yet be pooled with those of other calls.
            return Fits(each if self.is_pooled and len(each) == 1 else self.with_usual_df(each), self, sets)
        except AnalysisError as error:
            if (model := self.model.fallback(error)) is None:
                raise
        return self.with_model(model).fit_each(sets)

    def fit_all(
        self, sets: Sequence[pd.DataFrame], elsewhere: Elsewhere | None = None, said: tuple[Event, ...] = ()
    ) -> "Fits":
        """As `fit_each`, with all that the user should know. `said` is what is known of the sets already."""
        if isinstance(sets, ImputedSets) and self.key:
            sets = sets.of_analysis(str(self.key[-1]))
        if isinstance(sets, ImputedSets) and (own := self.model.own_sets(sets)) is not sets:
            sets, elsewhere = own, None  # A cluster holds only the sets that were recorded.
        notes = dict.fromkeys([*self.events, *self._check_missing(sets)])
        scaled = self._standardised_by(sets)
        plan = self.plan.model_copy(update={"formula": scaled.formula})
        found = elsewhere(plan, self.key, sets) if elsewhere and self.is_pooled else None
        fits = Fits(self.with_usual_df(found), scaled, sets) if found else scaled.fit_each(sets)
        settled, events = fits.analysis, (*said, *(check_sets(sets, self) if self.is_pooled else ()))
        once = (*settled.model.notes, *settled.model.review(fits))
        each = [
            replace(
                fit,
                events=(*notes, *once * (at == 0), *fit.events),
                origin=_Origin(settled, sets, at, events),
            )
            for at, fit in enumerate(fits)
        ]
        return Fits(each, settled, sets, events)

    def _standardised_by(self, sets: Sequence[pd.DataFrame]) -> "Analysis":
        """scale() takes its mean and SD from the completed values, averaged over the sets."""
        if not self.is_pooled or not self.plan.formula or "scale" not in self.plan.formula:
            return self

        def completed(text: str) -> np.ndarray:
            expression = parse_formula_expression(text, (*self.key, "formula"))
            moments = [
                _mean_and_variance(table.evaluate(expression))
                for table in tables_of(sets, expression.columns)
            ]
            mean, variance = np.mean(moments, axis=0)
            # Two values that have this mean and this variance.
            return mean + np.sqrt(variance / 2) * np.array([-1, 1])

        formula = fix_bases(self.plan.formula, completed, (*self.key, "formula"), ["scale"])
        other = Analysis(self.plan.model_copy(update={"formula": formula}), self.dataset, *self._context)
        other.plan = self.plan
        return other

    def _check_missing(self, sets: Sequence[pd.DataFrame]) -> Iterator[Event]:
        """missing() asks what was missing before the imputation, which plain frames cannot tell."""
        tested = [name for each in self.model.expressions for name in each.tested_for_missing]
        tested = [column for name in tested for column in self.model.aliases.get(name, [name])]
        for name in sorted({*tested, *(self.where.tested_for_missing if self.where else ())}):
            if isinstance(sets, ImputedSets):
                if len(sets.cells.get(name, ())) and may_stay_empty(sets.dataset, name):
                    message = (
                        "missing() is true where its skip pattern leaves it empty, not where it was imputed."
                    )
                    yield Event("missing_means_skipped", name, message)
            elif (first := sets[0][name]).notna().all() and any(
                name in frame and frame.index.equals(first.index) and not frame[name].equals(first)
                for frame in sets
            ):
                raise DataError(
                    f"missing({name}) cannot be told from a list of completed tables. Pass the sets as `impute` "
                    "returned them, or add a column that marks the imputed rows."
                )


def _mean_and_variance(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    return known.mean(), known.var(ddof=1)


@dataclass(frozen=True, eq=False)
class _Origin:
    """Each fit carries this, so that a slice or a list of fits is pooled as the whole would be."""

    analysis: Analysis
    sets: Sequence[pd.DataFrame]
    position: int
    set_events: tuple[Event, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Sequence[Fit]):
    """One fit for each imputed set. Pass them to `pool`."""

    each: list[Fit]
    analysis: Analysis
    sets: Sequence[pd.DataFrame]
    set_events: tuple[Event, ...] = ()
    later_events: list[Event] = field(default_factory=list)

    @classmethod
    def gather(cls, fits: Sequence[object]) -> "Fits | None":
        """Fits that `analyse` made, with their analysis again. Those of several calls come with no sets."""
        each = [fit for fit in fits if isinstance(fit, Fit)]
        origins = [fit.origin for fit in each if isinstance(fit.origin, _Origin)]
        if not origins or len(origins) < len(fits):
            return None
        analysis, sets, positions = origins[0].analysis, origins[0].sets, [one.position for one in origins]
        if len({(one.analysis.plan.confidence, one.analysis.model.ratio) for one in origins}) > 1:
            raise AnalysisError(
                "These fits differ in their `confidence` or scale. Analyse all sets with the same settings."
            )
        if any(one.analysis is not analysis for one in origins):
            sets = ()
        elif analysis.is_pooled and isinstance(sets, ImputedSets):
            sets = replace(sets, draws=[sets.draws[at] for at in positions])
        elif analysis.is_pooled:
            sets = [sets[at] for at in positions]
        return cls(each, analysis, sets, tuple(dict.fromkeys(e for one in origins for e in one.set_events)))

    def __len__(self) -> int:
        return len(self.each)

    def __getitem__(self, index: Any) -> Any:
        return self.each[index]

    def __repr__(self) -> str:
        return f"<{len(self)} fits of {self.analysis.model.text}>"

    def _repr_html_(self) -> str:
        return renderer("fits_html")(self)

    @property
    def events(self) -> list[Event]:
        """What the sets lack for this analysis, then what the fits logged, counted in sets."""
        events = merge_events([*(event for fit in self.each for event in fit.events), *self.later_events])
        if self.analysis.key:
            events = [replace(event, message=f"{self.analysis.label}: {event.message}") for event in events]
        return [*self.set_events, *events]

    @cached_property
    def comparators(self) -> Comparators:
        if not isinstance(self.sets, ImputedSets):
            return {}
        return self.analysis.model.comparators(self.analysis.observed(), self.sets)

    def comparator(self, name: str) -> Fit:
        if name not in self.comparators:
            raise AnalysisError(
                f"There is no {name} fit here. It needs the sets from `impute`, and a model that offers it."
            )
        with one_blas_thread():
            fit = self.analysis.finish(self.comparators[name]())
        return fit if name == "bootstrap" else self.analysis.with_usual_df([fit])[0]

    def table_of(self, fit: Fit) -> pd.DataFrame:
        return self.analysis.table(fit, [fit])

    @property
    def complete_case(self) -> pd.DataFrame:
        """The same model, fitted to the cases that lack nothing which it needs."""
        return self.table_of(self.comparator("complete_case"))

    @property
    def as_observed(self) -> pd.DataFrame:
        """The same analysis of a time or a count, on the table as it came."""
        return self.table_of(self.comparator("as_observed"))

    @cached_property
    def bootstrap(self) -> pd.DataFrame:
        """With the variance over repeated trials, where the analysis has `bootstrap`."""
        fit = self.comparator("bootstrap")
        for event in (each for each in fit.events if each.needs_action):
            warnings.warn(event.message, stacklevel=3)
        return self.table_of(fit)

    @property
    def direct_likelihood(self) -> pd.DataFrame:
        """An MMRM or mixed model, fitted to every observed outcome."""
        return self.table_of(self.comparator("direct_likelihood"))

    @property
    def conditional_mean(self) -> pd.DataFrame:
        """An ANCOVA of the conditional means, with jackknife standard errors."""
        return self.table_of(self.comparator("conditional_mean"))

    def predict(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The model's mean in each row of `frame`, pooled, with its standard error and confidence interval."""
        df = self.analysis.complete_df(np.min([fit.df.min() for fit in self.each]))
        return pooled_predictions(self.each, frame, self.analysis.plan.confidence, float(df))

    def to_records(self) -> list[dict[str, Any]]:
        return [{"n": fit.n, "terms": _estimates(fit)} for fit in self.each]


def _estimates(fit: Fit) -> dict[str, dict[str, float | None]]:
    scales = np.array([term.pooled_on for term in fit.described])
    columns = in_own_units({"estimate": fit.estimates, "std_error": np.sqrt(fit.variances)}, scales)
    return {
        term: {name: as_number(each[at]) for name, each in columns.items()}
        for at, term in enumerate(fit.terms)
    }
