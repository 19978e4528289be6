"""How a recorded run begins, and how it ends: finished, rejected, failed or interrupted."""

import shutil
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from imputeflow.errors import CancelledError, ImputeflowError, UsageError
from imputeflow.flows.cancellation import heeding_cancellation
from imputeflow.flows.pipeline import pipeline
from imputeflow.plan.schema import Plan
from imputeflow.record.runs.disclosure import details_of, public_text
from imputeflow.record.runs.failures import DIED
from imputeflow.record.runs.job import Job
from imputeflow.record.store.credentials import without_secrets
from imputeflow.record.store.load import Run
from imputeflow.record.tracking.turns import taking_the_turn
from imputeflow.tasks.announce import Announcer
from imputeflow.tasks.step import RECORDING, active_recording, guarded, log
from imputeflow.tasks.tracked_run import TrackedRun

_STOPPED = "The run was stopped."


@dataclass
class Recording:
    """`run_id` is known at once, and `run` when the block has been left."""

    run_id: str
    run: Run | None = None


@contextmanager
def in_its_turn(job: Job) -> Iterator[None]:
    """Runs of one plan wait for each other, on whichever machines they are."""
    if (enclosing := active_recording()) and enclosing.job.name == job.name:
        raise UsageError(
            f"'{job.name}' is being recorded already. Leave that block first, or use another name."
        )
    with taking_the_turn(job.workspace, job.name, lambda: job.progress("Wait for another run of this plan")):
        yield


@contextmanager
def recorded(job: Job, plan: Plan) -> Iterator[Recording]:
    """Tasks that are given `plan` record to a new run. Leaving does the rest, and seals it. The caller has the turn."""
    with guarded(plan):
        run = TrackedRun(job, plan, heeding_cancellation(job.progress))
    if job.is_deployed:
        for dead in run.recorder.dead_runs:
            Announcer(job.workspace, job.name, plan.notify, dead["run_id"], dead.get("cut")).ending(
                "failed", DIED
            )
    recording, token = Recording(run.recorder.run_id), RECORDING.set(run)
    raised, rejection = None, None
    try:
        try:
            yield recording
            with guarded(plan):
                pipeline(run)
        except Exception as error:
            raised, rejection = error, run.refusal or _as_rejection(error)
            if rejection is None:
                raise
        with guarded(plan):
            _seal(run, rejection)
    except BaseException as error:
        _abandon(run, error)
        raise
    finally:
        run.has_ended = True
        RECORDING.reset(token)
        run.close_drawers()
    if raised and rejection:
        _note_the_run(raised, run, "rejected")
        run.announcer.ending("rejected", public_text(rejection, plan))
        raise raised
    run.announcer.finished(run.study.results, run.study.dataset)
    record = job.record()
    recording.run = Run(record, record.find(recording.run_id))


def _as_rejection(error: Exception) -> ImputeflowError | None:
    """A fault of the cut is a rejection, whose record is sealed like any other."""
    if not isinstance(error, ImputeflowError):
        return None
    cause = error.original or error
    is_the_cuts = cause.exit_status in (2, 3) and not isinstance(cause, UsageError) and not cause.at_source
    return cause if is_the_cuts else None


def _seal(run: TrackedRun, rejection: ImputeflowError | None) -> None:
    status = "rejected" if rejection else "finished"
    problem, details = (
        (public_text(rejection, run.plan), details_of(rejection)) if rejection else (None, None)
    )

    def seal() -> None:
        run.recorder.seal(status, run.study.results, problem, details)
        log(f"Run {run.recorder.run_id} is sealed as {status}.")

    with run.lock:
        run.perform("Seal the record", seal, io=True, asset=None if rejection else "result")
        if run.recorder.manifest["sets"]:
            for part in run.parts.values():
                part.read_sets_from_the_record()
            shutil.rmtree(run.job.staging_folder, ignore_errors=True)


def _abandon(run: TrackedRun, error: BaseException) -> None:
    recorder = run.recorder
    if isinstance(error, CancelledError):
        recorder.abandon("interrupted", str(error), None)
        _note_the_run(error, run, "interrupted", "Its sets are kept.")
    elif isinstance(error, Exception):
        if isinstance(error, ImputeflowError):
            cause = error.original or error
            problem, details, is_withheld = (
                public_text(cause, run.plan),
                details_of(cause),
                bool(cause.details),
            )
        else:
            problem = f"The caller's own code raised {type(error).__name__}."
            details, is_withheld = without_secrets("".join(traceback.format_exception(error))), False
        recorder.abandon("failed", problem, details)
        file = recorder.path("error.txt")
        _note_the_run(
            error, run, "failed", *([f"The details are in {file}"] if is_withheld and file.exists() else [])
        )
        run.announcer.ending("failed", problem)
    else:
        recorder.abandon("interrupted", _STOPPED, None)
        if run.job.is_deployed:  # Nobody is watching it.
            run.announcer.ending("failed", _STOPPED)


def _note_the_run(error: Exception, run: TrackedRun, status: str, *further: str) -> None:
    """On the error, and on the one that it stands in for."""
    for each in filter(None, (error, getattr(error, "original", None))):
        if isinstance(each, ImputeflowError):
            each.run_id = run.recorder.run_id
        for note in (f"Recorded as the {status} run {run.recorder.run_id}.", *further):
            each.add_note(note)
