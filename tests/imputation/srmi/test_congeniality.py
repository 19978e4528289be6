import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import PlanError
from tests.imputation.tables import codes, impute, with_gaps

ROWS = 3000


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "arm": np.arange(ROWS) % 3,
            "b": rng.lognormal(0, 1.3, ROWS),
            "age": rng.uniform(20, 90, ROWS),
            "x": rng.normal(size=ROWS),
            "noise": rng.normal(size=ROWS),
        }
    )


def with_outcome(table, mean):
    return table.assign(y=mean + table["noise"]).drop(columns="noise")


def served(table, formula, where=None, **keys):
    return impute(table, m=5, analyses={"primary": {"formula": formula, "where": where}}, **keys)


def assert_recovers(sets, formula, truth):
    pooled = imf.pool(imf.analyse(sets, formula)).table.iloc[1:]
    assert (np.abs(pooled["estimate"] - truth) < 3 * pooled["std_error"]).all(), pooled


@pytest.mark.parametrize(
    ("formula", "effect", "truth"),
    [
        ("y ~ C(arm) + x", lambda t: 2 * (t["arm"] == 1), [2, 0, 2]),
        ("y ~ log(b) + I(age >= 65) + x", lambda t: np.log(t["b"]) + 2 * (t["age"] >= 65), [1, 2, 2]),
        ("y ~ ifelse(age > 50, 'old', 'young') + x", lambda t: 2 * (t["age"] <= 50), [2, 2]),
    ],
)
def test_an_analysis_s_transformed_terms_keep_their_effects(table, formula, effect, truth):
    sets = served(with_gaps(with_outcome(table, effect(table) + 2 * table["x"]), y=0.4), formula)
    assert_recovers(sets, formula, truth)
    assert not codes(sets)


def test_a_transformed_response_predicts_the_covariates(table):
    table = with_outcome(table, 2 * table["x"])
    sets = served(with_gaps(table.assign(y=np.exp(table["y"])), x=0.4), "log(y) ~ x + age")
    assert_recovers(sets, "log(y) ~ x + age", [2, 0])


def test_a_term_that_the_columns_span_is_not_added(table):
    table = with_gaps(with_outcome(table.assign(arm=table["arm"] % 2), 0), y=0.4)
    sets = served(table, "y ~ I(age / 10 - 5) + C(arm) + I(x - b)", defaults={"continuous": "pmm"})
    assert sets.model["predictors"]["y"] == ["arm", "b", "age", "x"]


def test_a_transformation_that_is_left_out_is_reported(table):
    table = with_gaps(with_outcome(table, 0), y=0.4)
    sets = served(table, "y ~ log(b)", predictors={"y": ["b"]})
    assert any(e.code == "analysis_variable_omitted" and "log(b)" in e.message for e in sets.events)
    assert not any(event.needs_action for event in served(table, "y ~ log(x)", where="x > 0").events)
    assert not codes(served(table, "y ~ log(b)", predictors={"y": ["log(b)"]}))


def test_a_subgroup_is_reported_only_where_the_plan_rules_out_its_own_effects(table):
    table = with_gaps(with_outcome(table, table["x"]), x=0.4)
    assert "subgroup_ignored" in codes(served(table, "y ~ x", "arm == 1", compatible_with=False))
    assert "subgroup_ignored" not in codes(served(table, "y ~ x", "arm == 1"))
    assert not codes(served(table, "y ~ x", "arm == 1", by="arm"))
    assert "subgroup_ignored" not in codes(served(table, "y ~ x", "age >= 18", compatible_with=False))
    with pytest.raises(PlanError, match=r"compatible_with\.where"):
        impute(table, compatible_with={"formula": "y ~ x", "where": "arm == 1"})
