"""Codes that only the user can tell from values."""

import ast
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import imputeflow as imf
from imputeflow.data.far_codes import far_codes
from imputeflow.data.questions import require_answers
from imputeflow.data.read import load_dataset
from imputeflow.data.starter import starter_plan
from imputeflow.errors import DataError, PlanError
from imputeflow.plan.data import DataPlan
from imputeflow.plan.load import load_plan
from imputeflow.plan.schema import Plan
from imputeflow.record.runs.disclosure import public_text

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N = 400


def heaped(amounts):
    unit = 10 ** np.floor(np.log10(amounts))
    return (np.round(amounts / unit) * unit).round(2)


COLUMNS = {
    "age": lambda rng: rng.normal(50, 10, N).round(),
    "temperature": lambda rng: rng.normal(18, 8, N).round(1),
    "rating": lambda rng: rng.integers(1, 6, N),
    "income": lambda rng: rng.lognormal(10, 0.8, N).round(),
    "zero-inflated": lambda rng: rng.lognormal(8, 0.3, N).round() * (rng.random(N) < 0.5),
    "its logarithm": lambda rng: np.log(rng.lognormal(8, 0.3, N) * (rng.random(N) < 0.8) + 1e-3),
    "top-coded": lambda rng: np.minimum(rng.exponential(300, N).round(), 999),
    "skewed": lambda rng: rng.lognormal(3, 2, N).round(),
    "heaped": lambda rng: heaped(rng.lognormal(4, 1.8, N)),
    "long tail": lambda rng: rng.zipf(2, N),
    "change": lambda rng: rng.poisson(4, N) - rng.poisson(0.5, N),
    "dose": lambda rng: rng.choice([0, 1, 3, 9], N),
    "contrast": lambda rng: rng.choice([-1, 0, 1], N),
    "censored at a year": lambda rng: np.where(rng.random(N) < 0.6, 365, rng.uniform(1, 60, N).round()),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_an_honest_column_has_no_code(name):
    assert not any(far_codes(COLUMNS[name](np.random.default_rng(seed)).astype(float)) for seed in range(20))


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        *(("age", codes) for codes in ([999], [-1], [255], [888, 999], [-99, 997, 998, 999, 9999], [1e20])),
        *(("temperature", codes) for codes in ([-200], [999.9], [-999.25])),
        *(("rating", codes) for codes in ([9], [7, 9], [-9, -8], [77, 99])),
        *(("income", codes) for codes in ([-9], [9_999_999])),
    ],
)
def test_repeated_far_codes_are_found(name, codes):
    values = COLUMNS[name](np.random.default_rng(1)).astype(float)
    values[: 10 * len(codes)] = np.repeat(codes, 10)
    assert far_codes(values) == codes


def test_a_stray_value_is_no_code_and_hides_none():
    ages = COLUMNS["age"](np.random.default_rng(1))
    assert far_codes(np.append(ages, 1975)) == []
    assert far_codes(np.append(ages, [999, 999, 999, 1975])) == [999]


@pytest.fixture
def table():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({name: COLUMNS[name](rng) for name in ("age", "temperature")})
    frame["y"] = 0.1 * frame["age"] + rng.normal(size=N)
    frame["smoker"] = rng.choice(["Yes", "No"], N)
    frame.loc[:11, "age"], frame.loc[20:29, "temperature"], frame.loc[30:34, "smoker"] = 999, -200, "-99"
    frame.loc[350:, ["age", "y"]] = np.nan
    return frame


def answers_to(table, **keys):
    with pytest.raises(DataError) as question:
        imf.impute(table, m=1, **keys)
    assert "999" not in public_text(question.value, None)
    return [ast.literal_eval(each) for each in re.findall(r"columns=(.*)", str(question.value))]


