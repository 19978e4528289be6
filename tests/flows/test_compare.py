import json

import pytest

from imputeflow.record.store.ledger import Ledger
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.tracker import Tracker
from tests.flows.support import cli, cli_json, prefect_api, prefect_get, table, write_plan, write_table

SMALL = ("--repeats", 12, "--methods", "srmi,mean", "-m", 3)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    write_table(table(150), folder / "table.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PREFECT_API_URL", prefect_api())
        command = ("compare", write_plan(folder), *SMALL, "--home", folder / "home")
        yield folder, command, cli_json(*command, "--out", folder / "out")


def test_a_comparison_is_tracked(study):
    folder, _, results = study
    assert json.loads((folder / "out/comparison.json").read_text()) == results
    workspace = Workspace.at(folder / "home")
    tracker = Tracker(workspace)
    parent = tracker.find_run(results["run_id"])
    children = {
        run.info.run_name: run for run in tracker.children(parent.info.experiment_id, results["run_id"])
    }
    assert (parent.info.status, parent.data.params["repeats"]) == ("FINISHED", "12")
    assert {name: run.data.metrics["coverage"] for name, run in children.items()} == {
        name: method["coverage"] for name, method in results["methods"].items()
    }
    assert {each.path for each in tracker.client.list_artifacts(results["run_id"])} == {
        "comparison.html",
        "comparison.json",
    }
    assert Ledger(workspace).entries()[0]["comparison_id"] == results["run_id"]
    assert cli("verify", "--home", folder / "home").status == 0
    tracker.client.log_metric(children["mean"].info.run_id, "coverage", 0.95)
    assert "'coverage' of MLflow run" in cli("verify", "--home", folder / "home").err
    assert cli("history", "--home", folder / "home").status == 0
    names = {
        run["name"] for run in prefect_get("task_runs", flows={"name": {"any_": ["imputeflow compare"]}})
    }
    assert {"repeats 1 to 10", "repeats 11 to 12", "Score the methods"} <= names


@pytest.mark.parametrize("runner", ["local", "dask"])
def test_the_runner_changes_no_figure(study, runner):
    _, command, results = study
    again = cli_json(*command, "--workers", 2, "--runner", runner)["methods"]
    assert [each["terms"] for each in again.values()] == [
        each["terms"] for each in results["methods"].values()
    ]


def test_a_comparison_that_fails_is_marked_failed(study, monkeypatch):
    folder, command, results = study
    monkeypatch.setattr("imputeflow.flows.compare.score_methods", lambda *given: 1 / 0)
    assert cli(*command).status == 1
    tracker = Tracker(Workspace.at(folder / "home"))
    experiment = tracker.find_run(results["run_id"]).info.experiment_id
    assert len(tracker.search([experiment], "attributes.status = 'FAILED'")) == 1


def test_a_bad_setting_is_refused_before_anything_starts(tmp_path):
    done = cli("compare", write_plan(tmp_path), "--repeats", 1, "--home", tmp_path / "home")
    assert done.status == 2 and "repeats" in done.err and not (tmp_path / "home").exists()
