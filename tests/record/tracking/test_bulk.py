import sqlite3
from contextlib import closing

import pytest

from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking import bulk, tracked_runs
from imputeflow.record.tracking.local_store import TrackingError
from imputeflow.record.tracking.tracker import Tracker


def rows_of(workspace, run_id):
    """Of every table that can refer to a run, without the run's id."""
    with closing(sqlite3.connect(workspace.mlflow_database)) as store:
        tables = [name for (name,) in store.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        found = {name: [str(row) for row in store.execute(f"SELECT * FROM {name}")] for name in tables}
    return {
        name: sorted(row.replace(run_id, "") for row in rows if run_id in row) for name, rows in found.items()
    }


def test_runs_in_bulk_leave_the_rows_that_the_client_would(tmp_path, monkeypatch):
    monkeypatch.setattr(tracked_runs, "_now", lambda: 1_700_000_000_000)
    workspace, found = Workspace(tmp_path).create(), []
    runs = tracked_runs.TrackedRuns(tracker := Tracker(workspace), "study", "study")
    assert bulk.takes_bulk(tracker.store)
    for runs.in_bulk in (True, False):
        child = runs.start_child("set 1", {"mlflow.user": "someone"})
        metrics = {"a/estimate": 1.5, "a/none": float("nan"), "a/huge": float("inf")}
        runs.log(child, metrics, {"set": "1"}, {"set_sha256": "f" * 64})
        runs.end_children([child])
        runs.end_children([child])  # As after an answer that was lost.
        # The client takes a run's start from the real clock.
        told = str([rows_of(workspace, child), runs._info[child]])
        found.append(told.replace(child, "").replace(str(runs._info[child]["start_time"]), "1700000000000"))
    assert found[0] == found[1] and found[0].count("a/huge") == 2


def test_a_key_that_mlflow_refuses_is_refused_in_bulk_too(tmp_path):
    runs = tracked_runs.TrackedRuns(tracker := Tracker(Workspace(tmp_path).create()), "study", "study")
    runs.log(child := runs.start_child("set 1", {}), {"x[T.a]": 1.0})
    with pytest.raises(TrackingError, match="Invalid value"):
        runs.end_children([child])
    assert tracker.find_run(child) is None
