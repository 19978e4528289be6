import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.errors import DataError, ImputationError
from simulations.theses import zhu_counts
from tests.imputation.tables import codes, impute, linear_table, with_gaps


@pytest.mark.parametrize("noise", [0, 1e-7, 1e-2])
@pytest.mark.parametrize("method", ["pmm", "normal"])
def test_collinear_incomplete_columns_agree_and_keep_their_relations(noise, method):
    whole = linear_table(2000)
    whole["twin"] = 2 * whole["x"] + 1 + noise * np.random.default_rng(5).standard_normal(2000)
    table = with_gaps(whole, x=0.35, twin=0.4, y=0.5)
    sets = impute(table, m=5, defaults={"continuous": method})
    both = table["x"].isna() & table["twin"].isna()
    assert ("nearly_collinear" if noise > 1e-6 else "computed_column") in codes(sets)
    assert (sets[0]["twin"] - 2 * sets[0]["x"] - 1).abs().median() < 0.02
    seen = both & table["y"].notna()
    correlation = np.mean([each["x"][seen].corr(each["y"][seen]) for each in sets])
    assert correlation == pytest.approx(1 / 1.5, abs=0.1)


def test_a_sum_of_incomplete_columns_is_kept():
    whole = linear_table(1000).assign(total=lambda t: t["x"] + t["y"])
    completed = impute(with_gaps(whole, x=0.2, y=0.2, total=0.2), defaults={"continuous": "normal"})[0]
    assert (completed["total"] - completed["x"] - completed["y"]).abs().max() < 0.01


def test_a_repeated_predictor_is_dropped_and_changes_nothing():
    table = with_gaps(linear_table(), y=0.3)
    plain, repeated = (
        impute(t, methods={"y": "normal"}) for t in (table, table.assign(again=3 * table["x"]))
    )
    assert "'again'" in next(
        event.message for event in repeated.events if event.code == "collinear_predictor"
    )
    assert repeated.fills("y") == pytest.approx(plain.fills("y"))


def test_a_constant_column_is_filled_with_its_value():
    sets = impute(with_gaps(linear_table().assign(k=7.5, word="same"), k=0.3, word=0.3, y=0.2))
    assert (sets[0]["k"] == 7.5).all() and (sets[0]["word"] == "same").all()
    assert "constant_column" in codes(sets, "k")


def test_a_wholly_missing_column_is_carried_along_unless_it_is_needed():
    table = with_gaps(linear_table(), y=0.2).assign(empty=np.nan)
    sets = impute(table)
    assert sets[0]["empty"].isna().all() and "empty_column" in codes(sets)
    with pytest.raises(DataError, match=r"'empty'.*imputation\.exclude"):
        imf.impute(table, columns={"empty": {"type": "continuous"}})
    with pytest.raises(DataError, match="'main' uses 'empty', in which no value"):
        imf.impute(table, analyses={"main": {"formula": "y ~ empty"}})
    with pytest.raises(imf.ImputeflowError, match="uses 'empty', in which no value is observed"):
        imf.analyse(sets, "y ~ x + empty")


def test_wholly_missing_rows_are_kept_and_filled():
    table = linear_table()
    table.iloc[:30] = np.nan
    sets = impute(table, m=30)
    assert [event.count for event in sets.events if event.code == "empty_row"] == [30]
    assert np.corrcoef(sets.fills("x").ravel(), sets.fills("y").ravel())[0, 1] == pytest.approx(
        table["x"].corr(table["y"]), abs=0.08
    )


def test_a_complete_table_comes_back_as_it_is():
    sets = impute(linear_table())
    assert sets[2].equals(linear_table()) and codes(sets) == {"nothing_to_impute"}


def test_fewer_observed_values_than_donors():
    table = linear_table(40)
    table.loc[3:, "y"] = np.nan
    sets = impute(table, methods={"y": "pmm"})
    assert set(sets[0]["y"]) == set(table["y"].dropna()) and "few_donors" in codes(sets, "y")
    assert "few_donors" in codes(impute(table), "y")


@pytest.mark.parametrize("kind", ["nominal", "ordinal"])
def test_a_very_rare_level_stays_rare(kind):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((400, 12))).add_prefix("x")
    table["g"] = [2, *rng.integers(2, size=199), *[np.nan] * 200]
    assert (
        0 < (impute(table, m=40, iterations=1, columns={"g": {"type": kind}}).fills("g") == 2).mean() < 0.03
    )


