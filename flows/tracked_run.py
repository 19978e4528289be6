"""What the lines of the pipeline do, and how a run ends: finished, rejected, failed or interrupted."""

import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, TypeVar

from prefect import flow
from prefect.runtime import flow_run

from imputeflow.errors import CancelledError, ImputeflowError
from imputeflow.flows.announce import Announcer
from imputeflow.flows.cancellation import heeding_cancellation
from imputeflow.plan.schema import in_estimand
from imputeflow.record.runs.disclosure import details_of, in_full, public_text, without_cell_values
from imputeflow.record.runs.gates import data_gates, raise_on_failure, result_gates
from imputeflow.record.runs.job import Job
from imputeflow.record.runs.recorder import Recorder, StagedSet, sets_per_child
from imputeflow.record.store.deviations import deviation_events
from imputeflow.record.store.files import FORMAT
from imputeflow.record.store.load import Run, load_run
from imputeflow.record.store.staging import Staging
from imputeflow.record.tracking.links import standing_when_sealed
from imputeflow.record.tracking.tracker import run_link
from imputeflow.report.run_report import render_report
from imputeflow.servers.runners import Drawer, open_drawer
from imputeflow.study.parts import Part
from imputeflow.study.results import GateResult, Results
from imputeflow.study.steps import Study
from imputeflow.tasks import recording, statistics
from imputeflow.tasks.step import as_task, batches
from imputeflow.validation.check import RejectedError

T = TypeVar("T")
_SUBFLOWS = {"Vary the assumptions": "sensitivity"}
_STOPPED = "The run was stopped."


