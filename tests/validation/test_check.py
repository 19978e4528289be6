import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.data.infer import describe_frame
from imputeflow.data.read import load_dataset
from imputeflow.errors import ImputationError, PlanError
from imputeflow.plan.data import ColumnPlan, DataPlan
from imputeflow.plan.load import load_plan
from imputeflow.validation import completed
from imputeflow.validation.check import build_expectations, check_frame, validate_input
from imputeflow.validation.suites import read_suite
from tests.flows.support import ROOT, table


def rule(kind, severity=None, **kwargs):
    return {"type": f"expect_{kind}", "kwargs": kwargs} | ({"severity": severity} if severity else {})


@pytest.mark.parametrize("name", ["pbc", "pmdd"])
def test_the_shipped_tables_meet_their_suites(name):
    plan, suite = load_plan(ROOT / f"configs/{name}.yaml"), read_suite(ROOT / f"expectations/{name}.json")
    validation = validate_input(load_dataset(plan.data), list(plan.data.columns), suite)
    assert validation.success and validation.checked > len(suite["expectations"])


def test_a_failure_names_column_rule_and_rows_by_position_but_no_value():
    frame = pd.DataFrame(
        {"age": [30, 4711, 50, -4711], "sex": ["f", "m", "Zebulon", None]}, index=[9, 9, 3, 1]
    )
    validation = check_frame(
        frame,
        [
            rule("column_values_to_be_between", column="age", min_value=0),
            rule("column_values_to_be_between", column="age", max_value=120),
            rule("column_values_to_be_in_set", column="sex", value_set=["f", "m"]),
            rule("column_values_to_not_be_null", column="age"),
        ],
    )
    summary = validation.summary().model_dump()
    assert [(f["column"], f["rows"]) for f in summary["failures"]] == [
        ("age", [4]),
        ("age", [2]),
        ("sex", [3]),
    ]
    assert summary["checked"] == 4 and not summary["success"]
    assert "4711" not in str(summary) and "Zebulon" not in str(summary)


def test_a_rule_that_cannot_be_applied_fails():
    frame = pd.DataFrame({"word": ["a", "b"]})
    rules = [rule("column_values_to_be_between", column=name, min_value=0) for name in ("word", "absent")]
    first, second = check_frame(frame, rules).failures
    assert "cannot be applied" in first.problem and "not in the table" in second.problem


def test_a_warning_is_an_event_and_a_row_condition_narrows_a_rule():
    frame = pd.DataFrame({"age": [10, 40, 50], "job": [None, "x", None]})
    adults = {"row_condition": 'col("age") > 18', "condition_parser": "great_expectations"}
    validation = check_frame(frame, [rule("column_values_to_not_be_null", "warning", column="job", **adults)])
    assert validation.success and validation.failures[0].rows == (2,)
    assert [event.code for event in validation.events] == ["expectation_warning"]


def test_without_a_suite_the_plan_gives_the_rules():
    frame = pd.DataFrame({"id": [1, 2, 2, 4], "n": [0, 1, 9, 2], "stage": [1, 2, 3, 7]})
    declared = {"n": ColumnPlan(max=5), "stage": ColumnPlan(type="ordinal", levels=(1, 2, 3))}
    dataset = replace(describe_frame(frame, declared), id="id")
    failures = validate_input(dataset, list(declared), None).failures
    assert {(each.column, each.rows) for each in failures} == {("id", (1, 2)), ("n", (2,)), ("stage", (3,))}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not JSON"),
        ('{"expectations": []}', "empty"),
        ("[]", "empty"),
        ('{"expectations": [{"expectation_type": "x", "kwargs": {}}]}', 'needs a "type"'),
        (
            json.dumps({"expectations": [rule("x", row_condition="age > 1", condition_parser="pandas")]}),
            "as code",
        ),
        (
            json.dumps({"expectations": [rule("column_values_to_be_uniqe", column="a")]}),
            "mean '.*_be_unique'",
        ),
        (json.dumps({"expectations": [rule("column_values_to_be_unique", colum="a")]}), "wrong kwargs"),
    ],
)
def test_a_bad_suite_is_an_error_and_never_a_pass(tmp_path, text, message):
    (tmp_path / "suite.json").write_text(text)
    with pytest.raises(PlanError, match=message):
        build_expectations(read_suite(tmp_path / "suite.json")["expectations"])


