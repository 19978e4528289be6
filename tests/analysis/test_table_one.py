"""Table 1. R's figures for it are among those of test_cohorts.py."""

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from tests.analysis.tables import study, with_gaps

TABLE = with_gaps(study(120)[["x", "g", "h", "y"]], "x", "g", "h")


def test_an_imputed_figure_is_the_mean_of_those_of_the_completed_sets():
    sets = imf.impute(TABLE, m=3, seed=1, iterations=2)
    found = imf.table_one(sets, ["x", "g"], by="h", where="y > -1").set_index(
        ["data", "variable", "level", "group"]
    )
    groups = [frame.query("y > -1 and h == 'v'") for frame in sets]
    expected = np.mean(
        [(len(each), 0, each["x"].mean(), each["x"].std(), each["x"].median()) for each in groups], 0
    )
    assert list(
        found.loc["imputed", "x", "", "v"][["n", "missing", "mean", "sd", "median"]]
    ) == pytest.approx(expected)
    assert found.loc["imputed", "g", "b", "v"]["share"] == pytest.approx(
        np.mean([(each["g"] == "b").mean() for each in groups])
    )
    sizes = (
        (found["n"] + found["missing"]).xs(("observed", "x"), level=("data", "variable")).droplevel("level")
    )
    assert sizes["All"] - sizes["u"] - sizes["v"] == TABLE.query("y > -1")["h"].isna().sum() > 0
    of_frames = imf.table_one(list(sets), ["x", "g"], by="h", where="y > -1")
    pd.testing.assert_frame_equal(of_frames.set_index(found.index.names), found.loc[["imputed"]])


def test_a_row_of_weight_zero_is_not_counted():
    table = pd.DataFrame({"x": [1.0, 2, 4, 100, None], "w": [1, 1, 2, 0, 0]})
    (row,) = imf.table_one(table, "x", weights="w").to_dict("records")
    assert [row[name] for name in ("n", "missing", "mean", "q1", "median", "q3")] == [3, 0, 2.75, 1.5, 3, 4]


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"columns": "note"}, "'note' is free text"),
        ({"columns": "day"}, "'day' holds dates"),
        ({"columns": "x", "by": "y"}, "'y' makes over 10 groups"),
        ({"columns": "x", "weights": "y"}, "below 0"),
        ({"columns": "xx"}, "'x'"),
    ],
)
def test_refusals(keys, words):
    table = TABLE.assign(
        note=[f"seen on day {day}" for day in range(120)], day=pd.date_range("2020", periods=120)
    )
    with pytest.raises(ImputeflowError, match=words):
        imf.table_one(table, **keys)
