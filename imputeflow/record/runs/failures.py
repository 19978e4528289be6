"""Ledger entries for runs that could not write their own: those that died, and those that never began."""

import uuid
from contextlib import suppress

from imputeflow.record.store.files import write_text
from imputeflow.record.store.ledger import Entry, Ledger, runs_in
from imputeflow.record.store.standing import unchanged_at
from imputeflow.record.store.workspace import Workspace, run_file

DIED = "The process ended before the run did."


def runs_of_plan(workspace: Workspace, name: str) -> list[Entry]:
    """Newest first."""
    return [run for run in reversed(runs_in(Ledger(workspace).entries())) if run["name"] == name]


def close_dead_runs(workspace: Workspace, name: str) -> list[Entry]:
    """The caller holds the plan's lock, so any run of it that has no ending is dead. Returns those runs."""
    dead = [run for run in runs_of_plan(workspace, name) if run["status"] == "unfinished"]
    for run in dead:
        Ledger(workspace).append("interrupted", name, run_id=run["run_id"], problem=DIED)
    return dead


def never_began(run: Entry) -> bool:
    """It failed before it had a cut, and a record of its own."""
    return "fingerprint" not in run


def standing_failure(workspace: Workspace, name: str) -> Entry | None:
    """The plan's last run, if it never began and no later look has found all well."""
    last = next(iter(runs_of_plan(workspace, name)), None)
    return last if last and never_began(last) and not unchanged_at(workspace, last["run_id"]) else None


def record_failure(workspace: Workspace, name: str, problem: str, details: str | None) -> str:
    """A failed run that has one entry and no files but error.txt. Returns its id."""
    run_id = uuid.uuid4().hex
    Ledger(workspace.create()).append("failed", name, run_id=run_id, problem=problem)
    if details:
        with suppress(OSError):
            write_text(workspace.artifact(run_file(run_id, "error.txt")), details)
    return run_id
