"""A run that is being recorded: what the tasks have done so far, and what each adds to the record.

Each step is done once. A second call gets the same result, so the record has one table, and one fit of each analysis.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import pandas as pd
from prefect import flow
from prefect.runtime import flow_run

from imputeflow.data.dataset import Dataset
from imputeflow.data.hashing import table_sha256
from imputeflow.errors import ExpectationsError, UsageError
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.schema import Plan
from imputeflow.record.runs.gates import data_gates, raise_on_failure, require_a_known_header
from imputeflow.record.runs.job import Job
from imputeflow.record.runs.recorder import Recorder
from imputeflow.record.store.deviations import deviation_events
from imputeflow.record.store.files import FORMAT
from imputeflow.record.store.load import Run
from imputeflow.record.store.snapshots import require_unchanged
from imputeflow.record.tracking.tracker import run_link
from imputeflow.study.results import GateResult, Results
from imputeflow.study.steps import Study
from imputeflow.tasks.announce import Announcer
from imputeflow.tasks.arguments import Table
from imputeflow.tasks.step import as_task, as_they_are, log
from imputeflow.tasks.tracked_part import TrackedPart
from imputeflow.validation.check import RejectedError, Validation, validate_input
from imputeflow.validation.suites import Suite

T = TypeVar("T")
_SUBFLOWS = {"Vary the assumptions": "sensitivity"}


class TrackedRun:
    """`plan` is the plan as the tasks are given it. `refusal` is why the table did not pass, if it did not."""

    def __init__(self, job: Job, plan: Plan, progress: Callable[..., None]) -> None:
        self.job, self.plan, self.progress = job, plan, progress
        # Tasks that were submitted share this run from their threads.
        self.lock = threading.RLock()
        # The results of earlier tasks that feed the next one which this run makes itself.
        self.upstream: Sequence[object] = ()
        self.recorder = self.perform("Open the record", self._open_the_record, io=True)
        run_id, ui = self.recorder.run_id, job.workspace.servers().get("mlflow")
        link = run_link(ui, job.tracker.address, self.recorder.experiment_id, run_id)
        self.announcer = Announcer(
            job.workspace,
            job.name,
            plan.notify,
            run_id,
            job.cut,
            link,
            job.progress,
            self.recorder.links.get("Dashboard"),
        )
        self.study = Study(job.plan, self.perform, Results(format=FORMAT, run_id=run_id, name=job.name))
        self.study.events += deviation_events(self.recorder.manifest["lock"])
        self.table: Dataset | None = None
        self.validation: Validation | None = None
        self.refusal: ExpectationsError | None = None
        self.baseline: Run | None = None
        self.parts: dict[str | None, TrackedPart] = {}
        self.has_ended = False
        self._frame: pd.DataFrame | None = None
        self._further_suites: list[Suite] = []

    def _open_the_record(self) -> Recorder:
        recorder = Recorder(self.job, flow_run.id)
        log(f"Recording '{self.job.name}' as run {recorder.run_id}.")
        return recorder

    def perform(self, title: str, work: Callable[[], T], **options: Any) -> T:
        """As a task, or for a long step as a subflow."""
        self.progress(title)
        if name := _SUBFLOWS.get(title.partition(":")[0]):  # It has no parameters, which Prefect would store.
            subflow = flow(name=f"imputeflow {name}", flow_run_name=name, persist_result=False, retries=0)
            perform: Callable[..., T] = subflow(lambda: as_task(title, work))
            return perform(wait_for=as_they_are(self.upstream))
        return as_task(title, work, after=self.upstream, **options)

    def versions(self) -> dict[str, Any]:
        """What Prefect shows beside an asset."""
        known = {"run_id": self.recorder.run_id, "cut": self.job.cut, "mlflow": self.announcer.link}
        known |= {"table_sha256": self.recorder.manifest.get("table_sha256"), **self.job.opened.version}
        return {key: value for key, value in known.items() if value is not None}

    def require_its_plan(self, plan: Plan) -> None:
        if self.has_ended:
            raise UsageError(
                "The recording has ended. Wait for the tasks that you submit before you leave it."
            )
        if plan is not self.plan and plan != self.plan:
            raise UsageError(
                f"This is another plan than '{self.job.name}' as it is being recorded. Pass that one."
            )

    def require_its_table(self, table: Table) -> Dataset:
        if self.table is None:
            raise UsageError("This table was read outside the recording. Call `read_data` inside it.")
        frames = [each for each in (self._frame, self.table.frame) if each is not None]
        if table is not self.table and not (
            isinstance(table, pd.DataFrame) and any(map(table.equals, frames))
        ):
            raise UsageError(
                "A recording has one table, and this is not the one that it read. Make your changes first, and "
                "pass the changed frame to `read_data`."
            )
        return self.table

    def read(self, frame: pd.DataFrame | None) -> Dataset:
        """The results name no column of a doubtful header."""
        with self.lock:
            if self.table is not None:
                return self.table if frame is None else self.require_its_table(frame)
            self.progress("Read the table")
            job = self.job
            if frame is not None or job.sources is None:
                job.open(frame)
            self.announcer.cut, self.study.plan = job.cut, job.plan
            self.study.results = self.study.results.model_copy(update={"cut": job.cut})
            self.recorder.record_inputs()
            dataset = job.opened.table()
            for path, sha256 in job.opened.hashes.items():
                require_unchanged(path, path, sha256)
            table_hash = table_sha256(dataset.frame)
            self.recorder.record_table(dataset, table_hash)
            require_a_known_header(job.plan, dataset, lambda: job.last_accepted_cut(table_hash))
            self.study.use_table(dataset)
            self.baseline = job.last_accepted_cut(table_hash) if job.plan.gates else None
            self._frame = None if frame is None else frame.copy(deep=False)
            self.table = dataset
            return dataset

    def validate(self, dataset: Dataset, further: Suite | None) -> Validation:
        """A table that was refused stays so, also where the flow catches the error and goes on."""
        with self.lock:
            if self.refusal:
                raise self.refusal
            self.progress("Validate the table")
            try:
                if self.validation is None:
                    self._use(validate_input(dataset, list(self.plan.data.columns), self.job.suite))
                    self.check_gates("data", partial(data_gates, self.job.plan, dataset, self.baseline))
                    raise_on_failure(self.study.results)
                if further and further not in (self.job.suite, *self._further_suites):
                    self._further_suites.append(further)
                    self._use(validate_input(dataset, [], further))
            except ExpectationsError as error:
                self.refusal, self.validation = error, None
                raise
            assert self.validation
            return self.validation

    def _use(self, found: Validation) -> None:
        validation = self.validation + found if self.validation else found
        self.recorder.record_validation(validation, self._further_suites)
        self.study.use_validation(validation.summary())
        if not found.success:
            raise RejectedError(validation)
        self.study.events += found.events
        self.validation = validation

    def check_gates(self, on: str, measure: Callable[[], list[GateResult]]) -> None:
        def check() -> list[GateResult]:
            outcomes = measure()
            for outcome in outcomes:
                log(f"{outcome.gate} {outcome.status}. {outcome.message}")
            return outcomes

        outcomes = self.perform(f"Check the gates on the {on}", check) if self.plan.gates else []
        self.study.use_gates(outcomes)
        for outcome in outcomes:
            self.announcer.gate(outcome)

    def part(self, estimand: str | None) -> TrackedPart:
        """It checks the plan against the table, if that was not done before the flow."""
        with self.lock:
            if not self.parts:
                prepare = partial(self.job.prepared, self.study.dataset)
                self.study.plan, parts = self.job.parts or as_task("Check the plan", prepare)
                self.parts = {part.name: TrackedPart(self, part) for part in parts}
            return self.parts[estimand]

    def part_with(self, sets: ImputedSets) -> TrackedPart:
        for part in self.parts.values():
            if part.sets is sets:
                return part
        raise UsageError("These sets are not this recording's. Pass those that `impute` returned inside it.")

    def close_drawers(self) -> None:
        for part in self.parts.values():
            part.close_drawer()
