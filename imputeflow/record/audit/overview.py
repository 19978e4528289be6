"""Where every plan of a workspace stands: the dashboard's content. It holds results, never rows."""

import re
import shutil
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from imputeflow.errors import RecordError
from imputeflow.record.store.files import sha256_of, utc_now
from imputeflow.record.store.ledger import Entry
from imputeflow.record.store.load import Run
from imputeflow.record.store.mlflow_files import keep_mlflow_apart
from imputeflow.record.store.outputs import text_writer, write_together
from imputeflow.record.store.record import Record
from imputeflow.record.store.standing import schedule_state, unchanged_at
from imputeflow.record.store.workspace import Workspace, run_file, slug
from imputeflow.record.tracking.tracker import run_link
from imputeflow.record.upgrade import public_problem
from imputeflow.report.dashboard import PlanState, RunState, render_dashboard
from imputeflow.study.results import Results
from imputeflow.system import make_private

_REPORT = re.compile(r"reports/([0-9a-f]{32})\.html")


def write_dashboard(workspace: Workspace, folder: Path, mlflow_ui: str | None) -> Path:
    """index.html, with the report of each run that verifies beside it in reports/, and no other."""
    page, reports = dashboard_of(workspace, mlflow_ui)
    copies = {folder / name: source for name, source in reports.items()}
    kept = {
        copy for copy, source in copies.items() if copy.is_file() and sha256_of(copy) == sha256_of(source)
    }
    for copy in kept:
        make_private(copy)
    earlier = [path for path in folder.glob("reports/*") if _REPORT.fullmatch(f"reports/{path.name}")]
    writers = {copy: partial(shutil.copyfile, source) for copy, source in copies.items() if copy not in kept}
    write_together({folder / "index.html": text_writer(page), **writers}, set(earlier) - kept)
    return folder / "index.html"


def dashboard_of(workspace: Workspace, mlflow_ui: str | None) -> tuple[str, dict[str, Path]]:
    """The page, and the record's file for each of its links to a report."""
    record = Record(keep_mlflow_apart(workspace))
    names = set() if record.ledger_problems else {run["name"] for run in record.runs}
    plans = [_plan_state(record, name, mlflow_ui) for name in sorted(names)]
    reports = {
        run.report: workspace.artifact(run_file(run.run_id, "report.html"))
        for plan in plans
        for run in plan.runs
        if run.report
    }
    head = record.entries[-1]["hash"] if record.entries else None
    return render_dashboard(plans, utc_now(), record.ledger_problems, head), reports


def report_at(workspace: Workspace, link: str) -> Path | None:
    """The report that the page links to under this name, if its run verifies."""
    if found := _REPORT.fullmatch(link):
        record = Record(workspace)
        for summary in (run for run in record.runs if run["run_id"] == found[1]):
            with suppress(RecordError):
                run = Run(record, summary)
                return run.report if _report_link(run) else None
    return None


def _plan_state(record: Record, name: str, mlflow_ui: str | None) -> PlanState:
    summaries = record.runs_of(name)[::-1]
    runs = [_run_state(record, summary, mlflow_ui) for summary in summaries]
    accepted = [each for each in summaries if each["status"] == "finished"]
    if runs[-1].status == "unfinished" and record.workspace.is_locked(f"plan-{slug(name)}"):
        runs[-1] = replace(runs[-1], status="running")
    problems = record.run_problems(accepted[-1]) if accepted else None
    return PlanState(name, slug(name), runs, problems, schedule_state(record.workspace, name))


def _run_state(record: Record, summary: Entry, ui: str | None) -> RunState:
    run_id = summary["run_id"]
    results, report, damaged = Results(), None, False
    if summary.get("manifest_sha256"):
        try:
            run = Run(record, summary)
            results, report = run.parsed_results, _report_link(run)
        except RecordError:
            damaged = True
    link = partial(run_link, ui, summary.get("tracking"), summary.get("experiment_id", ""))
    return RunState(
        **{key: summary[key] for key in ("run_id", "status", "time")},
        approvals=[] if damaged else summary["approvals"],
        cut=summary.get("cut"),
        problem=public_problem(summary),
        table=summary.get("table_sha256"),
        damaged=damaged,
        unchanged_at=unchanged_at(record.workspace, run_id),
        results=results,
        report=report,
        mlflow=link(run_id) if "experiment_id" in summary else None,
        mlflow_cuts=link(None) if results.primary else None,
    )


def _report_link(run: Run) -> str | None:
    link = f"reports/{run.run_id}.html"
    has_report = run_file(run.run_id, "report.html") in run.manifest["files"]
    return link if has_report and _REPORT.fullmatch(link) else None
