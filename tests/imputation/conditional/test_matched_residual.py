import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import imputeflow as imf
from imputeflow.errors import PlanError
from imputeflow.imputation.conditional.support import Support
from simulations import situations
from tests.imputation.tables import codes, impute, linear_table, with_gaps


def imputed(law, rows=600, m=10, **keys):
    """The values drawn for y, whose upper tail in x is mostly missing, and the observed ones."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(rows)
    y = pd.Series(law(rng, x), dtype=keys.pop("dtype", float)).mask(rng.random(rows) < expit(2 * x - 1))
    sets = impute(pd.DataFrame({"x": x, "y": y}), m=m, iterations=1, **keys)
    return sets.fills("y"), y.dropna().to_numpy(float), sets


def test_it_is_the_default_and_pmm_can_be_named():
    table = with_gaps(linear_table(), y=0.3)
    assert impute(table).model["methods"] == {"y": "matched_residual"}
    named = impute(table, defaults={"continuous": "pmm"})
    assert set(named[2]["y"]) == set(table["y"].dropna())


@pytest.mark.parametrize("dtype", [float, "Int64", "UInt8"])
def test_whole_numbers_stay_whole(dtype):
    fills, seen, sets = imputed(lambda rng, x: np.rint(100 + 20 * x + rng.normal(0, 9, len(x))), dtype=dtype)
    assert (fills % 1 == 0).all() and fills.max() > seen.max() and not codes(sets)


@pytest.mark.parametrize("step", [0.1, 0.25, 5])
def test_the_columns_resolution_is_kept(step):
    fills, _, _ = imputed(lambda rng, x: np.round(np.rint(300 * x + rng.normal(0, 90, len(x))) * step, 2))
    assert fills / step == pytest.approx(np.rint(fills / step), abs=1e-9)


@pytest.mark.parametrize("method", ["matched_residual", {"name": "matched_residual", "log": False}])
def test_a_positive_column_stays_positive(method):
    fills, _, _ = imputed(lambda rng, x: rng.lognormal(-x), methods={"y": method})
    assert fills.min() > 0


def test_a_short_scale_keeps_its_points():
    fills, seen, _ = imputed(lambda rng, x: np.rint(2.5 + x + 0.5 * rng.normal(size=len(x))).clip(1, 5))
    assert set(fills.ravel()) <= set(seen)


@pytest.mark.parametrize("heap", [0, 100])
def test_a_floor_or_ceiling_keeps_its_share(heap):
    def law(rng, x):
        return heap + (1 if heap == 0 else -1) * (rng.random(len(x)) < 0.6) * rng.gamma(4, np.exp(0.2 * x))

    fills, _, _ = imputed(law, rows=4000)
    assert (fills == heap).mean() == pytest.approx(0.4, abs=0.06)
    assert fills.min() >= 0 if heap == 0 else fills.max() <= 100


def test_bounds_hold_where_no_near_donor_meets_them():
    fills, _, sets = imputed(lambda rng, x: 5 * x + rng.normal(size=len(x)), columns={"y": {"max": 0}})
    assert fills.max() <= 0 and "distant_donors" in codes(sets)


@pytest.mark.parametrize(
    ("counts", "is_count", "ceiling"),
    [
        ([60, 30, 8, 2], False, 3),
        ([60, 30, 8, 2], True, np.inf),
        ([60, 30, 8, 20], True, 3),
        ([60, 30, 20, 10, 8, 5, 3, 2], False, np.inf),
        ([60, 30, 20, 10, 8, 5, 4, 4, 3, 3, 2], False, 10),
    ],
)
def test_a_scale_has_a_ceiling_and_a_count_has_none(counts, is_count, ceiling):
    assert Support(np.repeat(np.arange(len(counts), dtype=float), counts), is_count).limits == [0, ceiling]


def test_rounding_at_random_keeps_the_mean():
    rng = np.random.default_rng(0)
    for observed in (np.tile([0.0, 1, 4], 10), np.arange(0.0, 200, 5)):
        assert Support(observed).nearest(np.full(40_000, 2.0), rng).mean() == pytest.approx(2, abs=0.04)


@pytest.mark.parametrize("unequal_spread", [False, True])
def test_a_level_with_one_observed_row_is_uncertain(unequal_spread):
    """Under equal spread, the mean of its many imputed values varies like that of its one row: by s^2 = 1."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": ["a"] * 300 + ["b"] * 101, "x": rng.normal(size=401)})
    table["y"] = (table["x"] + rng.normal(size=401)).mask(np.arange(401) > 300)
    method = {"name": "matched_residual", "unequal_spread": unequal_spread, "curves": False}
    means = impute(table, m=300, iterations=1, methods={"y": method}).fills("y").mean(axis=1)
    assert means.var() == pytest.approx(1, abs=0.25)