def test_dozens_of_levels_keep_their_relation():
    rng = np.random.default_rng(0)
    site = rng.integers(45, size=1500)
    table = (
        pd.DataFrame(rng.standard_normal((1500, 7)))
        .add_prefix("z")
        .assign(x=site / 13 + rng.standard_normal(1500))
    )
    table = with_gaps(table.assign(site=pd.Categorical(site)), site=0.3)
    sets = impute(table, m=2, iterations=2)
    gaps = sets.cells["site"]
    assert "many_levels" in codes(sets, "site")
    assert np.corrcoef(sets.fills("site")[0], table["x"][gaps])[0, 1] == pytest.approx(0.707, abs=0.08)


def test_text_and_identifiers_are_carried_along():
    table = with_gaps(
        linear_table().assign(key=range(300), note=[f"remark {i}" for i in range(300)]), y=0.2, note=0.2
    )
    sets = impute(table, id="key")
    assert sets[0]["note"].equals(table["note"]) and sets.model["predictors"]["y"] == ["x", "z"]


@pytest.mark.parametrize("method", ["pmm", "normal", "skew_t"])
def test_the_units_of_columns_do_not_matter(method):
    table = with_gaps(linear_table(), x=0.2, y=0.2)
    keys = {
        "m": 1,
        "iterations": 2,
        "methods": {"y": {"name": method, "burn_in": 3, "steps": 3} if method == "skew_t" else method},
    }
    plain, rescaled = impute(table, **keys), impute(table * [1e-9, 1e12, 1e12], **keys)
    assert rescaled.fills("y") / 1e12 == pytest.approx(plain.fills("y"), abs=1e-6)


def test_an_infinity_is_refused_with_its_row():
    table = with_gaps(linear_table(), y=0.2)
    table.loc[4, "x"] = np.inf
    with pytest.raises(DataError, match=r"'x'.*row 5"):
        imf.impute(table)


@pytest.mark.parametrize("method", ["logistic", "ordinal", "probit"])
def test_perfect_prediction_gives_nearly_all_zeros(method):
    x = np.r_[np.zeros(200), np.ones(300)]
    y = np.r_[np.zeros(100), np.full(100, np.nan), np.zeros(100), np.ones(100), np.full(100, np.nan)]
    sets = impute(pd.DataFrame({"x": x, "y": y}), m=100, iterations=1, methods={"y": method})
    assert sets.fills("y")[:, :100].mean() < 0.02 and "separation" in codes(sets, "y")
    assert sets.fills("y")[:, 100:].mean() == pytest.approx(0.5, abs=0.03)


def test_complete_separation_by_a_number_keeps_the_boundary():
    table = with_gaps(linear_table().assign(b=lambda t: (t["x"] > 0) * 1.0), b=0.3)
    sets = impute(table, m=20, iterations=2)
    assert (sets.fills("b") == (table["x"].to_numpy()[sets.cells["b"]] > 0)).mean() > 0.9


def test_tied_matches_draw_from_the_whole_pool_of_their_own_group():
    rng = np.random.default_rng(0)
    group = np.tile(["a", "b"], 400)
    y = np.r_[rng.normal(0, np.tile([1, 5], 200)), np.full(400, np.nan)]
    sets = impute(pd.DataFrame({"group": group, "y": y}), m=200, iterations=1, methods={"y": "pmm"})
    fills, pool = sets.fills("y")[:, ::2], y[:400:2]
    assert set(fills.ravel()) == set(pool) and len(set(fills[0])) > 70
    # Proper draws: the pool's own uncertainty, s^2/200, adds to that of 200 fills.
    assert fills.mean(axis=1).var() == pytest.approx(2 * pool.var() / 200, rel=0.3)


def test_more_predictors_than_rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((80, 300))).add_prefix("x")
    truth = 2 * table["x250"] + 0.5 * rng.standard_normal(80)
    sets = impute(with_gaps(table.assign(y=truth), y=0.3, x3=0.2), m=10)
    assert "x250" in sets.model["predictors"]["y"] and "predictors_screened" in codes(sets, "y")
    assert np.corrcoef(sets.fills("y").mean(axis=0), truth[sets.cells["y"]])[0, 1] > 0.85


def test_a_runaway_chain_is_stopped_with_its_column_and_sweep():
    table = zhu_counts.count_tables(np.random.default_rng(0), 1000)[1]
    with pytest.raises(ImputationError, match=r"Column 'y\d' failed in iteration \d+"):
        imf.impute(table, m=5, seed=1, iterations=30, defaults={"continuous": "poisson"})


def test_one_wild_draw_is_reported_and_stops_nothing():
    table = pd.DataFrame({"y": [1.0, 2.0, np.nan]})
    sets = impute(table, m=500, iterations=1, methods={"y": "normal"})
    wild = np.abs(sets.fills("y") - 1.5) > 50.5
    assert [event.count for event in sets.events if event.code == "extreme_fills"] == [wild.sum()]