class TrackedRun:
    def __init__(self, job: Job) -> None:
        self.job, self.plan = job, job.plan
        self._progress = heeding_cancellation(job.progress)
        self.recorder = self._perform("Open the record", partial(Recorder, job, flow_run.id), io=True)
        run_id, ui = self.recorder.run_id, job.workspace.servers().get("mlflow")
        link = run_link(ui, job.tracker.address, self.recorder.experiment_id, run_id)
        self.announcer = Announcer(
            job.workspace,
            job.name,
            job.plan.notify,
            run_id,
            job.cut,
            link,
            job.progress,
            self.recorder.links.get("Dashboard"),
        )
        self.study = Study(job.plan, self._perform, Results(format=FORMAT, run_id=run_id, name=job.name))
        self.study.events += deviation_events(self.recorder.manifest["lock"])
        self._drawn: list[tuple[Part, Study, Staging | None]] = []

    def _perform(self, title: str, work: Callable[[], T], io: bool = False) -> T:
        self._progress(title)
        if name := _SUBFLOWS.get(title.partition(":")[0]):  # It has no parameters, which Prefect would store.
            subflow = flow(name=f"imputeflow {name}", flow_run_name=name, persist_result=False, retries=0)
            return subflow(lambda: as_task(title, work))()
        return as_task(title, work, io=io)

    def record(self, pipeline: Callable[["TrackedRun"], None]) -> Run:
        try:
            with in_full(), without_cell_values():
                error = self._rejection(pipeline)
                problem, details = self._told(error) if error else (None, None)
                status = "rejected" if error else "finished"
                seal = partial(self.recorder.seal, status, self.study.results, problem, details)
                self._perform("Seal the record", seal, io=True)
        except CancelledError as stop:
            self.recorder.abandon("interrupted", str(stop), None)
            self._note_the_run(stop, "interrupted")
            stop.add_note("Its sets are kept.")
            raise
        except ImputeflowError as failure:
            problem, details = self._told(failure)
            self.recorder.abandon("failed", problem, details)
            self._note_the_run(failure, "failed")
            if failure.details and self.recorder.path("error.txt").exists():
                failure.add_note(f"The details are in {self.recorder.path('error.txt')}")
            self.announcer.ending("failed", problem)
            raise
        except BaseException:
            self.recorder.abandon("interrupted", _STOPPED, None)
            if self.job.is_deployed:  # Nobody is watching it.
                self.announcer.ending("failed", _STOPPED)
            raise
        if self.recorder.manifest["sets"]:
            shutil.rmtree(self.job.staging_folder, ignore_errors=True)
        if error:
            self._note_the_run(error, "rejected")
            self.announcer.ending("rejected", str(problem))
            raise error
        self.announcer.finished(self.study.results, self.study.dataset)
        return load_run(self.recorder.run_id, home=self.job.workspace.home)

    def _told(self, error: ImputeflowError) -> tuple[str, str | None]:
        """What everyone is told of it, and what goes into the run's folder alone."""
        return public_text(error, self.plan), details_of(error)

    def _note_the_run(self, error: ImputeflowError, status: str) -> None:
        error.run_id = self.recorder.run_id
        error.add_note(f"Recorded as the {status} run {error.run_id}.")

    def _rejection(self, pipeline: Callable[["TrackedRun"], None]) -> ImputeflowError | None:
        """A fault of the cut is a rejection, whose record is sealed like any other."""
        try:
            with in_full():
                pipeline(self)
            raise_on_failure(self.study.results)
        except ImputeflowError as error:
            if error.exit_status not in (2, 3):
                raise
            if isinstance(error, RejectedError):
                self.study.use_validation(error.validation.summary())
            return error
        return None

    def read_table(self) -> None:
        self._progress("Read the table")
        as_task("Snapshot the inputs", self.recorder.record_inputs, io=True)
        table_sha256 = recording.read_table(self.job, self.recorder, self.study)
        self.baseline = self.job.last_accepted_cut(table_sha256) if self.plan.gates else None

    def validate_table(self) -> None:
        self._progress("Validate the table")
        validation = statistics.validate_data(self.study.dataset, self.plan, self.job.suite)
        self.study.use_validation(validation.summary())
        self.study.events += validation.events

    def check_gates_on_data(self) -> None:
        self._check_gates("data", partial(data_gates, self.plan, self.study.dataset, self.baseline))
        raise_on_failure(self.study.results)

    def _check_gates(self, on: str, measure: Callable[[], list[GateResult]]) -> None:
        outcomes = as_task(f"Check the gates on the {on}", measure) if self.plan.gates else []
        self.study.use_gates(outcomes)
        for outcome in outcomes:
            self.announcer.gate(outcome)

    def parts(self) -> list[Part]:
        """It checks the plan against the table, if that was not done before the flow."""
        prepare = partial(self.job.prepared, self.study.dataset)
        self.study.plan, parts = self.job.parts or as_task("Check the plan", prepare)
        return parts

    @contextmanager
    def imputing(self, part: Part) -> Iterator[tuple[Study, Callable[[int], None]]]:
        """Yields the part's study, and a function that gives it m sets, drawing those that are lacking."""
        study, which = (
            self.study.part(part.name, part.plan, part.dataset),
            f": {part.name}" if part.name else "",
        )
        with in_estimand(self.plan, part.name), in_full():
            if part.dataset is not self.study.dataset:
                # The suite describes the plan's own rows. These are held to what the plan declares.
                statistics.validate_data(part.dataset, part.plan.model_copy(update={"expectations": None}))
            if part.imputer is None:
                self._drawn.append((part, study, None))
                yield study, lambda m: study.use_sets(part.no_sets())
                return
            staging, key = recording.prepare_imputation(
                self.job, part, self.recorder, f"Prepare the imputation{which}"
            )
            self.recorder.record_origin(part.name, key, staging)
            self._drawn.append((part, study, staging))
            with open_drawer(staging.imputer, self.job.runner, self.job.workers) as drawer:
                study.fit_elsewhere = getattr(drawer, "fit", None)
                yield study, partial(self._impute, study, staging, drawer, which)

    def _impute(self, study: Study, staging: Staging, drawer: Drawer, which: str, m: int) -> None:
        if wanted := [index for index in range(m) if index not in staging.done]:
            with closing(drawer(wanted)) as draws:

                def draw(batch: Sequence[int]) -> None:
                    for index in batch:
                        self._progress(f"Impute{which}", len(staging.done), m)
                        staging.add(index, next(draws))

                for batch, label in batches(wanted, "sets"):
                    as_task(f"Impute {label}{which}", partial(draw, batch), name="Impute")
                    self.announcer.progress(len(staging.done), m)
        study.use_sets(sets := staging.sets(m), staging.reused_from)
        statistics.validate_sets(sets, lambda done: self._progress(f"Validate the sets{which}", done, m))

    def show_pooled(self, study: Study) -> None:
        if table := next((each for each in study.results.analyses.to_tables() if each.in_terminal), None):
            self.job.preview(table)

    def judge_results(self) -> None:
        study = self.study
        study.gather()
        self._check_gates(
            "results", partial(result_gates, self.plan, study.dataset, study.results, self.baseline)
        )
        study.conclude()

    def record_sets(self) -> None:
        for part, study, staging in self._drawn:
            which = f": {part.name}" if part.name else ""
            work = partial(self.recorder.record_imputation, part, study.sets)
            as_task(f"Record the imputation model{which}", work, io=True)
            records = study.results.analyses.records()
            for batch, label in batches(range(len(study.sets)), "sets", sets_per_child(len(study.sets))):
                assert staging is not None
                work = partial(self._record_batch, part.name, study, staging, records, batch)
                as_task(f"Record {label}{which}", work, name="Record the sets", io=True)
        work = partial(self.recorder.record_seed, self.study.results.seed, self.study.results.m)
        as_task("Record the seed", work, io=True)

    def _record_batch(
        self,
        estimand: str | None,
        study: Study,
        staging: Staging,
        fits: Mapping[str, list[Any]],
        batch: Sequence[int],
    ) -> None:
        m = len(study.sets)
        size = sets_per_child(m)
        for first in range(0, len(batch), size):
            self._progress(f"Record the sets: {estimand}" if estimand else "Record the sets", batch[first], m)
            staged = [
                StagedSet(
                    index + 1,
                    staging.path(index),
                    study.sets.draws[index],
                    {name: of_each_set[index] for name, of_each_set in fits.items()},
                )
                for index in batch[first : first + size]
            ]
            self.recorder.record_sets(staged, m, estimand)

    def write_report(self) -> None:
        def write() -> None:
            standing = standing_when_sealed(self.recorder.manifest, self.recorder.links)
            self.recorder.add_text(
                "report.html", render_report(self.study, self.recorder.provenance(), standing)
            )

        self._perform("Write the report", write)
