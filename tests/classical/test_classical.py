import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize

import imputeflow as imf
from imputeflow.classical import buck
from imputeflow.classical.deletion import complete_moments, repair
from imputeflow.classical.fill import FILL_METHODS
from imputeflow.classical.iteration import NotSettledWarning
from imputeflow.classical.moments import moments
from imputeflow.classical.nonresponse import censored_mean, nonresponse_proportion
from imputeflow.classical.nonresponse_grid import nonresponse_analysis
from imputeflow.data.infer import describe_frame
from imputeflow.errors import AnalysisError, DataError, PlanError
from imputeflow.plan.nonresponse import NonresponsePlan
from imputeflow.plan.schema import Plan
from imputeflow.qualification.cases import ali
from imputeflow.qualification.cases.ali import sparrows
from imputeflow.qualification.cases.case import failures, reference_table

WHOLE = reference_table("ali_bumpus.csv").drop(columns="case")


def test_the_thesis_is_reproduced():
    checks = ali.quick()
    assert len(checks) == 67 and failures(checks) == []


@pytest.mark.parametrize(
    ("method", "options", "rmse"),
    [
        ("mean", {}, 1.194),
        ("buck", {}, 0.700),
        ("em", {}, 0.685),
        ("dear", {}, 0.670),
        ("iterative_pc", {}, 0.705),
        ("svd", {}, 0.778),
        ("svd", {"rank": 1}, 0.679),
    ],
)
def test_the_error_of_the_filled_cells(method, options, rmse):
    errors = ((imf.fill(sparrows(1), method, **options) - WHOLE) / WHOLE.std()).to_numpy()[sparrows(1).isna()]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(rmse, abs=1e-3)


@pytest.mark.parametrize("method", FILL_METHODS[:-2])
def test_a_fill_keeps_the_table_and_cannot_be_pooled(method):
    rng = np.random.default_rng(1)
    table = sparrows(2).set_axis([7] * 49) * [1e-9, 1, 1e12, 1, 1]
    table["sex"] = pd.Categorical([None, *rng.choice(["f", "m", "x"], 48)])
    table["note"] = [None, *(f"bird {i}" for i in range(48))]
    table["same"] = pd.array([None, *[3] * 48], "Int64")
    before = table.copy()
    filled = imf.fill(table, method, seed=1, **({"rank": 1} if method == "svd" else {}))
    pd.testing.assert_frame_equal(table, before)
    pd.testing.assert_frame_equal(filled.mask(table.isna().to_numpy()), table)
    assert filled.isna().sum().sum() == 1 and filled.attrs["filled"]["sex"] == "1" + "0" * 48
    with pytest.raises(AnalysisError, match="single imputation"):
        imf.pool(imf.analyse([filled, filled], "x4 ~ x2"))


def predicted(train, response, predictors, rows):
    return smf.ols(f"{response} ~ {' + '.join(predictors)}", train).fit().predict(rows)


@pytest.mark.parametrize("method", ["kasap", "federspiel"])
def test_an_iterated_fill_is_its_own_prediction(method):
    filled, gaps = imf.fill(sparrows(4), method), sparrows(4)["x2"].isna()
    expected = predicted(filled, "x2", filled.columns.drop("x2"), filled[gaps])
    np.testing.assert_allclose(filled.loc[gaps, "x2"], expected, atol=1e-4)


def test_chan_dunn_fills_two_gaps_from_the_rows_that_had_one():
    table = WHOLE.copy()
    table.loc[:9, "x1"] = table.loc[5:14, "x2"] = np.nan
    first = imf.fill(table.drop(range(5, 10)), "buck")
    expected = predicted(first, "x1", ["x3", "x4", "x5"], table.loc[5:9])
    np.testing.assert_allclose(imf.fill(table, "chan_dunn").loc[5:9, "x1"], expected)
    again = imf.fill(table, "chan_dunn", iterate=True)
    expected = predicted(again.drop(range(5, 10)), "x1", ["x3", "x4", "x5"], table.loc[5:9])
    np.testing.assert_allclose(again.loc[5:9, "x1"], expected)