def test_the_record_and_the_text_say_what_was_chosen():
    _, _, sets = imputed(lambda rng, x: np.exp(x + 0.3 * x**2 + 0.3 * rng.normal(size=len(x))), m=1)
    assert sets.model["predictors"]["y"] == ["x", "square of x"]
    assert "on the log scale for y" in sets.model["text"] and "Curves" in sets.model["text"]
    plain = {"y": {"name": "matched_residual", "log": False, "curves": False}}
    _, _, sets = imputed(lambda rng, x: np.exp(x + 0.3 * rng.normal(size=len(x))), m=1, methods=plain)
    assert sets.model["predictors"]["y"] == ["x"] and "log" not in sets.model["text"]


def test_a_transform_is_refused_with_the_key_to_use():
    with pytest.raises(PlanError, match="log: true"):
        imputed(
            lambda rng, x: rng.lognormal(x), methods={"y": {"name": "matched_residual", "transform": "log"}}
        )


def test_lognormal_columns_that_predict_each_other_do_not_run_away():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame(
        np.exp(1.2 * rng.normal(size=(500, 1)) + 0.5 * rng.normal(size=(500, 4))), columns=[*"abcd"]
    )
    sets = impute(with_gaps(whole, a=0.4, b=0.4, c=0.4, d=0.4), m=10, iterations=20)
    assert max(each.max().max() for each in sets) < 10 * whole.max().max()
    row = imf.pool(imf.analyse(sets, "a ~ 1")).table.iloc[0]
    assert abs(row["estimate"] - whole["a"].mean()) < 2 * row["std_error"]


def test_a_skewed_count_follows_a_log_linear_mean_and_an_amount_that_levels_off_does_not():
    fills, _, sets = imputed(lambda rng, x: rng.poisson(np.exp(0.8 * x)), rows=4000)
    x = sets[0]["x"].to_numpy()[sets.cells["y"]]
    assert "log-linear" in sets.model["text"] and (fills % 1 == 0).all() and fills.min() == 0
    assert fills.mean() == pytest.approx(np.exp(0.8 * x).mean(), rel=0.1)
    _, _, sets = imputed(lambda rng, x: rng.poisson(1.5 * expit(4 * x)), rows=4000)
    assert "log-linear" not in sets.model["text"]


def test_counts_that_predict_each_other_do_not_run_away():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame(rng.poisson(rng.gamma(0.7, 2, (800, 1)), (800, 4)), columns=[*"abcd"], dtype=float)
    whole["e"] = rng.poisson(np.exp(0.15 * whole["a"].clip(upper=20) - 0.5)).astype(float)
    sets = impute(with_gaps(whole, a=0.4, b=0.4, c=0.4, d=0.4, e=0.4), m=5, iterations=20)
    assert max(each.max().max() for each in sets) < 10 * whole.max().max()


def test_intervals_cover_where_those_of_pmm_do_not():
    """With 150 runs, a true coverage of 95% falls below 89% once in 500."""
    ours = situations.errors_and_widths(situations.hidden_product, 150)
    pmm = situations.errors_and_widths(situations.hidden_product, 150, defaults=situations.PMM)
    assert ours["covers"].mean() > 0.89 > pmm["covers"].mean()
