"""A study folder that commit a914fc4 wrote: three locks, five runs, a signature and an export.

Never rebuild it. A new format gets one more beside it.
"""

import zipfile
from pathlib import Path

import pytest

import imputeflow as imf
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
