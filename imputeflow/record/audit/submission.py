"""A recorded run as ADaM, as analysis results data, or as the tables of a study report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from imputeflow import __version__
from imputeflow.context import Context
from imputeflow.errors import UsageError
from imputeflow.imputation.sets import unimputed
from imputeflow.plan.schema import Plan
from imputeflow.record.store.load import Run
from imputeflow.record.store.outputs import write_together
from imputeflow.record.store.plans import lock_statement
from imputeflow.record.upgrade import with_counts
from imputeflow.report.document import pages_of
from imputeflow.report.results_data import write_results_data
from imputeflow.report.rtf import write_rtf
from imputeflow.report.word import write_docx
from imputeflow.study.exhibits import exhibits_of, statistics_of
from imputeflow.study.recorded import RecordedPart

_DRY_RUN = "BLINDED DRY RUN: the arms are dummies, dealt at random."


def write_adam(run: Run, estimand: str | None, path: Path) -> list[str]:
    """Each of these returns what the user should know of the file."""
    parts = recorded_parts(run, estimand)
    writers, notes = parts[0].plan.endpoint.adam_files(parts, path)
    write_together(writers)
    return notes


def write_ard(run: Run, estimand: str | None, path: Path) -> list[str]:
    statistics = statistics_of(context_of(run, recorded_parts(run, estimand)))
    origin = {"run_id": run.run_id} | ({"blinded": _DRY_RUN} if run.plan.blinded else {})
    write_together({path: partial(write_results_data, statistics, origin, path.suffix.lower())})
    return []


def write_tables(run: Run, estimand: str | None, path: Path) -> list[str]:
    parts, lock = recorded_parts(run, estimand), run.manifest["lock"]
    whole = context_of(run, parts)
    exhibits = exhibits_of(whole)
    pages = list(pages_of(whole, exhibits.chosen, lock and lock_statement(lock)))
    ended = run.manifest["ended"][:19].replace("T", " ")
    source = f"Source: imputeflow run {run.run_id} of {run.summary['cut']}, ended {ended} UTC."
    write = write_rtf if path.suffix.lower() == ".rtf" else write_docx
    study = parts[0].study or run.summary["name"]
    header = f"{study}. {_DRY_RUN}" if run.plan.blinded else study
    write_together({path: partial(write, pages, header, source)})
    verdict = run.parsed_results.verdict
    if verdict and verdict.findings:
        points = (
            f"The run's verdict has {len(verdict.findings)} point(s) to check, which the last page lists."
        )
        return [*exhibits.notes, points]
    return exhibits.notes


def context_of(run: Run, parts: Sequence[RecordedPart]) -> Context:
    """Of the whole plan, with these of its estimands."""
    if not run.plan.estimands:
        return parts[0]
    estimands = {str(part.name): part for part in parts}
    return Context(None, run.plan, run.parsed_results, run.table, lambda: run.sets, estimands)


def recorded_parts(run: Run, estimand: str | None = None) -> list[RecordedPart]:
    if run.status != "finished":
        raise UsageError(
            f"Run {run.run_id} was {run.status}, so it has no accepted result. Export a finished run."
        )
    parts = run.plan.parts()
    if estimand is not None and estimand not in parts:
        known = ", ".join(filter(None, parts))
        remedy = f"Choose from: {known}." if known else "Name none."
        raise UsageError(f"The run has no estimand '{estimand}'. {remedy}")
    return [_recorded_part(run, name, plan) for name, plan in parts.items() if estimand in (None, name)]


def _recorded_part(run: Run, name: str | None, plan: Plan) -> RecordedPart:
    """With the record's copy of the endpoint's files, and the events that its rules found in the run."""
    results = run.parsed_results.estimands[name] if name else run.parsed_results
    found_events = run.imputation(name)["table"].get("found_events", {})
    table = replace(run.estimand_tables().get(name or "") or run.table, found_events=found_events)
    endpoint = plan.endpoint.with_files(run.snapshot_of)
    part = RecordedPart(
        name,
        plan.model_copy(update={"endpoint": endpoint}),
        results,
        table,
        partial(run.sets_of, name) if results.m else partial(unimputed, table, endpoint),
        run_id=run.run_id,
        release=run.manifest["environment"]["packages"].get("imputeflow", __version__),
        ended=run.manifest["ended"],
        snapshot_of=run.snapshot_of,
    )
    return with_counts(part)
