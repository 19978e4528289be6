import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from imputeflow import impute, read_table
from imputeflow.data.infer import describe_frame
from imputeflow.data.summary import summarise
from imputeflow.errors import DataError, PlanError
from imputeflow.plan.data import ColumnPlan
from tests.data.forms import saved

DAY = datetime.date(2024, 1, 1)
TYPES = {
    "floats": ([1.5, np.nan, 2, 3, 4, 5], "continuous"),
    "nullable": (pd.array([1, None, 2, 3, 4, 5], "Int64"), "continuous"),
    "arrow floats": (pd.array([1.5, None, 2, 3, 4, 5], "double[pyarrow]"), "continuous"),
    "object numbers": (pd.array([1, None, 2.5, 3, 4, 5], object), "continuous"),
    "decimals": ([Decimal(n) for n in "123456"], "continuous"),
    "two observed": ([1.5, 2.5, *[np.nan] * 4], "continuous"),
    "constant": ([7.0] * 6, "continuous"),
    "empty": ([None] * 6, "text"),
    "zero or one": ([0, 1, 1, np.nan, 0, 1], "binary"),
    "booleans": (pd.array([True, False, None] * 2, "boolean"), "binary"),
    "object booleans": ([True, False, None] * 2, "binary"),
    "arrow text": (pd.array(["a", "b", "c", None, "a", "b"], "string[pyarrow]"), "nominal"),
    "one word": (["a"] * 6, "nominal"),
    "category": (pd.Categorical([1, 2, 3] * 2), "nominal"),
    "ordered": (pd.Categorical(list("abcabc"), list("cba"), ordered=True), "ordinal"),
    "zoned": (pd.date_range("2024", periods=6, tz="Asia/Tokyo"), "date"),
    "object dates": ([DAY, None] * 3, "date"),
    "arrow dates": (pd.array([DAY, None] * 3, "date32[pyarrow]"), "date"),
    "free text": ([f"note {i}" for i in range(6)], "text"),
    "patient_id": ([11, 12, 13, 14, 15, 16], "text"),
    "lipid": ([11, 12, 13, 14, 15, 16], "continuous"),
    "lists": ([[1], [2], None] * 2, "text"),
    "durations": (pd.to_timedelta(range(6), "D"), "text"),
}


def test_awkward_columns_get_a_type_and_the_frame_is_untouched():
    frame = pd.DataFrame({name: values for name, (values, _) in TYPES.items()}).set_axis([0] * 6)
    before = frame.copy()
    dataset = describe_frame(frame)
    assert {name: each.type for name, each in dataset.columns.items()} == {
        n: t for n, (_, t) in TYPES.items()
    }
    assert dataset.columns["ordered"].levels == ("c", "b", "a")
    assert {event.column for event in dataset.events} == {
        "empty",
        "free text",
        "patient_id",
        "lists",
        "durations",
    }
    assert summarise(dataset)["columns"]["booleans"] == {"type": "binary", "missing": 2, "level_count": 2}
    pd.testing.assert_frame_equal(frame, before)


def test_dozens_of_levels_are_still_levels():
    assert (
        describe_frame(pd.DataFrame({"site": [f"s{i % 60}" for i in range(300)]})).columns["site"].type
        == "nominal"
    )


def test_names_need_not_be_text():
    dataset = describe_frame(pd.DataFrame(np.eye(3)), {"1": ColumnPlan(type="count")}, id="0")
    assert (list(dataset.columns), dataset.id, dataset.columns[1].type) == ([0, 1, 2], 0, "count")


@pytest.mark.parametrize(
    ("values", "declared", "held"),
    [
        ([1.0, 2.0, np.nan], [2, 1, 3], (2.0, 1.0, 3)),
        (["No", "Yes", None], ["yes", "no"], ("Yes", "No")),
        ([True, False, True], ["no", "yes"], (False, True)),
        (["1", "2", "3+"], [1, 2, "3+"], ("1", "2", "3+")),
    ],
)
def test_declared_levels_are_spelled_as_the_frame_holds_them(values, declared, held):
    assert (
        describe_frame(pd.DataFrame({"x": values}), {"x": ColumnPlan(levels=declared)}).columns["x"].levels
        == held
    )


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        ([1, np.inf, 2], {}, "infinite in row 2"),
        ([1.5, ".", 2.5, 3], {}, "numbers, but not in row 2"),
        (["1.5", "2.5", None], {}, "numbers as text"),
        (["a", "b"], {"type": "continuous"}, "cannot be continuous"),
        ([1, 2, 3], {"type": "binary"}, "not binary"),
        ([1, 2.5, -1], {"type": "count"}, "rows 2, 3"),
        (["lo", "mid", "hi"], {"type": "ordinal"}, "no order of their own"),
        ([1, 2], {"levels": ["a", "b"]}, "cannot hold"),
        (range(1001), {"type": "nominal"}, "IMPUTEFLOW_MAX_LEVELS"),
    ],
)
def test_a_column_that_cannot_be_used_is_named(values, keys, message):
    with pytest.raises((DataError, PlanError), match=message) as refusal:
        describe_frame(pd.DataFrame({"lab": values}), {"lab": ColumnPlan(**keys)})
    assert "lab" in str(refusal.value)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "More than one column is named 'a'"),
        (pd.DataFrame([[1, 2]], columns=[1, "1"]), "More than one"),
        (pd.DataFrame({"a": []}), "no rows"),
        (np.eye(2), "must be a pandas DataFrame"),
    ],
)
def test_what_is_not_a_table_is_refused(table, message):
    with pytest.raises(DataError, match=message):
        describe_frame(table)


