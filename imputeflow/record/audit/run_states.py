"""A study as the dashboard shows it, read from the record. Nothing is taken from a run that does not verify."""

from collections.abc import Mapping
from dataclasses import replace

from imputeflow.errors import RecordError
from imputeflow.record.store.deviations import DEVIATION
from imputeflow.record.store.ledger import Entry
from imputeflow.record.store.load import Run
from imputeflow.record.store.record import Record
from imputeflow.record.store.standing import unchanged_at
from imputeflow.record.store.workspace import run_file, slug
from imputeflow.record.tracking.links import Addresses, lock_of
from imputeflow.record.upgrade import public_problem
from imputeflow.report.dashboard.state import RunState
from imputeflow.report.standing import Lock, Signature, Standing


def read_run(
    record: Record, summary: Entry, lock: Entry | None, addresses: Addresses
) -> tuple[RunState, Run | None]:
    """Its state, and the run itself if it is sealed and verifies. `lock` is the last one before it."""
    run_id = summary["run_id"]
    if not summary.get("manifest_sha256") or record.is_elsewhere(summary):
        return _from_the_ledger(record, summary, lock, addresses), None
    try:
        run = Run(record, summary)
        return (_on_the_server if record.is_foreign(summary) else _sealed)(run, addresses), run
    except RecordError as error:
        problems = record.run_problems(summary) or [str(error)]
    return RunState(Standing(run_id, problems=problems), summary["status"], summary["time"]), None


def _from_the_ledger(record: Record, summary: Entry, lock: Entry | None, addresses: Addresses) -> RunState:
    status, problem = summary["status"], public_problem(summary)
    is_last = summary is record.runs_of(summary["name"])[0]
    if status == "unfinished" and is_last and record.workspace.is_locked(f"plan-{slug(summary['name'])}"):
        status = "running"
    elif status == "unfinished" and record.is_foreign(summary):
        problem = "It has no ending. It is still running on another worker, or was killed there."
    standing = Standing(
        summary["run_id"],
        Lock(lock["time"], lock["user"], None) if lock else None,
        summary.get("reason"),
        [Signature(**each) for each in summary["approvals"]],
        links=addresses.links(summary),
        kept="elsewhere" if summary.get("manifest_sha256") else "here",
    )
    return RunState(
        standing,
        status,
        summary["time"],
        summary.get("cut"),
        stopped_by=[problem] if problem else [],
        unchanged_at=unchanged_at(record.workspace, summary["run_id"]),
    )


def _on_the_server(run: Run, addresses: Addresses) -> RunState:
    """Its report is fetched now, so that a changed one shows as damage."""
    state = _sealed(run, addresses)
    if state.has_report:
        run.file(run_file(run.run_id, "report.html"))
    return replace(state, standing=replace(state.standing, kept="on the server"))


def _sealed(run: Run, addresses: Addresses) -> RunState:
    summary, results = run.summary, run.parsed_results
    standing = Standing(
        run.run_id,
        lock_of(run.manifest),
        summary.get("reason"),
        [Signature(**each) for each in summary["approvals"]],
        problems=[],
        links=addresses.links({"prefect_run_id": run.manifest.get("prefect_run_id")} | summary),
    )
    state = RunState(
        standing,
        run.status,
        summary["time"],
        summary.get("cut"),
        summary.get("table_sha256"),
        results,
        unchanged_at=unchanged_at(run.workspace, run.run_id),
        has_report=run_file(run.run_id, "report.html") in run.manifest["files"],
    )
    if run.status != "finished":
        gates = [f"The gate {gate.gate} stopped it. {gate.text}" for gate in results.gates_that("failed")]
        return replace(state, stopped_by=gates or list(filter(None, [public_problem(summary)])))
    findings = results.verdict.findings if results.verdict else []
    return replace(state, findings=[_in_words(each) for each in findings if each["code"] != DEVIATION])


def _in_words(finding: Mapping[str, object]) -> str:
    return f"{finding['column']}: {finding['problem']}" if finding["column"] else str(finding["problem"])