@pytest.mark.parametrize("value", [np.nan, 99.0])
@pytest.mark.parametrize("by_great_expectations_alone", [False, True])
def test_a_set_with_a_gap_or_a_value_out_of_range_is_named(monkeypatch, value, by_great_expectations_alone):
    sets = imf.impute(table(), id="id", m=4, seed=1, columns={"w": {"max": 20}})
    completed.validate_sets(sets)
    fills = sets.draws[2].fills | {"w": np.r_[value, sets.draws[2].fills["w"][1:]]}
    broken = replace(sets, draws=[*sets.draws[:2], replace(sets.draws[2], fills=fills), sets.draws[3]])
    if by_great_expectations_alone:
        monkeypatch.setattr(completed, "check_set", lambda *_: [])
    with pytest.raises(ImputationError, match="[Ss]et 3.*'w'"):
        completed.validate_sets(broken)


@pytest.mark.parametrize(("name", "value"), [("w", -99.0), ("w", 99.0), ("y", np.nan), ("site", np.nan)])
def test_great_expectations_is_shown_the_one_bad_cell_wherever_it_lies(monkeypatch, name, value):
    sets = imf.impute(table(200), id="id", m=2, seed=1, columns={"w": {"min": -20, "max": 20}})
    fills = sets.draws[1].fills[name].copy()
    fills[-2] = value
    draws = [sets.draws[0], replace(sets.draws[1], fills=sets.draws[1].fills | {name: fills})]
    monkeypatch.setattr(completed, "check_set", lambda *_: [])
    with pytest.raises(ImputationError, match=f"In set 2, column '{name}'"):
        completed.validate_sets(replace(sets, draws=draws))


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_suite_has_the_verdict_of_great_expectations_on_the_same_file(tmp_path, suffix):
    import great_expectations as gx

    frame = table().assign(
        age=np.arange(20, 80, dtype="int32"),
        sex=["MALE ", *["female", "male"] * 29, "male"],
        score=pd.array([1, 2, None] * 20, dtype="Int64"),
        visit=pd.date_range("2024-01-01", periods=60).strftime("%Y-%m-%d"),
    )
    path, is_text = tmp_path / f"table{suffix}", suffix == ".csv"
    (frame.to_csv if is_text else frame.to_parquet)(path, index=False)
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = {"globally": False}
    asset = context.data_sources.add_pandas("files").add_dataframe_asset("table")
    stored = pd.read_csv(path) if is_text else pd.read_parquet(path)
    batch = asset.add_batch_definition_whole_dataframe("whole").get_batch({"dataframe": stored})
    rules = [
        rule("column_values_to_be_in_set", column="sex", value_set=["male", "female"]),
        rule("column_value_lengths_to_be_between", column="sex", min_value=4, max_value=6),
        rule("column_values_to_be_of_type", column="age", type_="int32"),
        rule("column_values_to_be_of_type", column="age", type_="int64"),
        rule("column_values_to_be_of_type", column="score", type_="float64"),
        rule("column_values_to_be_of_type", column="visit", type_="str"),
        rule("column_values_to_match_strftime_format", column="visit", strftime_format="%Y-%m-%d"),
        rule("column_values_to_match_regex", column="score", regex="^[0-9]$"),
    ]
    theirs = [batch.validate(each).success for each in build_expectations(rules)]
    ours = validate_input(load_dataset(DataPlan(path=str(path))), [], {"expectations": rules})
    assert [each["success"] for each in ours.results[: len(rules)]] == theirs and set(theirs) == {True, False}
