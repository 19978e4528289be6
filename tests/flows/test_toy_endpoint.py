"""A new kind of endpoint needs no edit to the source: only its own module, and entry points."""

import numpy as np
import pandas as pd

import imputeflow as imf
from tests.flows.support import cli, cli_json, prefect_api, write_plan, write_table

ENTRY_POINTS = """
[imputeflow.endpoints]
gain = tests.toy_endpoint:Gain
[imputeflow.engines]
gain_deck = tests.toy_endpoint:GainDeck
[imputeflow.analyses]
mean_gain = tests.toy_endpoint:MeanGain
"""


def test_it_runs_reports_exports_and_reproduces(tmp_path, monkeypatch):
    (installed := tmp_path / "site" / "toy-1.dist-info").mkdir(parents=True)
    (installed / "METADATA").write_text("Metadata-Version: 2.1\nName: toy\nVersion: 1\n")
    (installed / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(installed.parent)
    monkeypatch.setenv("PREFECT_API_URL", prefect_api())
    monkeypatch.setenv("IMPUTEFLOW_HOME", str(tmp_path / "home"))
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"id": range(40), "first": rng.normal(50, 10, 40).round(1)})
    table["second"] = (table["first"] + rng.normal(5, 1, 40)).round(1).mask(table.id < 8)
    write_table(table, tmp_path / "table.csv")
    plan = write_plan(tmp_path, trial={"before": "first", "after": "second"})
    text = plan.read_text().replace("  iterations: 4\n", "").replace("    formula: y ~ x + w\n", "")
    plan.write_text(text.replace("linear", "mean_gain"))

    results = cli_json("run", plan, "--workers", 1)
    run = imf.load_run()
    (primary,) = results["primary"]
    assert np.isclose(
        primary["estimate"], np.mean([(each.second - each["first"]).mean() for each in run.sets])
    )
    assert primary["assuming"] == "an untested pupil gained as a tested one did"
    assert results["gain"]["untested"] == 8
    for words in (
        "The two tests",
        "Who sat the second test.",
        "40 pupils sat the first test.",
        "of the gains",
    ):
        assert words in run.report.read_text(encoding="utf-8")

    for form, name in (
        ("ard", "ard.csv"),
        ("tables", "tables.rtf"),
        ("mice", "sets.csv"),
        ("zip", "run.zip"),
    ):
        assert cli("export", "latest", "--format", form, "--out", tmp_path / name).status == 0
    ard = pd.read_csv(tmp_path / "ard.csv")
    assert ard[ard.variable_level == "Never tested again"].stat.tolist() == ["8"]
    assert "Table 14.1.1: Pupils Tested" in (tmp_path / "tables.rtf").read_text()
    assert cli("verify").status == 0 and cli_json("reproduce", "latest", "--workers", 1)["identical"]
