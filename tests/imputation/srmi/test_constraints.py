import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputeflow as imf
from imputeflow.errors import DataError, ImputationError, PlanError
from imputeflow.imputation.diagnostics import diagnose
from tests.imputation.tables import codes, impute, linear_table, with_gaps


def smokers(rows=600):
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 70, rows)
    smokes = rng.random(rows) < 0.4
    return pd.DataFrame(
        {
            "age": age,
            "smoker": np.where(smokes, "yes", "no"),
            "cigarettes": np.where(smokes, 1 + rng.poisson(age / 4), 0),
            "years": np.where(smokes, (age - 10) * rng.beta(5, 1, rows), np.nan),
        }
    )


SMOKING = {
    "cigarettes": {"type": "count", "only_if": "smoker == 'yes'", "otherwise": 0, "min": 1},
    "years": {"only_if": "smoker == 'yes'", "min": 0, "max": "age - 10"},
}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"methods": {"cigarettes": "poisson", "years": "normal", "age": "normal"}},
        {"engine": "block_srmi"},
    ],
)
def test_skip_patterns_and_row_bounds_hold_in_every_row(keys):
    whole = smokers()
    table = with_gaps(whole, age=0.2, smoker=0.3, cigarettes=0.3, years=0.3)
    sets = impute(table, columns=SMOKING, **keys)
    for each in sets:
        smokes = each["smoker"] == "yes"
        assert ((each["cigarettes"] > 0) == smokes).all() and (each["years"].notna() == smokes).all()
        assert (each["years"] <= each["age"] - 10)[smokes].all()
        assert smokes.mean() == pytest.approx((whole["smoker"] == "yes").mean(), abs=0.04)
        assert each["cigarettes"][smokes].mean() == pytest.approx(
            whole["cigarettes"][whole["cigarettes"] > 0].mean(), abs=0.7
        )


def test_bounded_fills_follow_the_truncated_law_even_far_in_the_tail():
    y = np.r_[stats.norm.ppf((np.arange(50_000) + 0.5) / 50_000), np.full(4000, np.nan)]
    low = np.r_[np.full(50_000, -9.0), np.full(2000, 0.5), np.full(2000, 12.0)]
    keys = {"columns": {"y": {"min": "low"}}, "methods": {"y": "normal"}, "exclude": "low"}
    sets = impute(pd.DataFrame({"y": y, "low": low}), m=1, iterations=1, **keys)
    assert stats.kstest(sets.fills("y")[0, :2000], stats.truncnorm(0.5, np.inf).cdf).pvalue > 0.01
    assert sets.fills("y")[0, 2000:].mean() == pytest.approx(stats.truncnorm(12, np.inf).mean(), abs=0.01)
    assert "clipped_draw" not in codes(sets)


def test_a_bound_that_no_donor_meets_is_clipped_and_reported():
    table = with_gaps(linear_table(), y=0.3).assign(low=lambda t: np.where(t["y"].isna(), 50.0, -50.0))
    sets = impute(
        table, m=1, iterations=1, columns={"y": {"min": "low"}}, exclude="low", methods={"y": "pmm"}
    )
    assert (sets.fills("y") == 50).all() and "clipped_draw" in codes(sets, "y")


def test_derived_columns_chain_and_their_bounds_constrain_the_inputs():
    table = with_gaps(linear_table(), x=0.3, y=0.3)
    table = table.assign(gap=table["y"] - table["x"]).query("not gap > 1")
    table["high"] = np.where(table["gap"].isna(), None, np.where(table["gap"] > 0, "yes", "no"))
    columns = {"gap": {"derived": "y - x", "max": 1}, "high": {"derived": "ifelse(gap > 0, 'yes', 'no')"}}
    sets = impute(table, columns=columns, defaults={"continuous": "normal"})
    assert all((each["y"] - each["x"]).max() <= 1 for each in sets)
    assert sets.model["predictors"]["y"] == ["x", "z"]


