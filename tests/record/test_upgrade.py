"""A study folder that commit a914fc4 wrote: three locks, five runs, a signature and an export.

Never rebuild it. A new format gets one more beside it.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import imputeflow as imf
from imputeflow.errors import PlanError
from imputeflow.plan.schema import Plan
from imputeflow.record.upgrade import compared_with, upgraded_plan
from tests.flows.support import cli, cli_json

COHORT, PINNED, VISITS, TIMES, SECOND_CUT = "7c7ab4e8", "c8b4ab29", "652d938d", "08fb20bd", "c04420af"


@pytest.fixture(autouse=True)
def released_study(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).parent / "study-a914fc4.zip") as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IMPUTEFLOW_HOME", str(tmp_path / ".imputeflow"))


def test_the_workspace_and_its_export_verify():
    runs = cli_json("history")
    assert [run["status"] for run in runs] == ["finished"] * 5 and runs[-1]["approvals"]
    assert cli_json("verify")["ok"] and cli_json("verify", "run.zip")["ok"]
    assert cli_json("diff", COHORT, SECOND_CUT)["data"]["rows_added"] == 10
    assert cli("dashboard", "--out", "site").status == 0


@pytest.mark.parametrize("run_id", [COHORT, PINNED, VISITS, TIMES])
def test_each_run_opens_and_exports(run_id):
    run = imf.load_run(run_id)
    assert len(run.sets) == 3 and "primary" in run.plan.analyses and run.parsed_results.analyses
    assert cli("export", run_id, "--out", "again.zip").status == 0
    assert cli_json("verify", "again.zip")["ok"]


def test_the_stored_sets_give_the_stored_estimate():
    run = imf.load_run(COHORT)
    pooled = imf.pool(imf.analyse(run.sets, "y ~ x * g + w")).table
    stored = run.results["analyses"]["primary"]["terms"]["x"]["estimate"]
    assert pooled.loc["x", "estimate"] == pytest.approx(stored, rel=1e-12)


@pytest.mark.parametrize("run_id", [COHORT, PINNED])
def test_sets_that_this_release_draws_otherwise_are_refitted_and_their_release_is_named(run_id, monkeypatch):
    monkeypatch.setattr(
        "imputeflow.imputation.imputer.generator", lambda seed, index: np.random.default_rng(index)
    )
    found = cli_json("reproduce", run_id)
    assert found["differences"] == [] and not found["identical"] and found["drawn_by"]["release"] == "0.1.0"
    done = cli("reproduce", run_id)
    assert done.status == 0 and found["drawn_by"]["source"][:12] in done.out


def test_a_plan_that_was_locked_under_the_first_defaults_keeps_their_methods():
    assert imf.load_run(PINNED).plan.imputation.options["defaults"]["continuous"] == "pmm"
    with pytest.raises(PlanError, match="defaults_version.*Use defaults"):
        imf.run("pinned.yaml")
    plan = Path("pinned.yaml")
    plan.write_text(plan.read_text().replace(", defaults_version: 1", ""))
    run = imf.run(plan)
    assert run.sets.model["methods"]["x"] == "pmm" and run.manifest["lock"]["deviations"] == []


def test_a_trial_that_relied_on_a_default_has_it_written_out():
    visits, times = (imf.load_run(each).plan.endpoint for each in (VISITS, TIMES))
    assert (visits.outcome_is, visits.on_event["discontinuation"].assume, times.dropout) == (
        "value",
        "mar",
        "all",
    )


@pytest.mark.parametrize("run_id", [VISITS, TIMES])
def test_a_stored_trial_gives_its_estimate_and_its_tables(run_id):
    run = imf.load_run(run_id)
    stored = run.results["primary"][0]
    pooled = imf.pool(imf.analyse(run.sets, model=run.plan.analyses["primary"].model)).table
    assert pooled.loc[stored["term"], "estimate"] == pytest.approx(stored["estimate"], rel=1e-9)
    for form, name in (("tables", "tables.rtf"), ("ard", "ard.csv"), ("mice", "long.csv")):
        assert cli("export", run_id, "--format", form, "--out", name).status == 0


def test_each_estimand_gets_the_answers_that_it_relied_on():
    rule = {"if": "left == 1", "strategy": "treatment_policy"}
    trial = {
        "subject": "id",
        "visit": "quarter",
        "outcome": "y",
        "arm": "arm",
        "reference": "P",
        "on_event": {"stop": rule},
    }
    times = {"time": "t", "event": "e", "planned_end": 9, "reason": "why"}
    estimands = {
        name: {"trial": own, "imputation": imputation, "analyses": {"a": {}}}
        for name, own, imputation in (
            ("mar", {}, {}),
            ("jump", {}, {"after_dropout": "jump_to_reference"}),
            ("time", times, {}),
        )
    }
    plan = {
        "data": {"path": "a.csv"},
        "trial": trial,
        "imputation": {"engine": "ante_dependence"},
        "estimands": estimands,
    }
    stored, order = {"format": 1, "plan": plan}, ["Q1 2023", "Q4 2022"]
    parts = Plan(**upgraded_plan(stored, {"estimands": {"mar": {"trial": {"visits": order}}}})).parts()
    assert [parts[name].endpoint.on_event["stop"].assume for name in ("mar", "jump")] == ["mar", None]
    assert list(parts["mar"].endpoint.visits) == order and parts["time"].endpoint.dropout == "all"
    assert compared_with(stored, plan) == upgraded_plan(stored)
