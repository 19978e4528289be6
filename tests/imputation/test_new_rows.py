"""Rows that are imputed, but inform no model: `learn_from`."""

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from tests.analysis.tables import study, with_gaps

FULL = study(400)[["x", "y", "z", "g", "event", "site"]].assign(train=np.arange(400) % 4 > 0)
TABLE = with_gaps(FULL, "x", "y", "g", "event")


@pytest.mark.parametrize("keys", [{}, {"cluster": "site"}, {"analyses": {"a": {"formula": "y ~ x * z"}}}])
def test_held_out_rows_change_no_training_value(keys):
    other = TABLE.copy()
    other.loc[~TABLE.train, ["x", "y", "z"]] *= 7
    other.loc[0, "x"] = np.nan
    one, two = (
        imf.impute(each, learn_from="train", m=1, iterations=2, seed=1, **keys)[0] for each in (TABLE, other)
    )
    pd.testing.assert_frame_equal(one[TABLE.train], two[TABLE.train], check_exact=True)
    assert two.notna().all(axis=None)


@pytest.mark.parametrize("method", ["matched_residual", "pmm", "normal"])
def test_held_out_rows_follow_the_training_rows_relation(method):
    rng = np.random.default_rng(0)
    x, train = rng.normal(size=600), np.arange(600) < 200
    table = with_gaps(
        pd.DataFrame({"x": x, "y": np.where(train, x, -x) + rng.normal(0, 0.1, 600), "train": train}), "y"
    )
    filled = imf.impute(table, learn_from="train", methods={"y": method}, m=1, seed=1)[0]
    gaps = table.y.isna() & ~train
    assert np.polyfit(x[gaps], filled.y[gaps], 1)[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"learn_from": "x > 50"}, "known in every row"),
        ({"learn_from": "z < 0"}, "true in some"),
        ({"learn_from": "trian"}, "train"),
        ({"learn_from": "train", "by": ["site"]}, "no `by`"),
    ],
)
def test_a_wrong_condition_is_refused(keys, message):
    with pytest.raises(ImputeflowError, match=message):
        imf.impute(TABLE, m=1, **keys)