def test_observed_cells_that_break_their_rules_are_kept_and_reported():
    table = with_gaps(smokers(), cigarettes=0.2, years=0.2).assign(twice=lambda t: 2 * t["age"])
    first = table.index[table["smoker"] == "no"][0]
    table.loc[first, ["cigarettes", "twice"]] = 5, 0
    table.loc[table.index[table["smoker"] == "yes"][0], "years"] = 99
    sets = impute(table, columns=SMOKING | {"twice": {"derived": "2 * age"}})
    assert {"answered_when_skipped", "derived_mismatch", "observed_out_of_bounds"} <= codes(sets)


def test_rules_that_no_fill_can_meet_stop_the_run():
    table = with_gaps(smokers(), age=0.2)
    table.loc[table.index[table["age"].isna() & (table["smoker"] == "yes")][0], "years"] = 500
    with pytest.raises(ImputationError, match=r"'age'.*row \d+ meets the bounds of 'years'"):
        imf.impute(table, m=1, iterations=2, columns=SMOKING | {"age": {"max": 110}})


def test_a_fill_that_follows_a_wrong_value_far_out_is_a_finding():
    table = with_gaps(linear_table(), y=0.2)
    assert not diagnose(imf.impute(table, m=3, seed=1))["findings"]
    row = np.flatnonzero(table["y"].isna())[0]
    table.loc[row, "x"] = 999
    (found,) = diagnose(imf.impute(table, m=3, seed=1))["findings"]
    assert (found["code"], found["column"]) == ("far_extrapolation", "y")
    assert f"row {row + 1} " in found["problem"]


def test_groups_keep_their_own_slopes():
    whole = linear_table(2000).assign(arm=np.tile(["a", "b"], 1000))
    whole["y"] *= np.where(whole["arm"] == "a", 1, -1)
    sets = impute(with_gaps(whole, y=0.5, z=0.1), m=5, by="arm")
    slopes = imf.pool(imf.analyse(sets, "y ~ x * arm")).table["estimate"]
    assert slopes[["x", "x:arm[T.b]"]].to_numpy() == pytest.approx([1, -2], abs=0.15)
    assert sets.draws[0].traces["y"]["sd"][-1] == pytest.approx(sets.fills("y")[0].std(ddof=1))
    assert [group["rows"] for group in sets.model["groups"]] == [1000, 1000]


def test_a_group_with_nothing_observed_is_named():
    table = linear_table().assign(arm=np.tile(["a", "b"], 150))
    table.loc[1::2, "y"] = np.nan
    with pytest.raises(DataError, match=r"'y' has no observed value.*group 2"):
        imf.impute(table, by="arm")


def test_an_mnar_adjustment_moves_only_the_chosen_rows():
    table, keys = with_gaps(linear_table(), y=0.3), {"methods": {"y": "normal"}}
    plain = impute(table, **keys)
    moved = impute(table, mnar={"y": {"shift": 2, "scale": 3, "where": "x > 0"}}, **keys)
    chosen = table["x"].to_numpy()[plain.cells["y"]] > 0
    assert moved.fills("y") == pytest.approx(np.where(chosen, 3 * plain.fills("y") + 2, plain.fills("y")))
    assert "shifted by 2 where x > 0" in moved.model["text"]


def shifted_and_plain(values, shift, analyses=None, **column):
    table = with_gaps(pd.DataFrame({"x": np.cos(np.arange(len(values))), "y": values}), y=0.4)
    keys = {"columns": {"y": column}, "iterations": 1, "analyses": analyses}
    return impute(table, mnar={"y": {"shift": shift}}, **keys), impute(table, **keys)


@pytest.mark.parametrize("column", [{"min": 0}, {"type": "count"}, {"type": "semicontinuous"}])
def test_a_shift_towards_a_bound_stops_there_and_never_raises_a_fill(column):
    rng = np.random.default_rng(0)
    moved, plain = shifted_and_plain(rng.negative_binomial(0.5, 0.15, 2000) * 1.0, -2, **column)
    assert moved.fills("y") == pytest.approx((plain.fills("y") - 2).clip(min=0))
    assert "adjustment_clipped" in codes(moved)


