import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import imputeflow as imf
from imputeflow.record.store.files import write_text
from imputeflow.record.store.workspace import Workspace, run_file
from imputeflow.record.tracking.local_store import TrackingError
from imputeflow.record.tracking.tracked_runs import TrackedRuns
from imputeflow.record.tracking.tracker import Tracker
from tests.flows.support import cli


def sql(database, statement):
    with closing(sqlite3.connect(database)) as store, store:
        return store.execute(statement).fetchall()


def tracked_file(workspace, experiment="study"):
    runs = TrackedRuns(Tracker(workspace), experiment, "a run")
    files = [run_file(runs.run_id, "set.parquet"), "data/table.csv"]
    for file in files:
        write_text(workspace.artifact(file), "patient data")
    runs.publish(files)
    return runs.run_id


@pytest.fixture
def team_database(study, tmp_path, monkeypatch):
    """Its experiment "study" was made in the study's workspace, as the first release made them."""
    shutil.copyfile(study.home / "mlflow.db", database := tmp_path / "team.db")
    root = (study.home / "artifacts").as_uri()
    sql(database, f"UPDATE experiments SET artifact_location = '{root}'")
    sql(database, f"UPDATE runs SET artifact_uri = '{root}/' || run_uuid || '/artifacts'")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{database}")
    return database


def test_with_one_database_each_users_files_stay_in_their_own_workspace(study, team_database, tmp_path):
    before = set(study.home.rglob("*"))
    second = imf.run(study.plan, home=tmp_path / "second")
    assert set(study.home.rglob("*")) == before
    client = Tracker(second.workspace).client
    assert client.get_run(second.run_id).info.experiment_id == "1"
    assert "report.html" in {each.path for each in client.list_artifacts(second.run_id)}
    assert cli("verify", "--home", second.workspace.home).status == 0
    assert cli("verify", "--home", shutil.move(second.workspace.home, tmp_path / "moved")).status == 0


def test_a_teams_database_is_pointed_away_from_the_record(study, team_database):
    shutil.rmtree(study.home / "mlflow")
    workspace = Workspace.at()
    run_id, client = tracked_file(workspace), Tracker(workspace).client
    for each, name in ((run_id, "set.parquet"), (study.run_id, "report.html")):
        assert client.get_run(each).info.artifact_uri.startswith(workspace.mlflow_files.as_uri())
        assert name in {file.path for file in client.list_artifacts(each)}


def test_a_folder_that_the_team_chose_gets_its_own_studys_copies_alone(study, team_database, tmp_path):
    shared = tmp_path / "artifacts"
    for name in ("open", "restricted"):
        Tracker(Workspace.at()).client.create_experiment(name, (shared / name).as_uri())
        tracked_file(Workspace.at(), name)
    for name in ("open", "restricted"):
        assert sorted(path.name for path in (shared / name).rglob("*.*")) == ["set.parquet", "table.csv"]


def test_the_default_experiment_may_be_purged(study, tmp_path):
    sql(study.home / "mlflow.db", "DELETE FROM experiments WHERE experiment_id = 0")
    moved = Workspace.at(shutil.move(study.home, tmp_path / "moved"))
    assert cli("verify", "--home", moved.home).status == 0
    tracked_file(moved)
    locations = sql(moved.mlflow_database, "SELECT artifact_location FROM experiments")
    assert all(location.startswith(moved.mlflow_files.as_uri()) for (location,) in locations)
    assert not study.home.exists() and not Path("mlruns").exists()


def one_revision_back(database):
    from alembic import command
    from mlflow.store.db.utils import _get_alembic_config

    command.downgrade(_get_alembic_config(f"sqlite:///{database}"), "-1")
    return sql(database, "SELECT version_num FROM alembic_version")


def test_our_own_store_is_upgraded_and_its_old_state_is_kept(study):
    [(old,)] = one_revision_back(study.home / "mlflow.db")
    done = cli("verify")
    assert done.status == 0 and "was migrated" in done.err and f"mlflow-{old}.db" in done.err
    assert sql(study.home / f"mlflow-{old}.db", "SELECT version_num FROM alembic_version") == [(old,)]
    sql(study.home / "mlflow.db", "UPDATE alembic_version SET version_num = 'later'")
    done = cli("verify")
    assert done.status == 1 and "newer MLflow" in done.err and "does not verify" not in done.err


@pytest.mark.parametrize("lacks_a_table", [False, True])
def test_a_teams_store_is_not_ours_to_upgrade(study, team_database, lacks_a_table):
    old = one_revision_back(team_database)
    if lacks_a_table:  # Then MLflow's client takes it for a new one, and migrates it.
        sql(team_database, "DROP TABLE trace_tags")
    with pytest.raises(TrackingError, match="mlflow db upgrade"):
        Tracker(Workspace.at()).connect()
    assert sql(team_database, "SELECT version_num FROM alembic_version") == old


def test_metrics_are_not_linked_to_the_callers_active_model(study, monkeypatch):
    from mlflow.tracking import fluent

    monkeypatch.setenv("MLFLOW_ACTIVE_MODEL_ID", "m-of-another-store")
    monkeypatch.setattr(
        fluent, "_ACTIVE_MODEL_CONTEXT", fluent.ThreadLocalVariable(fluent.ActiveModelContext)
    )
    assert fluent.get_active_model_id() == "m-of-another-store"
    runs = TrackedRuns(tracker := Tracker(Workspace.at()), "study", "a run")
    metrics, params = {f"term {i}": i / 3 for i in range(1100)}, {f"key {i}": "a" for i in range(120)}
    runs.log(runs.run_id, metrics, params)
    stored = tracker.find_run(runs.run_id).data
    assert (stored.metrics, stored.params) == (metrics, params)
