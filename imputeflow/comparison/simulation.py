"""The simulation: each repeat draws a sample, deletes values from it, and lets every method try."""

import re
import secrets
import time
import zlib
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from pydantic import Field

from imputeflow.analysis.fits import Analysis
from imputeflow.comparison.ampute import Deletion
from imputeflow.comparison.methods import BEFORE_DELETION, Method, choose_methods
from imputeflow.comparison.population import Population, Sample
from imputeflow.data.dataset import Dataset
from imputeflow.errors import ImputeflowError, PlanError, suggest
from imputeflow.events import Event
from imputeflow.imputation.coding import encode
from imputeflow.imputation.engine import Draw, Engine
from imputeflow.imputation.imputer import Imputer
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.threads import one_blas_thread
from imputeflow.plan import limits
from imputeflow.plan.data import NUMERIC, Bound, Names
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.schema import Plan
from imputeflow.section import Section, parse_section

_PERCENTILES = np.arange(1, 100)
_TRIES = 3
_ROW_NUMBERS = re.compile(r"rows? \d+(, \d+)*( and \d+ more)?")
ESTIMATE_COLUMNS = ["estimate", "std_error", "ci_low", "ci_high"]


class Settings(Section):
    repeats: int = Field(default=200, ge=2)
    mechanism: Literal["patterns", "mcar", "mar", "mnar"] | None = None
    share: float | None = None
    columns: Names = ()
    methods: Names = ()
    analysis: str | None = None
    term: str | None = None
    baseline: Bound | None = None
    m: int = Field(default=10, ge=2)
    seed: int | None = Field(default=None, ge=0)


@dataclass(frozen=True, eq=False)
class Outcome:
    """One method on one sample. `estimates` has a row per term; `cells` is NaN where nothing was filled."""

    estimates: np.ndarray
    seconds: float
    cells: dict[str, float]


@dataclass(frozen=True, eq=False)
class Repeat(Draw):
    outcomes: dict[str, Outcome | ImputeflowError] = field(default_factory=dict)
    share_incomplete: float = 0.0


