import json
import shutil

import pandas as pd
import pytest

from imputeflow.data.read import load_dataset
from imputeflow.plan.load import load_plan
from imputeflow.validation.check import validate_input
from imputeflow.validation.suites import read_suite
from tests.flows.support import ROOT, backdated, cli, cli_json
from tests.trial.trials import TRIAL, whole_trial, with_dropout


def test_inspect_prints_types_patterns_and_littles_test(reference_file):
    found = cli_json("inspect", reference_file("airquality.csv"))
    assert found["data"]["columns"]["Ozone"] == {"type": "continuous", "missing": 37}
    assert found["missingness"]["little"]["statistic"] == pytest.approx(35.106, abs=1e-3)
    shown = cli("inspect", reference_file("airquality.csv"), "--by", "Month").out
    assert "χ² = 35.11, df 14" in shown and "4 patterns, not monotone" in shown and "6 (n = 30)" in shown


def test_inspect_counts_a_trials_absent_rows_as_gaps(tmp_path):
    visits = with_dropout(whole_trial())
    visits.to_csv(tmp_path / "visits.csv", index=False)
    (tmp_path / "plan.yaml").write_text(json.dumps({"data": {"path": "visits.csv"}, "trial": TRIAL}))
    backdated(tmp_path / "visits.csv")
    missingness = cli_json("inspect", tmp_path / "plan.yaml")["missingness"]
    assert (missingness["rows"], missingness["missing_cells"]) == (120, 360 - len(visits))
    assert "y@Week 10" in cli("inspect", tmp_path / "plan.yaml").out


def test_init_takes_a_survival_formula_for_a_cox_model(tmp_path):
    formula = "Surv(time, death) ~ age"
    assert cli("init", ROOT / "configs/data/pbc.csv", "--out", tmp_path, "--formula", formula).status == 0
    assert load_plan(tmp_path / "pbc.yaml").analyses["primary"].model == "cox"


def test_a_flag_settles_what_the_message_names_and_init_keeps_it(tmp_path):
    (tmp_path / "t.csv").write_text("day,x\n01/02/2024,-99\n03/04/2024,5\n05/06/2024,6\n")
    refused = cli("inspect", tmp_path / "t.csv")
    assert refused.status == 2 and "date_order" in refused.err
    flags = ("--date-order", "dmy", "--na-values", "-99")
    direct = cli_json("inspect", tmp_path / "t.csv", *flags)["data"]
    assert cli("init", tmp_path / "t.csv", "--out", tmp_path / "plans", *flags).status == 0
    assert (
        cli_json("inspect", tmp_path / "plans/t.yaml")["data"] == direct
        and direct["columns"]["x"]["missing"] == 1
    )


def test_init_writes_a_plan_and_a_suite_that_fit_and_can_fail(tmp_path, reference_file):
    path = shutil.copy(reference_file("pbc.csv"), tmp_path)
    arguments = ("init", path, "--out", tmp_path, "--formula", "chol ~ age")
    assert cli(*arguments).status == 0
    plan = load_plan(tmp_path / "pbc.yaml")
    suite = read_suite(tmp_path / "pbc.expectations.json")
    assert (plan.data.id, plan.imputation.m, plan.analyses["primary"].formula) == ("id", "auto", "chol ~ age")
    assert validate_input(load_dataset(plan.data), [], suite).failures == ()
    pd.read_csv(path).replace({"sex": {"m": "x"}, "chol": {261: 99999}}).to_csv(path, index=False)
    failures = validate_input(load_dataset(plan.data), [], suite).failures
    assert {(each.column, each.critical) for each in failures} == {("sex", True), ("chol", False)}
    again = cli(*arguments)
    assert again.status == 2 and "--force" in again.err


def test_init_quotes_any_name_and_level(tmp_path):
    levels = ["yes", "1e3", "a: b # c", "“q”", "null x", "药"]
    table = pd.DataFrame({"on": levels * 4, "a\nb: {c}": range(24), "2024": [True, False] * 12})
    table.to_parquet(tmp_path / "my data.parquet")
    assert cli("init", tmp_path / "my data.parquet", "--out", tmp_path).status == 0
    plan = load_plan(tmp_path / "my data.yaml")
    assert list(plan.data.columns) == list(table) and set(plan.data.columns["on"].levels) == set(levels)
    assert load_dataset(plan.data).frame.equals(table)
