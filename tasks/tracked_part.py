"""The steps of one part of a recorded run: an estimand, or else the plan itself."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from imputeflow.analysis.fits import Fits
from imputeflow.data.hashing import table_sha256
from imputeflow.errors import UsageError
from imputeflow.imputation.sets import ImputedSets
from imputeflow.missingness.describe import describe_missingness, described_table
from imputeflow.plan.schema import in_estimand
from imputeflow.record.runs.disclosure import in_full
from imputeflow.record.runs.recorder import StagedSet, sets_per_child
from imputeflow.record.runs.resuming import open_staging
from imputeflow.record.store.setfiles import StoredDraws
from imputeflow.record.store.staging import Staging
from imputeflow.results import Result, plain
from imputeflow.servers.runners import Drawer, open_drawer
from imputeflow.study import analyses
from imputeflow.study.parts import Part
from imputeflow.study.pooled import Analyses, AnalysisResult
from imputeflow.system import release_freed_memory
from imputeflow.tasks.arguments import full_name
from imputeflow.tasks.step import as_task, batches, log
from imputeflow.validation import completed
from imputeflow.validation.check import RejectedError, validate_input

if TYPE_CHECKING:
    from imputeflow.tasks.tracked_run import TrackedRun

T = TypeVar("T")


class TrackedPart:
    """`described`, `sets`, `fits` and `pooled` are what the tasks have returned."""

    def __init__(self, run: "TrackedRun", part: Part) -> None:
        self._run, self._part = run, part
        self.study = run.study.part(part.name, part.plan, part.dataset)
        self.described: dict[str, Any] | None = None
        self.sets: ImputedSets | None = None
        self.are_sets_checked = False
        self.fits: dict[str, Fits] = {}
        self.pooled: dict[str, dict[str, Any]] = {}
        self._which = f": {part.name}" if part.name else ""
        self._done: dict[str, Result] = {}
        self._results: dict[str, AnalysisResult] = {}
        self._staging: Staging | None = None
        self._drawer = ExitStack()
        if part.dataset is not run.table:
            # The suite describes the plan's own rows. These are held to what the plan declares.
            with self._working():
                validation = validate_input(part.dataset, list(part.plan.data.columns), None)
            if not validation.success:
                run.study.use_validation(validation.summary())
                raise RejectedError(validation)

    @contextmanager
    def _working(self, title: str | None = None) -> Iterator[None]:
        with self._run.lock, in_estimand(self._run.job.plan, self._part.name), in_full():
            if title:
                self._run.progress(title)
            yield

    def describe(self) -> dict[str, Any]:
        with self._working(f"Describe what is missing{self._which}"):
            if self.described is None:
                found = describe_missingness(*described_table(self.study.dataset, self.study.plan))
                self._done["missingness"], self.described = found, found.to_json()
            return self.described

    def impute(self, workers: int | None) -> ImputedSets:
        """In one round, or under `m: auto` until the estimates are precise."""
        with self._working():
            if self.sets is None:
                study = self.study
                study.run("before imputing", self._done)
                give_sets = self._source_of_sets(workers)
                for m in study.rounds():
                    give_sets(m)
                    if study.plan.imputation.m == "auto":
                        as_task(f"Try {m} sets{self._which}", self._try_the_sets, name="Try the sets")
                # Prefect takes each part of a result for that task's work, so this holds a copy of the table.
                self.sets = replace(study.sets, dataset=copy(study.sets.dataset))
            return self.sets

    def _source_of_sets(self, workers: int | None) -> Callable[[int], None]:
        """A function that gives the study m sets, drawing those that are lacking."""
        run, part, job = self._run, self._part, self._run.job
        if part.imputer is None:
            return lambda m: self.study.use_sets(part.no_sets())
        is_whole = part.plan.data == job.plan.data
        table_hash = run.recorder.manifest["table_sha256"] if is_whole else table_sha256(part.dataset.frame)
        key = job.imputation_key(part.plan, table_hash, part.imputer.engine.model)
        self._staging = staging = open_staging(job, part, key)
        run.recorder.record_origin(part.name, key, staging)
        if staging.done:
            log(f"Took over {len(staging.done)} sets of run {staging.reused_from or 'that did not finish'}.")
        run.close_drawers()
        drawer = self._drawer.enter_context(open_drawer(staging.imputer, job.runner, workers or job.workers))
        self.study.fit_elsewhere = getattr(drawer, "fit", None)
        return partial(self._draw, staging, drawer)

    def _draw(self, staging: Staging, drawer: Drawer, m: int) -> None:
        if wanted := [index for index in range(m) if index not in staging.done]:
            release_freed_memory()
            head_start = self._run.job.head_start
            ready = head_start.sets_of(staging.imputer) if head_start else []
            with closing(drawer([index for index in wanted if index >= len(ready)])) as draws:

                def draw(batch: Sequence[int]) -> None:
                    for index in batch:
                        self._run.progress(f"Impute{self._which}", len(staging.done), m)
                        staging.add(index, ready[index] if index < len(ready) else next(draws))

                for batch, label in batches(wanted, "sets"):
                    as_task(f"Impute {label}{self._which}", partial(draw, batch), name="Impute a batch")
                    self._run.announcer.progress(len(staging.done), m)
        self.study.use_sets(staging.sets(m), staging.reused_from)

    def _try_the_sets(self) -> None:
        """The analyses tell whether these are enough. The last round's are kept for `analyse` and `pool`."""

        def perform(title: str, work: Callable[[], T]) -> T:
            self._run.progress(title)
            return work()

        study = self.study
        found = analyses.run_analyses(study.plan, study.sets, perform, study.fit_elsewhere)
        study.use_results({"analyses": found})
        self._results = dict(found.root)

    def close_drawer(self) -> None:
        self.study.fit_elsewhere = None
        self._drawer.close()

    def validate_sets(self, on_set: Callable[[int], None]) -> None:
        def report(done: int) -> None:
            self._run.progress(f"Validate the sets{self._which}", done, len(self.study.sets))
            on_set(done)

        with self._working():
            if len(self.study.sets) and not self.are_sets_checked:
                completed.validate_sets(self.study.sets, report)
            self.are_sets_checked = True

    def analyse(self, estimand: str | None, name: str) -> Fits:
        self._require_its_own(estimand)
        with self._working(f"Analyse: {full_name(estimand, name)}"):
            if name not in self.fits:
                study, tried = self.study, self._results.get(name)
                if tried and tried.fits:
                    self.fits[name] = tried.fits
                else:
                    self.fits[name] = analyses.fit_analysis(
                        study.sets, name, study.plan.analyses[name], study.fit_elsewhere
                    )
            return self.fits[name]

    def pool(self, estimand: str | None, name: str, fits: Fits) -> dict[str, Any]:
        self._require_its_own(estimand)
        if fits is not self.fits.get(name):
            raise UsageError(
                f"These fits are not those that `analyse` returned for '{name}' in this recording."
            )
        with self._working(f"Pool: {full_name(estimand, name)}"):
            if name not in self._results:
                self._results[name] = analyses.summarise_analysis(
                    self.study.sets, self.study.plan.analyses[name], fits
                )
            return self.pooled.setdefault(name, plain(self._results[name]))

    def _require_its_own(self, estimand: str | None) -> None:
        if estimand != self._part.name:
            raise UsageError(
                f"These are the sets of the estimand '{self._part.name}'. Pass those of '{estimand}'."
            )

    def conclude(self) -> None:
        """The steps that follow the analyses, such as the diagnostics and the sensitivity analysis."""
        with self._working():
            self._done["analyses"] = Analyses(
                {name: self._results[name] for name in self.study.plan.analyses}
            )
            self.study.run("in each round", self._done)
            self.study.run("after imputing", self._done)
            self.close_drawer()

    def record(self, after: Sequence[object]) -> list[object]:
        """The imputation model, and each set with its fits. Returns the tasks' results."""
        sets, recorder = self.study.sets, self._run.recorder
        work = partial(recorder.record_imputation, self._part, sets)
        recorded: list[object] = [
            as_task(f"Record the imputation model{self._which}", work, io=True, after=[self.sets])
        ]
        fits = self.study.results.analyses.records()
        for batch, label in batches(range(len(sets)), "sets", sets_per_child(len(sets))):
            record = partial(self._record_batch, fits, batch)
            recorded.append(
                as_task(f"Record {label}{self._which}", record, name="Record the sets", io=True, after=after)
            )
        return recorded

    def _record_batch(self, fits: dict[str, list[Any]], batch: Sequence[int]) -> list[str]:
        """Returns the child runs' ids."""
        assert self._staging
        sets, children = self.study.sets, []
        size = sets_per_child(len(sets))
        for first in range(0, len(batch), size):
            self._run.progress(f"Record the sets{self._which}", batch[first], len(sets))
            staged = [
                StagedSet(
                    index + 1,
                    self._staging.path(index),
                    sets.draws[index],
                    {name: of_each_set[index] for name, of_each_set in fits.items()},
                )
                for index in batch[first : first + size]
            ]
            children.append(self._run.recorder.record_sets(staged, len(sets), self._part.name))
        log(f"Logged {len(batch)} sets to MLflow, in {len(children)} child run(s).")
        return children

    def read_sets_from_the_record(self) -> None:
        """The flow may go on using them, when their staged files are gone."""
        if self.sets is not None and isinstance(draws := self.sets.draws, StoredDraws):
            draws.paths = self._run.recorder.set_paths(self._part.name, len(draws))