class Simulation(Engine):
    """An engine whose draws are repeats. So they are seeded, and spread over workers or a cluster, as sets are."""

    def __init__(self, dataset: Dataset, plan: Plan, settings: Settings) -> None:
        limits.SETS.check_plan(settings.m, "m", ("m",))
        limits.SETS.check_plan(settings.repeats, "The number of repeats", ("repeats",))
        self.settings, self.name = settings, _analysis_name(plan, settings)
        self.seed = next(
            s for s in (settings.seed, plan.imputation.seed, secrets.randbits(31)) if s is not None
        )
        self.analysis = plan.analyses[self.name]
        if self.analysis.options.get("imputed") is False:
            raise PlanError(
                "No method of imputation changes this analysis. Remove this key.",
                ("analyses", self.name, "imputed"),
            )
        key = ("analyses", self.name)
        self._analysed = Analysis(self.analysis, dataset, plan.endpoint, key).columns
        has_gaps = plan.endpoint.by_subject(dataset) is not None or any(
            dataset.frame[name].hasnans
            for name, column in dataset.columns.items()
            if column.type != "text" and name not in plan.imputation.exclude
        )
        is_custom = settings.share is not None or bool(settings.columns)
        self.mechanism = settings.mechanism or ("patterns" if has_gaps and not is_custom else "mar")
        self.population = Population(dataset, plan, self.analysis, self._analysed, self._deletion())
        imputation, notes = _under_mar(plan.endpoint.with_engine(plan.imputation, dataset))
        self.plan = plan.model_copy(update={"endpoint": self.population.endpoint, "imputation": imputation})
        self.dataset, self.cells, self.model = self.population.whole(), {}, {}
        with one_blas_thread():
            whole = Analysis(self.analysis, self.dataset, self.plan.endpoint, key)
            fit = whole.finish(whole.model.fit(whole.observed()))
            self.terms = [term for term in fit.terms if term not in fit.nuisance] or list(fit.terms)
            if settings.term is not None and settings.term not in self.terms:
                if settings.term not in fit.terms:
                    raise PlanError(
                        f"The analysis has no such term. {suggest(settings.term, fit.terms)}", ("term",)
                    )
                self.terms.append(settings.term)
            self.truth = fit.estimates[fit.positions(self.terms)]
            methods = choose_methods(
                self.plan, settings.methods, self.population.deleted_types, settings.baseline
            )
            self.methods, self.events = self._applicable(methods)
        self.events = [*notes, *self.events]

    def imputer(self) -> Imputer:
        return Imputer(self, self.seed)

    def draw(self, rng: np.random.Generator) -> Repeat:
        sample, entropy = self.population.sample(rng), int(rng.integers(2**63))
        outcomes = {method.name: self._attempt(method, sample, entropy) for method in self.methods}
        deleted = sample.with_gaps.frame.isna().to_numpy() & sample.full.frame.notna().to_numpy()
        return Repeat({}, outcomes=outcomes, share_incomplete=float(deleted.any(axis=1).mean()))

    def _deletion(self) -> Deletion | None:
        keys: dict[str, object] = {"share": self.settings.share, "columns": self.settings.columns or None}
        keys = {name: value for name, value in keys.items() if value is not None}
        if self.mechanism != "patterns":
            return parse_section(Deletion, {"mechanism": self.mechanism, **keys})
        if keys:
            raise PlanError("The table's own patterns decide this. Choose mcar, mar or mnar.", list(keys)[:1])
        return None

    def _applicable(self, methods: list[Method]) -> tuple[list[Method], list[Event]]:
        """A method that fails on several samples running is left out, unless it was asked for by name."""
        rng = np.random.default_rng([self.seed, 0])
        samples = [self.population.sample(rng) for _ in range(_TRIES)]
        kept, events = [Method(BEFORE_DELETION, "no fill")], []
        for method in methods:
            for sample in samples:
                if isinstance(outcome := self._attempt(method, sample, 0, m=2), Outcome):
                    kept.append(method)
                    break
            else:
                if method.name in self.settings.methods:
                    raise PlanError(f"'{method.name}' does not apply here. {outcome}", ("methods",))
                if method.name != "direct_likelihood":
                    events.append(
                        Event("method_left_out", None, f"'{method.name}' does not apply here. {outcome}")
                    )
        return kept, events

    def _attempt(
        self, method: Method, sample: Sample, entropy: int, m: int | None = None
    ) -> Outcome | ImputeflowError:
        """Each method has its own random stream, so adding one changes no other's figures."""
        rng = np.random.default_rng([entropy, zlib.crc32(method.name.encode())])
        dataset = sample.full if method.name == BEFORE_DELETION else sample.with_gaps
        started = time.thread_time()
        try:
            table, sets = method.apply(dataset, self.plan, self.analysis, m or self.settings.m, rng)
        except ImputeflowError as error:
            return ImputeflowError(_ROW_NUMBERS.sub("some rows", str(error)))  # A sample's would mislead.
        seconds = time.thread_time() - started
        estimates = table.reindex(self.terms)[ESTIMATE_COLUMNS].to_numpy()
        return Outcome(estimates, seconds, self._cell_scores(sample, sets, method))

    def _cell_scores(self, sample: Sample, sets: ImputedSets, method: Method) -> dict[str, float]:
        """In SDs of each numeric column that lost values, averaged over those columns.

        The quantile error is the mean squared gap between percentiles 1 to 99 (Hazen's) before deletion and in
        the stacked completed sets (von Maltitz 2015, chapter 4).
        """
        scores: dict[str, list[float]] = {"quantile_error": [], "cell_bias": [], "cell_rmse": []}
        analysed = sets.dataset.frame[list(self._analysed)].notna().all(axis=1).to_numpy()
        for name, column in sample.full.columns.items():
            if column.type not in NUMERIC:
                continue
            truth = encode(sample.full.frame[name], column)
            lost = np.isnan(encode(sample.with_gaps.frame[name], column)) & ~np.isnan(truth)
            if not lost.any() or not (spread := np.nanstd(truth)) > 0:
                continue
            stacked = np.tile(encode(sets.dataset.frame[name], column), (max(len(sets), 1), 1))
            if name in sets.cells:
                stacked[:, sets.cells[name]] = sets.fills(name)
                errors = (stacked[:, lost] - truth[lost]) / spread
                if len(errors := errors[~np.isnan(errors)]):
                    scores["cell_bias"].append(errors.mean())
                    scores["cell_rmse"].append(np.sqrt(np.mean(errors**2)))
            kept = stacked[:, analysed] if method.name == "complete_case" else stacked
            if not np.isnan(kept).all():
                before, after = (
                    np.nanpercentile(each, _PERCENTILES, method="hazen") for each in (truth, kept)
                )
                scores["quantile_error"].append(np.mean((after - before) ** 2) / spread**2)
        return {name: float(np.mean(values)) if values else np.nan for name, values in scores.items()}


def _under_mar(plan: ImputationPlan) -> tuple[ImputationPlan, list[Event]]:
    """A deleted value never left its arm, so any other assumption would be scored as biased by design."""
    if plan.options.get("after_dropout", "mar") == "mar":
        return plan, []
    message = (
        "The deleted values follow their own arm, so the plan's engine is scored with after_dropout: mar."
    )
    return plan.model_copy(update={"after_dropout": "mar"}), [Event("scored_under_mar", None, message)]


def _analysis_name(plan: Plan, settings: Settings) -> str:
    if plan.estimands:
        raise PlanError(
            "`compare` scores one analysis under MAR. Give it a plan without estimands.", ("estimands",)
        )
    if not plan.analyses:
        raise PlanError("Methods are compared on an analysis. Add one to the plan.", ("analyses",))
    if settings.analysis is not None and settings.analysis not in plan.analyses:
        raise PlanError(
            f"The plan has no such analysis. {suggest(settings.analysis, plan.analyses)}", ("analysis",)
        )
    return settings.analysis or next(iter(plan.analyses))
