"""Workers and teammates who have an empty disk, and the address of the team's MLflow."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import RecordError, UsageError
from imputeflow.flows import run_plan
from imputeflow.record.audit.opening import open_record
from imputeflow.record.runs.job import Job
from imputeflow.record.store.shared import ledger_of
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking import turns
from imputeflow.record.tracking.studies import connected
from imputeflow.record.tracking.tracker import Tracker
from tests.flows.services import TOKEN, TeamServer, needs_postgresql, postgresql, s3_bucket
from tests.flows.support import (
    cli,
    cli_json,
    migrate_from_template,
    on_shared_prefect,
    table,
    write_plan,
    write_table,
)


@pytest.fixture
def team(study, monkeypatch):
    """A client of the team's store: a database, with a folder for the study's files."""
    migrate_from_template(Path("team.db"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{study.folder}/team.db")
    client = Tracker(Workspace.at()).client
    client.create_experiment("study", (study.folder / "store").as_uri())
    return client


def ledger_run(team):
    (run,) = team.search_runs([team.get_experiment_by_name("study (ledger)").experiment_id])
    return run.info.run_id


@needs_postgresql
def test_three_delta_cuts_on_three_empty_workers_and_a_teammate_with_nothing(
    study, notifications, tmp_path, monkeypatch
):
    import mlflow

    deltalake = pytest.importorskip("deltalake")
    monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", TOKEN)
    with (
        s3_bucket("lake", monkeypatch),
        postgresql() as store,
        TeamServer(tmp_path, store, "s3://lake/mlflow") as server,
        on_shared_prefect(),
    ):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", server.address)
        for cut in (table(60), table(80), table(90).iloc[30:].reset_index(drop=True)):
            deltalake.write_deltalake("s3://lake/visits", cut, mode="overwrite")
        sections = {"gates": {"lost_subjects": 0}, "notify": notifications.section}
        plan = str(write_plan(study.folder, data={"path": "s3://lake/visits"}, **sections))
        assert cli("lock", plan, "--home", "laptop").status == 0

        first = run_plan(plan, home="worker-1", as_of=0)
        second = run_plan(plan, home="worker-2", as_of=1, cut="February")
        assert notifications.received == []
        assert run_plan(plan, home="worker-3", return_state=True).is_failed()
        (told,) = notifications.received
        assert "rejected" in told and "lost_subjects" in told and "30 subject" in told
        assert run_plan(plan, home="worker-3-again", return_state=True).name == "Skipped"
        assert imf.run(plan, as_of=1, home="worker-2-again").skipped and notifications.received == [told]

        monkeypatch.setenv("IMPUTEFLOW_HOME", "teammate")
        history = cli_json("history")
        assert [(run["cut"], run["status"]) for run in history] == [
            ("visits v0", "finished"),
            ("February", "finished"),
            ("visits v2", "rejected"),
        ]
        verified = cli_json("verify")
        assert len(verified["runs"]) == 3 and verified["mlflow_checked"] and not verified["elsewhere"]
        run = imf.load_run(second)
        assert run.results["gates"][0]["baseline"] == first and run.manifest["lock"]["deviations"] == []
        assert run.manifest["inputs"][0]["version"]["delta_version"] == 1
        completed = imf.load_run(second, home="worker-2").sets[1]
        pd.testing.assert_frame_equal(run.sets[1], completed)
        pd.testing.assert_frame_equal(completed.where(table(80).notna()), table(80))
        assert cli_json("reproduce", second, "--home", "a")["identical"]
        assert "20" in cli("diff", first, second, "--home", "b").out
        assert cli("export", second, "--out", "run.zip", "--home", "c").status == 0
        assert cli("dashboard", "--out", "site", "--home", "d").status == 0
        assert "February" in Path("site/index.html").read_text()

        searched = "tags.lock = 'followed' AND tags.`source.delta_version` = '1'"
        (found,) = mlflow.search_runs(None, searched, experiment_names=["study"], output_format="list")
        source = mlflow.data.get_source(found.inputs.dataset_inputs[0])
        assert found.info.run_name == "February"
        pd.testing.assert_frame_equal(pd.read_parquet(source.load(str(tmp_path))), table(80))
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    assert cli("verify", "run.zip").status == 0


def test_a_study_that_began_in_a_workspace_moves_to_the_server_with_its_lock(study, team, monkeypatch):
    plan = write_plan(study.folder, gates={"lost_subjects": 0})
    with monkeypatch.context() as alone:
        alone.delenv("MLFLOW_TRACKING_URI")
        assert cli("lock", plan).status == 0
    moved = imf.run(plan)
    write_table(table(70), Path("table.csv"))
    later = imf.run(plan, home="worker")
    assert later.results["gates"][0]["baseline"] == moved.run_id
    assert later.manifest["lock"]["runs_before_lock"] == 1
    assert cli_json("verify", "--home", "teammate")["elsewhere"] == [study.run_id]


def test_a_lock_that_the_server_lacks_is_not_passed_over(study, team, monkeypatch):
    imf.run(study.plan, home="worker")
    with monkeypatch.context() as alone:
        alone.delenv("MLFLOW_TRACKING_URI")
        assert cli("lock", study.plan).status == 0
    with pytest.raises(UsageError, match="Lock it again"):
        imf.run(study.plan)


def test_workers_that_write_at_once_make_one_chain(team):
    together = threading.Barrier(3)

    def write(home):
        workspace = connected(Workspace.at(home).create())
        workspace.server.tracker.connect()
        together.wait()
        ledger = ledger_of(workspace, "study")
        return [ledger.append("exported", "study", form=home)["number"] for _ in range(8)]

    with ThreadPoolExecutor(3) as threads:
        numbers = [number for own in threads.map(write, "abc") for number in own]
    record = open_record(Workspace.at("teammate"))
    assert sorted(numbers) == list(range(1, 25)) and len(record.entries) == 24 and not record.ledger_problems


def test_a_worker_waits_for_a_living_one_and_takes_over_from_a_silent_one(team, monkeypatch):
    monkeypatch.setattr(turns, "_SECONDS_BETWEEN_LOOKS", 0.01)
    first, second = (connected(Workspace.at(home).create()) for home in ("first", "second"))

    def give_up():
        raise TimeoutError

    with turns.taking_the_turn(first, "study", give_up):
        with pytest.raises(TimeoutError), turns.taking_the_turn(second, "study", give_up):
            pass
        monkeypatch.setattr(turns, "_SECONDS_OF_SILENCE", 0.05)
        with turns.taking_the_turn(second, "study", lambda: None):
            assert "turn.000002" in team.get_run(ledger_run(team)).data.params


def test_what_was_changed_on_the_server_is_refused(study, team):
    run = imf.run(study.plan, home="worker")
    next(Path("store").rglob("set.parquet")).write_bytes(b"edited")
    with pytest.raises(RecordError, match="set.parquet of MLflow run .* was changed on the server"):
        imf.load_run(home="a")

    def change(statement):
        with closing(sqlite3.connect("team.db")) as store, store:
            assert store.execute(statement).rowcount

    change("DELETE FROM params WHERE key LIKE 'entry.%'")
    assert "cut short" in cli("verify", "--home", "worker").err
    assert f"{run.run_id} of 'study' is not in its ledger" in cli("verify", "--home", "b").err
    change("DELETE FROM tags WHERE key = 'imputeflow.ledger_of'")
    with pytest.raises(RecordError, match="lost their ledger"):
        Job(run.plan, None, Workspace.at("c"))


def test_the_dashboard_says_when_a_runs_files_are_in_another_workspace(study, team):
    assert (
        cli("lock", study.plan).status == 0
    )  # The server takes over the ledger, but not the earlier run's files.
    assert cli("dashboard", "--out", "site", "--home", "reader").status == 0
    page = Path("site/index.html").read_text()
    assert "only in the workspace that made it" in page and 'class="badge green"' not in page
    assert cli("dashboard", "--out", "site", "--home", "reader", "--home", study.home).status == 0
    page = Path("site/index.html").read_text()
    assert page.count('<article class="study">') == 1 and 'class="key"' in page