def test_all_columns_are_asked_about_at_once_and_either_answer_can_be_pasted(table):
    before = table.copy()
    missing, real = answers_to(table)
    assert missing == {
        "age": {"na_values": [999]},
        "temperature": {"na_values": [-200]},
        "smoker": {"na_values": ["-99"]},
    }
    sets = imf.impute(table, columns=missing, m=2, seed=1, workers=1)
    assert {name: len(rows) for name, rows in sets.cells.items()} == {
        "age": 62,
        "temperature": 10,
        "y": 50,
        "smoker": 5,
    }
    assert imf.pool(imf.analyse(sets, "y ~ age")).table.estimate["age"] == pytest.approx(0.1, abs=0.02)
    assert (imf.impute(table, columns=real, m=1, seed=1)[0]["age"][:12] == 999).all()
    pd.testing.assert_frame_equal(table, before)


def test_only_columns_that_take_part_are_asked_about(table):
    idle = ["age", "temperature", "smoker"]
    assert len(imf.impute(table, exclude=idle, m=1, seed=1)) == 1
    for keys in (
        {"analyses": {"a": {"formula": "y ~ age"}}},
        {"columns": {"months": {"derived": "12 * age"}}},
    ):
        assert list(answers_to(table, exclude=idle, **keys)[0]) == ["age"]


def test_a_lone_999_is_warned_of_and_stops_nothing(tmp_path, table):
    table[["age", "y"]][11:].to_csv(tmp_path / "t.csv", index=False)
    plan = Plan(data=DataPlan(path=str(tmp_path / "t.csv")))
    dataset = load_dataset(plan.data)
    require_answers((dataset, plan))
    assert ("possible_missing_code", "age", True) in [
        (e.code, e.column, e.needs_action) for e in dataset.events
    ]


def test_a_second_code_is_asked_about_and_no_value_has_both_answers(table):
    table.loc[40:45, "age"] = 888
    missing, _ = answers_to(table[["age", "y"]], columns={"age": {"na_values": [999]}})
    assert missing == {"age": {"na_values": [999, 888]}}
    with pytest.raises(PlanError, match="under both"):
        imf.impute(table, columns={"age": {"na_values": [999], "not_missing": [999]}})


def test_a_frames_own_labels_and_placeholder_dates_are_asked_about():
    frame = pd.DataFrame(
        {"q": [1, 2, 3, 4, 4], "end": np.array(["2024-01-31"] * 3 + ["9999-12-31"] * 2, "M8[us]")}
    )
    frame.attrs["value_labels"] = {"q": {4: "Refused", 1: "No response"}}
    missing, real = answers_to(frame)
    assert missing == {"q": {"na_values": [4]}, "end": {"na_values": ["9999-12-31"]}}
    assert imf.fill(frame, "mean", columns=real).equals(frame)
    assert imf.fill(frame, "mean", columns=missing, exclude="end").count().tolist() == [5, 3]


@pytest.mark.parametrize("suffix", ["csv", "sav"])
@pytest.mark.parametrize(("key", "observed"), [("na_values", 333), ("not_missing", 345)])
def test_a_starter_plan_holds_both_answers_and_neither_loses_another_code(
    tmp_path, table, suffix, key, observed
):
    frame, path = table[["age", "y"]].copy(), tmp_path / f"t.{suffix}"
    frame.loc[100:104, "age"] = 998
    if suffix == "csv":
        frame.to_csv(path, index=False, na_rep="NA")
    else:
        pyreadstat.write_sav(frame, path, variable_value_labels={"age": {998: "Refused"}})
    keys = {"path": str(path)} | ({"na_values": [998]} if suffix == "csv" else {})
    text = starter_plan("t", load_dataset(DataPlan(**keys)), keys, "suite.json", None)

    def loaded(text):
        (tmp_path / "plan.yaml").write_text(text)
        plan = load_plan(tmp_path / "plan.yaml")
        return load_dataset(plan.data), plan

    with pytest.raises(DataError, match=r"age: \{na_values: \[998, 999\]\}"):
        require_answers(loaded(text))
    dataset, plan = loaded(text.replace(f"      # {key}", f"      {key}"))
    require_answers((dataset, plan))
    assert dataset.frame["age"].count() == observed
