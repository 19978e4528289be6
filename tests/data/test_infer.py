import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from imputeflow.data.infer import describe_frame
from imputeflow.data.summary import summarise
from imputeflow.errors import DataError, PlanError
from imputeflow.plan.data import ColumnPlan

DAY = datetime.date(2024, 1, 1)
TYPES = {
    "floats": ([1.5, np.nan, 2, 3, 4, 5], "continuous"),
    "nullable": (pd.array([1, None, 2, 3, 4, 5], "Int64"), "continuous"),
    "arrow floats": (pd.array([1.5, None, 2, 3, 4, 5], "double[pyarrow]"), "continuous"),
    "object numbers": (pd.array([1, None, 2.5, 3, 4, 5], object), "continuous"),
    "decimals": ([Decimal(n) for n in "123456"], "continuous"),
    "two observed": ([1.5, 2.5, *[np.nan] * 4], "continuous"),
    "constant": ([7.0] * 6, "continuous"),
    "empty": ([None] * 6, "continuous"),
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
    assert {event.column for event in dataset.events} == {"free text", "patient_id", "lists", "durations"}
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
