"""What the table itself says: computed columns, observed totals, limits of detection, and clusters."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import imputeflow as imf
from tests.imputation.tables import codes, impute, linear_table, with_gaps

ROWS = 2000


def distance(whole, table, analysis, **keys):
    """The sets, and the farthest estimate from the fit before deletion, in standard errors."""
    sets = impute(table, m=5, analyses={"main": analysis}, **keys)
    full, found = (imf.pool(imf.analyse(each, **analysis)).table for each in ([whole] * 2, sets))
    assert not [event for event in sets.events if event.needs_action]
    return sets, ((found["estimate"] - full["estimate"]) / found["std_error"]).abs().max()


@pytest.mark.parametrize(
    "function",
    [
        lambda t: (t.b / t.a**2).round(2),
        lambda t: t.a * t.b,
        lambda t: t.a + 2 * t.b - 1,
        lambda t: ((t.a + t.b) / 2).round(2),
        lambda t: np.log10(t.b).round(4),
        lambda t: (1.0 * (t.b >= 20) + (t.b >= 25)).where(t.b.notna()),
    ],
    ids=["ratio", "product", "total", "mean", "logarithm", "bands"],
)
def test_a_column_that_is_a_function_of_others_is_computed_from_them(function):
    rng = np.random.default_rng(0)
    parts = pd.DataFrame({"a": rng.lognormal(0.5, 0.15, ROWS), "b": rng.lognormal(3, 0.3, ROWS)}).round(2)
    y = function(parts) / function(parts).std() + rng.normal(size=ROWS)
    whole, table = (each.assign(f=function, y=y) for each in (parts, with_gaps(parts, a=0.25, b=0.25)))
    sets, far = distance(whole, table, {"formula": "y ~ f"})
    assert far < 2.5 and codes(sets, "f") == {"computed_column"}
    assert sets[0]["f"].to_numpy() == pytest.approx(function(sets[0]), abs=0.0051)


def test_close_columns_that_are_no_function_of_each_other_are_left_alone():
    table = linear_table().assign(again=lambda t: t.x + 0.03 * np.random.default_rng(1).normal(size=len(t)))
    assert "computed_column" not in codes(impute(with_gaps(table, x=0.2, again=0.2)))


def test_a_full_set_of_dummies_keeps_one_level_in_each_row():
    rng, names = np.random.default_rng(1), list("abcd")
    level = rng.choice(4, ROWS, p=[0.4, 0.3, 0.2, 0.1])
    whole = pd.DataFrame(np.eye(4)[level], columns=names).assign(
        y=np.r_[0, 1, 2, -1][level] + rng.normal(size=ROWS)
    )
    table = whole.copy()
    table.loc[rng.random(ROWS) < 0.4, names] = np.nan
    sets, far = distance(whole, table, {"formula": "y ~ b + c + d"})
    assert far < 2.5 and (sets[0][names].sum(axis=1) == 1).all()


@pytest.mark.parametrize("columns", [{}, {"total": {"derived": "a + b + c + d"}}], ids=["found", "declared"])
def test_an_observed_total_holds_its_missing_parts(columns):
    rng = np.random.default_rng(2)
    whole = pd.DataFrame(
        (rng.normal(size=(ROWS, 1)) + rng.normal(size=(ROWS, 4))).round(2), columns=list("abcd")
    )
    whole["total"] = whole.sum(axis=1)
    table = whole.mask(
        (rng.random(whole.shape) < expit(whole[["total"]].to_numpy() / 3 - 1)) & (whole.columns != "total")
    )
    sets, far = distance(whole, table, {"model": "mean", "formula": "a ~ 1"}, columns=columns)
    alone = table.isna().sum(axis=1) == 1
    assert far < 2.5 and sets[0][alone].to_numpy() == pytest.approx(whole[alone].to_numpy())
    assert sets[0][list("abcd")].sum(axis=1).to_numpy() == pytest.approx(whole["total"], abs=0.011)


def test_an_observed_band_holds_its_missing_number():
    whole = linear_table(600).assign(high=lambda t: 1 * (t.x > 0.5))
    sets = impute(with_gaps(whole, x=0.4), columns={"high": {"derived": "x > 0.5"}})
    assert ((sets[0]["x"] > 0.5) == whole["high"]).all()


@pytest.mark.parametrize("is_skewed", [True, False])
def test_values_below_a_limit_of_detection_follow_the_law_of_the_others(is_skewed):
    whole = linear_table(ROWS).assign(x=lambda t: np.exp(t.x) if is_skewed else t.x + 10)
    limit = float(whole["x"].quantile(0.35))
    table = whole.assign(x=whole["x"].where(whole["x"] > limit))
    formula = "y ~ log(x) + z" if is_skewed else "y ~ x + z"
    sets, far = distance(whole, table, {"formula": formula}, columns={"x": {"max": limit}})
    assert far < 2.5 and sets.fills("x").max() <= limit
    assert sets.fills("x").mean() == pytest.approx(whole["x"][whole["x"] <= limit].mean(), abs=0.05)


def test_a_shift_is_made_once_and_moves_no_other_column():
    table = linear_table(500).assign(w=lambda t: t.x + t.z / 3 + np.random.default_rng(1).normal(0, 0.3, 500))
    table.loc[:199, ["x", "w"]] = np.nan
    usual, shifted = impute(table), impute(table, mnar={"x": {"shift": 1}, "w": {"shift": -2}})
    assert shifted.fills("x") == pytest.approx(usual.fills("x") + 1)
    assert shifted.fills("w") == pytest.approx(usual.fills("w") - 2)


def clustered(rng, size=5):
    g = np.arange(ROWS) // size
    v, u = rng.normal(size=(2, ROWS))[:, g]
    return pd.DataFrame(
        {"g": g, "v": v.round(2), "visit": np.arange(ROWS) % size, "y": v / 2 + u + rng.normal(size=ROWS)}
    )


@pytest.mark.parametrize("on_first_rows", [False, True])
@pytest.mark.parametrize("kind", ["number", "category"])
def test_a_column_that_is_constant_within_a_cluster_is_drawn_once_for_it(on_first_rows, kind):
    rng = np.random.default_rng(3)
    whole = clustered(rng)
    whole["v"] = (
        whole["v"] if kind == "number" else pd.cut(whole["v"], [-9, -0.5, 0.5, 9], labels=list("abc"))
    )
    is_lost = (rng.random(ROWS) < 0.3)[whole["g"]] | (
        whole["visit"] > 0 if on_first_rows else rng.random(ROWS) < 0.3
    )
    table = whole.assign(v=whole["v"].mask(is_lost))
    sets, far = distance(whole, table, {"model": "mixed", "formula": "y ~ v + (1 | g)"})
    assert far < 2.5 and sets[0].groupby("g")["v"].nunique().max() == 1


def test_a_response_that_is_constant_within_a_cluster_counts_once():
    rng = np.random.default_rng(8)
    whole = clustered(rng).assign(y=lambda t: t.v + rng.normal(size=ROWS)[t.g])
    v, y = (whole[name].mask((rng.random(ROWS) < 0.3)[whole["g"]]) for name in "vy")
    assert distance(whole, whole.assign(v=v, y=y), {"formula": "y ~ v", "cluster": "g"})[1] < 2.5


def test_an_identifier_that_repeats_groups_its_rows():
    rng = np.random.default_rng(4)
    whole = clustered(rng).drop(columns="v")
    has_left = (rng.random(ROWS // 5) < expit(2 * whole["y"][::5].to_numpy()))[whole["g"]] & (
        whole["visit"] > 1
    )
    assert (
        distance(whole, whole.assign(y=whole["y"].mask(has_left)), {"formula": "y ~ visit"}, id="g")[1] < 2.5
    )


def test_a_nominal_column_keeps_its_clusters():
    rng = np.random.default_rng(5)
    g = np.arange(600) // 20
    kind = (2 * rng.normal(size=(30, 3))[g] + rng.gumbel(size=(600, 3))).argmax(axis=1)
    whole = pd.DataFrame({"g": g, "kind": np.array(list("abc"))[kind]})
    sets = impute(with_gaps(whole, kind=0.4), cluster="g", m=2, iterations=2)

    def agreement(table):
        return (pd.crosstab(table["g"], table["kind"], normalize="index") ** 2).sum(axis=1).mean()

    assert agreement(sets[0]) == pytest.approx(agreement(whole), abs=0.05)


@pytest.mark.parametrize("method", ["jackknife", "brr"])
def test_replicate_weights_show_the_clusters(method):
    rng = np.random.default_rng(6)
    whole = clustered(rng, 50).assign(weight=rng.uniform(1, 2, ROWS))
    signs = rng.choice([-1, 1], (24, 20))
    factors = {
        "jackknife": [(whole["g"] != k) * 40 / 39 for k in range(40)],
        "brr": [1 + each[whole["g"] // 2] * (2 * (whole["g"] % 2) - 1) for each in signs],
    }[method]
    whole = whole[["y", "weight"]].assign(
        **{f"r{k}": whole["weight"] * each for k, each in enumerate(factors)}
    )
    survey = {"weights": "weight", "replicates": {"columns": "r*", "method": method}}
    analysis = {"model": "mean", "formula": "y ~ 1", "survey": survey}
    sets = impute(with_gaps(whole, y=0.4), m=5, analyses={"main": analysis})
    full, found = (imf.pool(imf.analyse(each, **analysis)).table["std_error"] for each in ([whole] * 2, sets))
    assert found["Intercept"] == pytest.approx(full["Intercept"], rel=0.12)


def test_a_slow_chain_runs_until_it_has_settled_and_a_quick_one_does_not():
    rng = np.random.default_rng(7)
    x, w, e = rng.normal(size=(3, ROWS))
    whole = pd.DataFrame({"x": x, "w": w, "y": 2 * x + w + x * w + 0.3 * e})
    table = whole.assign(x=whole["x"].mask(rng.random(ROWS) < expit(0.5 * whole["y"] + 0.8)))
    sets, far = distance(whole, table, {"formula": "y ~ x * w"})
    assert far < 2.5 and sets.model["iterations"] > 10
    assert impute(with_gaps(linear_table(), x=0.1, y=0.1)).model["iterations"] == 10