def test_subset_pairwise_and_nearest_point_fills():
    table = WHOLE.assign(x1=WHOLE["x1"].mask(WHOLE.index < 10))
    best = table.dropna().corr()["x1"].drop("x1").abs().idxmax()
    np.testing.assert_allclose(
        imf.fill(table, "buck_subset", predictors=1)["x1"][:10], predicted(table, "x1", [best], table[:10])
    )
    s, centred = table.cov().to_numpy(), (table - table.mean()).to_numpy()
    expected = table["x1"].mean() + centred[:10, 1:] @ np.linalg.solve(s[1:, 1:], s[1:, 0])
    np.testing.assert_allclose(imf.fill(table, "buck_pairwise")["x1"][:10], expected)
    line = pd.DataFrame({"a": [1, 2, 3, 4, 9.0], "b": [2, 4, 6, 8, np.nan]})
    assert imf.fill(line, "dear", nearest=True)["b"][4] == pytest.approx(18)


def test_yates_gives_the_missing_plot_formula():
    plots = pd.DataFrame({"block": list("aaabbbcccddd"), "seed": list("xyz") * 4})
    plots["crop"] = [np.nan, 5, 7, 4, 6, 9, 3, 7, 8, 5, 5, 10]
    treatment, block, total = 4 + 3 + 5, 5 + 7, plots["crop"].sum()
    filled = imf.fill(plots, "yates")
    assert filled["crop"][0] == pytest.approx((3 * treatment + 4 * block - total) / (2 * 3))
    assert filled.attrs["df_lost"] == {"crop": 1}


def test_a_fill_that_does_not_settle_or_apply_says_so():
    with pytest.warns(NotSettledWarning):
        imf.fill(sparrows(5), "svd")
    none_complete = WHOLE.mask(np.arange(49)[:, None] % 5 == np.arange(5))
    assert not imf.fill(none_complete, "federspiel").isna().any().any()
    with pytest.raises(DataError, match="needs complete rows"):
        imf.fill(none_complete, "buck")
    with pytest.raises(DataError, match="collinear"):
        imf.fill(sparrows(5).assign(twin=WHOLE["x4"]), "buck")
    for method, keys, message in (
        ("bucks", {}, "'buck'"),
        ("mean", {"rank": 1}, "no such"),
        ("locf", {}, "trial"),
    ):
        with pytest.raises(PlanError, match=message):
            imf.fill(WHOLE, method, **keys)


VISITS = pd.DataFrame(
    [
        ("a", "P", 1, 9, 5),
        ("a", "P", 2, 9, None),
        ("a", "P", 3, 9, 7),
        ("b", "T", 2, 8, 4),
        ("b", "T", 1, 8, 3),
    ]
    + [("c", "T", 1, 6, None), ("c", "T", 2, 6, 1), ("c", "T", 3, 6, 2)],
    columns=["who", "arm", "week", "base", "y"],
)
TRIAL = {"subject": "who", "visit": "week", "outcome": "y", "arm": "arm", "reference": "P"}


@pytest.mark.parametrize(
    ("method", "baseline", "expected"),
    [
        ("locf", "base", [5, 6, 4]),
        ("bocf", "base", [9, 6, 8]),
        ("bocf", 0, [0, 0, 0]),
        ("mean", None, [2.5, 4, 4.5]),
    ],
)
def test_observations_are_carried_into_gaps_and_absent_rows(method, baseline, expected):
    filled = imf.fill(VISITS, method, trial=TRIAL, **({} if baseline is None else {"baseline": baseline}))
    assert filled.set_index(["who", "week"])["y"][[("a", 2), ("c", 1), ("b", 3)]].tolist() == expected


