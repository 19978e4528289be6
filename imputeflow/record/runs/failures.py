"""Ledger entries for runs that could not write their own: those that died, and those that never began."""

import uuid
from contextlib import suppress

from imputeflow.record.store.fetching import was_made_here
from imputeflow.record.store.files import write_text
from imputeflow.record.store.ledger import Entry, runs_in
from imputeflow.record.store.shared import append_ending, entries_of_study, ledger_of
from imputeflow.record.store.standing import note_unchanged, unchanged_at
from imputeflow.record.store.workspace import Workspace, run_file

DIED = "The process ended before the run did."


def runs_of_plan(workspace: Workspace, name: str) -> list[Entry]:
    """Newest first, as the workspace last saw them."""
    return runs_in(entries_of_study(workspace, name))[::-1]


def close_dead_runs(workspace: Workspace, name: str, has_the_turn: bool = True) -> list[Entry]:
    """The caller holds the plan's lock, so any run of this workspace that has no ending is dead. Returns those.

    With the study's turn on the server too, so is any other's.
    """
    unfinished = (run for run in runs_of_plan(workspace, name) if run["status"] == "unfinished")
    dead = [
        run
        for run in unfinished
        if has_the_turn or "study" not in run or was_made_here(workspace, run["run_id"])
    ]
    for run in dead:
        append_ending(workspace, "interrupted", name, run_id=run["run_id"], problem=DIED)
    return dead


def hand_in_endings(workspace: Workspace, name: str) -> None:
    """Give the server's ledger the endings that it could not take while it was away."""
    if workspace.server:
        ledger = ledger_of(workspace, name)
        lacking = {run["run_id"] for run in runs_in(ledger.entries()) if run["status"] == "unfinished"}
        for run in runs_of_plan(workspace, name):
            if run["run_id"] in lacking and run["status"] in ("failed", "interrupted"):
                append_ending(
                    workspace, run["status"], name, run_id=run["run_id"], problem=run.get("problem")
                )


def never_began(run: Entry) -> bool:
    """It failed before it had a record of its own."""
    return "fingerprint" not in run and "experiment_id" not in run


def standing_failure(workspace: Workspace, name: str) -> Entry | None:
    """The plan's last run, if it never began and no later look has found all well."""
    last = next(iter(runs_of_plan(workspace, name)), None)
    if not last or not never_began(last) or unchanged_at(workspace, last["run_id"]):
        return None
    is_over = any(entry.get("failure") == last["run_id"] for entry in entries_of_study(workspace, name))
    return None if is_over else last


def note_recovery(workspace: Workspace, name: str) -> None:
    """If the sources failed to open last time, that is over. The next worker may have only the server to tell it."""
    if failure := standing_failure(workspace, name):
        note_unchanged(workspace, failure["run_id"])
        if workspace.server:
            ledger_of(workspace, name).append("recovered", name, failure=failure["run_id"])


def record_failure(workspace: Workspace, name: str, problem: str, details: str | None) -> str:
    """A failed run that has one entry and no files but error.txt. Returns its id."""
    run_id = uuid.uuid4().hex
    append_ending(workspace.create(), "failed", name, run_id=run_id, problem=problem)
    if details:
        with suppress(OSError):
            write_text(workspace.artifact(run_file(run_id, "error.txt")), details)
    return run_id
