"""Each kind of thing that MLflow stores is edited in turn, in a new workspace and in the first release's."""

import os
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import pytest

import imputeflow as imf
from imputeflow.record.tracking.local_store import copy_store
from imputeflow.record.tracking.tracker import PARENT_TAG, Tracker
from tests.flows.support import cli, cli_json, write_plan

# Which rows tell of a run, and the columns that MLflow neither fills for us nor shows.
ROWS = {
    "runs": "run_uuid = :run",
    "params": "run_uuid = :run",
    "tags": "run_uuid = :run",
    "metrics": "run_uuid = :run",
    "latest_metrics": "run_uuid = :run",
    "experiments": "experiment_id = 1",
    "inputs": "destination_id = :run",
    "input_tags": "input_uuid IN (SELECT input_uuid FROM inputs WHERE destination_id = :run)",
    "datasets": "dataset_uuid IN (SELECT source_id FROM inputs WHERE destination_id = :run)",
}
UNUSED = {
    "runs": {"source_type", "source_name", "source_version", "entry_point_name", "deleted_time"},
    # MLflow refuses another `workspace` when it opens the store, which it does once in a process.
    "experiments": {"creation_time", "last_update_time", "workspace"},
    "inputs": {"step", "source_type"},
    "datasets": {"experiment_id"},
}
ALLOWED = {"status": "'FAILED'", "lifecycle_stage": "'deleted'", "is_nan": "1"}


@pytest.fixture(params=["new", "released"])
def run(request, tmp_path, monkeypatch):
    if request.param == "new":
        return imf.load_run(request.getfixturevalue("study").run_id)
    with zipfile.ZipFile(Path(__file__).parents[1] / "workspace-format-1.zip") as archive:
        archive.extractall(tmp_path / "home")
    monkeypatch.setenv("IMPUTEFLOW_HOME", str(tmp_path / "home"))
    return imf.load_run("5f6b")


def edits(store, run_id):
    for table, where in ROWS.items():
        found = store.execute(f"SELECT rowid FROM {table} WHERE {where}", {"run": run_id}).fetchall()
        for (row,) in found if table == "tags" and len(found) < 5 else found[:1]:
            yield f"DELETE FROM {table} WHERE rowid = {row}"
            for _, column, kind, *_ in store.execute(f"PRAGMA table_info({table})").fetchall():
                number = f'"{column}" - 1000000' if "INT" in kind or kind == "FLOAT" else None
                value = ALLOWED.get(column) or number or f"""coalesce("{column}", '') || 'x'"""
                if column not in UNUSED.get(table, ()):
                    yield f'UPDATE {table} SET "{column}" = {value} WHERE rowid = {row}'


def test_an_edit_of_any_column_of_any_table_is_found(run, tmp_path):
    database = run.workspace.mlflow_database
    assert cli("verify", run.run_id).status == 0
    copy_store(database, tmp_path / "sound.db")
    with closing(sqlite3.connect(database)) as store:
        statements = {
            each for run_id in (run.run_id, run.manifest["sets"][1]) for each in edits(store, run_id)
        }
        missed = []
        for statement in sorted(statements):
            with store:
                assert store.execute(statement).rowcount == 1
            missed += [statement] if cli("verify", run.run_id).status != 4 else []
            copy_store(tmp_path / "sound.db", database)
    assert len(statements) > 80 and missed == []
    assert cli("verify").status == 0


def test_what_is_done_through_mlflow_is_named_and_leaves_the_record_whole(run):
    client, parent, child = Tracker(run.workspace).client, run.run_id, run.manifest["sets"][1]
    client.set_tag(parent, "mlflow.note.content", "A colleague's note is no edit.")
    assert cli("verify", parent).status == 0
    estimate = "primary/x/estimate"
    for named, edit in {
        f"'{estimate}' of MLflow run {parent} was edited": lambda: client.log_metric(parent, estimate, 9.0),
        f"'{estimate}' of MLflow run {child} was edited": lambda: client.log_metric(
            child, estimate, 9.0, 1, -1
        ),
        f"metric 'better' of MLflow run {parent} was added": lambda: client.log_metric(parent, "better", 1.0),
        f"param 'better' of MLflow run {child} was added": lambda: client.log_param(child, "better", 1),
        "tag 'table_sha256'": lambda: client.set_tag(parent, "table_sha256", "0"),
        "tag 'sets_reused_from'": lambda: client.set_tag(parent, "sets_reused_from", "0"),
        f"{parent} was renamed": lambda: client.update_run(parent, name="another"),
        f"added as a child of {parent}": lambda: client.create_run("1", tags={PARENT_TAG: parent}),
        f"added as a child of {child}": lambda: client.create_run("0", tags={PARENT_TAG: child}),
        "better.html was added": lambda: client.log_text(parent, "better", "better.html"),
        f"results.json of MLflow run {parent} was changed": lambda: client.log_text(
            parent, "", "results.json"
        ),
        "status FAILED": lambda: client.set_terminated(parent, "FAILED"),
        f"MLflow run {child}, a set": lambda: client.delete_run(child),
        f"MLflow run {parent} was deleted": lambda: client.delete_run(parent),
    }.items():
        edit()
        done = cli("verify", parent)
        assert done.status == 4 and named in done.err, (named, done.err)
    assert cli("verify", "--offline").status == 0