def test_a_fractional_shift_of_a_count_moves_its_mean_by_that_much():
    moved, plain = shifted_and_plain(np.random.default_rng(0).poisson(5, 5000), 0.4, type="count")
    steps = moved.fills("y") - plain.fills("y")
    assert set(np.unique(steps)) == {0, 1}
    assert steps.mean() == pytest.approx(0.4, abs=4 * np.sqrt(0.24 / steps.size))


def test_a_shift_leaves_a_semicontinuous_column_s_zeros():
    rng = np.random.default_rng(0)
    amounts = rng.exponential(2, 500) * (rng.random(500) < 0.5)
    moved, plain = shifted_and_plain(amounts, 1, type="semicontinuous")
    assert moved.fills("y") == pytest.approx(plain.fills("y") + (plain.fills("y") > 0))


def test_shifted_draws_that_a_rule_rejects_are_reported():
    analyses = {"primary": {"formula": "log(y) ~ x"}}
    moved, plain = shifted_and_plain(np.random.default_rng(0).exponential(2, 500), -1, analyses)
    assert "adjustment_redrawn" in codes(moved) and not codes(plain)


def test_an_mnar_shift_of_a_category_is_in_log_odds():
    table = pd.DataFrame({"b": np.r_[np.tile([0.0, 1.0], 5000), np.full(10_000, np.nan)]})
    assert impute(table, mnar={"b": {"shift": np.log(3)}}).fills("b").mean() == pytest.approx(0.75, abs=0.015)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"iteration": 5}, "imputation.iteration: .*Did you mean 'iterations'"),
        ({"after_dropout": "mar"}, "It needs a `trial` section"),
        ({"m": 0}, "imputation.m: .*above 0"),
        ({"engine": "smri"}, "Did you mean 'srmi'"),
        ({"methods": {"Y": "pmm"}}, "no column 'Y'. Did you mean 'y'"),
        ({"methods": {"y": "pmn"}}, "imputation.methods.y: .*Did you mean 'pmm'"),
        ({"methods": {"y": {"name": "pmm", "donor": 3}}}, "Did you mean 'donors'"),
        ({"methods": {"y": "logistic"}}, "cannot impute the continuous column 'y'"),
        ({"methods": {"y": "gamma"}}, "needs values above 0"),
        ({"methods": {"y": "poisson"}}, "needs whole numbers"),
        ({"methods": {"y": {"name": "normal", "transform": "log"}}}, "needs values above 0"),
        ({"methods": {"y": "random_intercept"}}, "imputation.cluster"),
        ({"methods": {"y": "pmm"}, "exclude": "y"}, "takes no part"),
        ({"predictors": {"y": ["x:y"]}}, "depends on 'y'"),
        ({"predictors": {"y": ["__import__('os')"]}}, "not allowed"),
        ({"mnar": {"z": {"shift": 1}}}, "would do nothing"),
        ({"survival": ["x", "z"]}, "must be 0 or 1"),
        ({"compatible_with": "primary"}, "Name an analysis"),
        ({"columns": {"x": {"derived": "y"}, "y": {"derived": "x"}}}, "in a cycle"),
        ({"columns": {"x": {"only_if": "y > 0"}, "y": {"only_if": "x > 0"}}}, "in a cycle"),
        ({"columns": {"y": {"only_if": "x > 0"}}, "visit_order": ["y", "x"]}, "Put that one first"),
        ({"workers": 0}, "workers"),
    ],
)
def test_a_wrong_key_is_refused_with_its_remedy(keys, message):
    with pytest.raises(PlanError, match=message):
        imf.impute(with_gaps(linear_table(), x=0.2, y=0.2), **keys)