def test_every_offending_column_is_named_at_once(tmp_path):
    frame = pd.DataFrame({f"x{j}": [1, np.inf, 2] for j in range(12)})
    with pytest.raises(DataError, match=r"(?s)'x0' is infinite.*'x9' is infinite.*too: 'x10', 'x11'"):
        describe_frame(frame)
    with pytest.raises(PlanError, match="(?s)no column 'a'.*no column 'b'"):
        describe_frame(frame, dict.fromkeys("ab", ColumnPlan()))
    with pytest.raises(
        DataError, match="(?s)'a' holds numbers, but not in row 3.*'b' may have the day.*'c' holds"
    ):
        read_table(saved(tmp_path, "a,b,c\n1,01/02/2024,1\n2,01/03/2024,<2\nx,01/04/2024,3\n"))


def test_empty_columns_clock_times_and_respondent_numbers_are_carried_along():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(60, 2)), columns=["y", "x"]).assign(
        SEQN=np.arange(60) // 2 + 83_732.0,
        respondent_no=np.arange(60),
        DTYPE=np.nan,
        comment=pd.array([None] * 60, "str"),
        bed=[f"{i % 12 + 10}:30" for i in range(60)],
        dosed=["08:00", "12:00", "20:00"] * 20,
    )
    frame.loc[:5, ["x", "bed"]] = None
    sets = impute(frame, m=1, seed=1, iterations=1)
    assert sets.model["predictors"] == {"x": ["y", "dosed"]}
    assert {each.column for each in sets.events if each.code == "empty_column"} == {"DTYPE", "comment"}
    pd.testing.assert_frame_equal(sets[0].drop(columns="x"), frame.drop(columns="x"))


@pytest.mark.parametrize("dtype", ["str", object, "category"])
def test_blank_text_is_missing_unless_it_is_a_flag_or_a_level(dtype):
    frame = pd.DataFrame({"smoker": ["no", "yes", "", " ", "no", "yes"], "flag": ["Y", ""] * 3}, dtype=dtype)
    dataset = describe_frame(frame)
    assert [dataset.columns[name].levels for name in frame] == [("no", "yes"), ("", "Y")]
    assert (dataset.frame.count().tolist(), frame.count().tolist()) == ([4, 6], [6, 6])
    assert [(each.code, each.needs_action) for each in dataset.events] == [
        ("read_as_missing", False),
        ("blank_as_level", True),
    ]
    assert (
        describe_frame(frame, {"smoker": ColumnPlan(levels=["no", "yes", "", " "])}).frame["smoker"].count()
        == 6
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keys", [{"id": "who"}, {}])
def test_subject_9_is_a_subject(tmp_path, keys):
    name = keys.get("id", "SEQN")
    path = saved(tmp_path, f"{name},q\n1,1\n2,2\n3,1\n9,9\n")
    table = read_table(path, na_values=9, **keys)
    assert table[name].tolist() == [1, 2, 3, 9] and table["q"].count() == 3
    assert read_table(path, columns={"q": {"na_values": []}}, **keys)[name].tolist() == [1, 2, 3, 9]


def test_rules_are_held_against_a_frames_levels_and_single_precision():
    frame = pd.DataFrame({"x": np.float32([6.1, 7, 8]), "dose": ["low", "high", "low"]})
    assert describe_frame(frame, {"x": ColumnPlan(min=6.1)}).events == ()
    assert describe_frame(frame, {"dose": ColumnPlan(type="ordinal")}).events[0].code == "alphabetical_order"
    with pytest.raises(PlanError, match="x.only_if: .* Did you mean 'high'"):
        describe_frame(frame, {"x": ColumnPlan(only_if="dose == 'High'")})


def test_a_derived_column_that_the_frame_lacks_is_added():
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 2)), columns=["a", "b"]).mask(
        np.eye(30, 2) > 0
    )
    completed = impute(frame, columns={"total": {"derived": "a + b"}}, m=1, seed=1, iterations=1)[0]
    np.testing.assert_allclose(completed["total"], completed["a"] + completed["b"], equal_nan=False)
    assert list(frame) == ["a", "b"]