def test_above_100_sets_children_are_shared_and_each_set_has_its_step_and_its_folder(study, mlflow):
    run = imf.run(write_plan(study.folder, imputation={"m": 203, "iterations": 1}))
    children = Tracker(run.workspace).children(run.summary["experiment_id"], run.run_id)
    by_name = {child.info.run_name: child.info.run_id for child in children}
    assert len(by_name) == 68 and {"sets 1 to 3", "sets 202 to 203"} < set(by_name)
    child, key = by_name["sets 4 to 6"], "primary/x/estimate"
    fits = imf.analyse(list(run.sets[3:6]), "y ~ x + w")
    logged = {point.step: point.value for point in mlflow.get_metric_history(child, key)}
    assert logged == pytest.approx({4 + at: fit.estimates[1] for at, fit in enumerate(fits)}, rel=1e-12)
    assert {file.path for file in mlflow.list_artifacts(child, "5")} >= {"5/set.parquet", "5/fits.json"}
    assert cli("verify").status == 0 and cli_json("reproduce", run.run_id)["identical"]
    for statement, problem in (
        ("UPDATE metrics SET value = 9", "edited"),
        ("DELETE FROM metrics", "removed"),
    ):
        with closing(sqlite3.connect(run.workspace.mlflow_database)) as store, store:
            store.execute(f"{statement} WHERE run_uuid = ? AND key = ? AND step = 4", (child, key))
        assert f"metric '{key}' of MLflow run {child} was {problem}" in cli("verify", run.run_id).err


def test_the_record_outlives_mlflows_garbage_collection(run, monkeypatch):
    import mlflow.cli

    # Nothing but `load_run` has opened the released workspace.
    uri, ids = Tracker(run.workspace).local_uri, [run.run_id, *run.manifest["sets"]]
    client = mlflow.MlflowClient(uri)
    assert "report.html" in {each.path for each in client.list_artifacts(run.run_id)}
    for run_id in ids:
        client.delete_run(run_id)
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", uri)
        mlflow.cli.gc.main(["--backend-store-uri", uri], standalone_mode=False)
    assert not [path for run_id in ids for path in run.workspace.mlflow_files.glob(f"{run_id}/*/*")]
    assert cli("verify", "--offline").status == 0
    done = cli("verify")
    assert done.status == 4 and f"MLflow run {run.run_id} was deleted and purged" in done.err
    assert len(imf.load_run(run.run_id).sets[1]) == run.results["data"]["rows"]
    again = cli_json("reproduce", run.run_id)
    assert (again["differences"], again["m"]) == ([], len(run.sets))


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b"x" * 5000, lambda b: b[: len(b) // 2], lambda b: b[:-40_000] + bytes(40_000)],
    ids=["emptied", "overwritten", "cut short", "zeroed at the end"],
)
def test_a_damaged_store_fails_verify_and_is_left_as_it_is(study, damage):
    database = study.home / "mlflow.db"
    database.write_bytes(content := damage(database.read_bytes()))
    done = cli("verify")
    assert done.status == 4 and "mlflow.db" in done.err and database.read_bytes() == content
    assert cli("verify", "--offline").status == 0
    database.unlink()
    assert "mlflow.db is missing" in cli("verify").err


def test_a_read_only_copy_verifies_and_is_not_written_to(run, tmp_path, monkeypatch):

    copy = tmp_path / "copy"
    if run.manifest["format"] > 1:
        shutil.copytree(run.workspace.home, copy)
    else:
        zipfile.ZipFile(Path(__file__).parents[1] / "workspace-format-1.zip").extractall(copy)
    # The tests may run as root, whom no mode keeps from writing.
    access = os.access
    monkeypatch.setattr("imputeflow.system.try_writing_in", Mock(side_effect=PermissionError))  # On Windows.
    monkeypatch.setattr(
        os, "access", lambda path, mode: (path, mode) != (copy, os.W_OK) and access(path, mode)
    )
    before = {path: path.is_file() and path.read_bytes() for path in copy.rglob("*")}
    assert cli("verify", "--home", copy).status == 0
    assert before == {path: path.is_file() and path.read_bytes() for path in copy.rglob("*")}