def test_carrying_needs_something_to_carry():
    with pytest.raises(DataError, match="nothing to carry forward .* See subject c"):
        imf.fill(VISITS, "locf", trial=TRIAL)
    wide = pd.DataFrame({"arm": ["P", "T"], "v0": [1, 2], "v1": [3, 5], "v2": [np.nan, 4]})
    trial = {"outcome": ["v0", "v1", "v2"], "arm": "arm", "reference": "P", "baseline_visit": "v0"}
    assert [imf.fill(wide, method, trial=trial)["v2"][0] for method in ("locf", "bocf")] == [3, 1]


@pytest.mark.parametrize("method", ["em", "newton", "scoring"])
def test_every_route_reaches_the_same_maximum(method):
    found = moments(sparrows(1), method)
    np.testing.assert_allclose(found.mean, [157.963, 241.374, 31.429, 18.476, 20.819], atol=1e-3)
    assert found.covariance.loc["x1", "x1"] == pytest.approx(14.131, abs=1e-3)


def test_factoring_agrees_with_newton_on_dropout_standard_errors_too():
    table = WHOLE.mask(np.arange(49)[:, None] >= [49, 49, 42, 36, 30])
    factored, newton = moments(table, "factored"), moments(table, "newton")
    for part in ("mean", "covariance", "std_error"):
        np.testing.assert_allclose(getattr(factored, part), getattr(newton, part), rtol=1e-6)
    table.loc[0, "x3"] = np.nan
    with pytest.raises(DataError, match="not monotone"):
        moments(table, "factored")
    discarded = moments(table.mask((table.index == 0)[:, None] & (table.columns > "x2")), "em")
    np.testing.assert_allclose(moments(table, "factored", discard=True).mean, discarded.mean)


def test_lords_pattern_leaves_one_covariance_unidentified():
    table = WHOLE[["x1", "x2", "x3"]].mask(np.c_[np.zeros(49, bool), np.arange(49) < 20, np.arange(49) >= 20])
    found = moments(table, "factored")
    assert np.isnan(found.covariance.loc["x2", "x3"]) and found.covariance.isna().sum().sum() == 2
    np.testing.assert_allclose(found.covariance, moments(table, "em").covariance, rtol=1e-6)


def test_bucks_corrections():
    matrix = sparrows(6).to_numpy()
    mean, covariance = complete_moments(matrix)
    filled, lost = buck.conditional_means(matrix, mean, covariance)
    gaps = np.ix_(*[np.isnan(matrix).any(axis=0)] * 2)
    np.testing.assert_allclose(lost[gaps], 13 * np.linalg.inv(np.linalg.inv(covariance)[gaps]))
    np.testing.assert_allclose(moments(sparrows(6), "buck_ali").covariance, np.cov(filled.T) + lost / 48)
    # With the ML divisors, and one block jointly missing, Buck's estimate is the ML one.
    as_ml = np.cov(filled.T, ddof=0) + lost * 35 / 36 / 49
    np.testing.assert_allclose(moments(sparrows(6), "em").covariance, as_ml, rtol=1e-7)


def test_deletion_and_corrected_mean_substitution():
    table = sparrows(1)
    np.testing.assert_allclose(moments(table, "pairwise").covariance, table.cov())
    np.testing.assert_allclose(moments(table, "pairwise").correlation, table.corr())
    np.testing.assert_allclose(
        moments(table, "available").correlation, table.cov() / np.outer(*[table.std()] * 2)
    )
    pairs = table.notna().astype(int).T @ table.notna().astype(int)
    expected = table.fillna(table.mean()).cov() * 48 / (pairs - 1)
    np.testing.assert_allclose(moments(table, "mean_corrected").covariance, expected)
    assert list(moments(sparrows(6), "variablewise").mean.index) == ["x3", "x4"]


def test_bellos_repair_and_its_fallback():
    mild = np.array([[1, 0.9, 0.9], [0.9, 1, 0.3], [0.9, 0.3, 1]])
    d, *rest = np.abs(np.linalg.eigvalsh(mild))
    np.testing.assert_allclose(
        np.linalg.eigvalsh(repair(mild)), [d, *np.multiply(rest, 1 - 2 * d / sum(rest))]
    )
    for matrix in ([[1.0, 4], [4, 1]], np.ones((2, 2))):  # The printed rule fails on both.
        assert np.linalg.eigvalsh(repair(np.array(matrix)))[0] > 0


def test_the_repeated_hot_deck_is_proper():
    table = pd.DataFrame({"x": np.r_[np.random.default_rng(1).normal(size=100), [np.nan] * 100]})
    errors = [moments(table, "hot_deck", seed=seed).std_error["x"] for seed in range(10)]
    assert np.mean(errors) == pytest.approx(table["x"].sem(), rel=0.05)


def test_nordheims_and_alis_proportions():
    assert nonresponse_proportion(40, 40, 20, 2).estimate == pytest.approx(0.45969, abs=1e-5)
    extended = nonresponse_proportion(30, 30, 25, 2, misclassified=15, misclassified_ratio=3)
    assert extended.estimate == pytest.approx(0.38569, abs=1e-5)
    assert nonresponse_proportion(30, 10, 60).std_error == pytest.approx((0.75 * 0.25 / 40) ** 0.5)
    assert nonresponse_proportion(0, 10, 5, 2).estimate == 0
    chances = np.array([[0.7, 0.1, 0.2], [0.05, 0.55, 0.4]])
    best = minimize(
        lambda p: -np.log(p * chances[0] + (1 - p) * chances[1]) @ [30, 40, 30], 0.5, bounds=[(0, 1)]
    )
    assert nonresponse_proportion(30, 40, 30, probabilities=chances).estimate == pytest.approx(
        best.x[0], abs=1e-4
    )
    with pytest.raises(DataError, match="cannot tell"):
        nonresponse_proportion(0, 0, 5)


def test_nordheims_interval_covers_when_the_ratio_is_right():
    counts = np.random.default_rng(1).multinomial(
        300, [0.4 * 0.85, 0.6 * 0.55, 0.4 * 0.15 + 0.6 * 0.45], 1000
    )
    found = [nonresponse_proportion(*each, ratio=3) for each in counts]
    assert 0.93 <= np.mean([abs(each.estimate - 0.4) < 1.96 * each.std_error for each in found]) <= 0.97


def test_the_grid_for_a_binary_endpoint():
    table = pd.DataFrame(
        {"arm": [1] * 100 + [0] * 50, "y": np.repeat([1, 0, np.nan, 1, 0], [40, 40, 20, 10, 40])}
    )
    plan = NonresponsePlan(event="y == 1", arm="arm", reference=0, ratios=[1, 2])
    found = nonresponse_analysis(Plan(data={"path": "t"}, nonresponse=plan), describe_frame(table)).to_json()
    assert [row["estimate"] for row in found["differences"]] == pytest.approx(
        [0.3, 0.3, 0.25969, 0.25969], abs=1e-5
    )
    assert found["differences"][0]["std_error"] == pytest.approx((0.25 / 80 + 0.16 / 50) ** 0.5)


def test_a_binary_endpoint_may_name_only_levels_that_its_column_has():
    table = describe_frame(pd.DataFrame({"y": ["yes", "no", None] * 5}))
    with pytest.raises(PlanError, match="no level 'Yes'"):
        nonresponse_analysis(Plan(data={"path": "t"}, nonresponse={"event": "y == 'Yes'"}), table)


def test_the_censored_exponential():
    assert censored_mean([1, 2, None, np.nan], limit=4).estimate == 5.5
    with pytest.raises(DataError, match="between 0 and the limit"):
        censored_mean([1, 5], limit=4)
