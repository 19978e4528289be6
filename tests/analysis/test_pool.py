import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import imputeflow as imf
from imputeflow.errors import AnalysisError, PlanError
from imputeflow.qualification.cases import pooling
from imputeflow.qualification.cases.case import failures
from tests.analysis.tables import fit, in_r, study, with_gaps

TABLE = study()


def row(estimates, error=1.0, df=np.inf, **keys):
    return imf.pool([{"q": (estimate, error, df)} for estimate in estimates], **keys).table.loc["q"]


def test_the_reference_answers_of_mice_and_mitml():
    assert failures(pooling.quick()) == []


def test_sets_that_agree_give_the_complete_data_answer():
    assert row([0.1] * 3)[["riv", "fmi", "mc_error", "std_error"]].tolist() == [0, 0, 0, 1]
    assert row([0.1] * 3).df == np.inf
    assert row([0.1] * 3).p_value == pytest.approx(2 * stats.norm.sf(0.1))
    assert row([0.1] * 3, df=10).df == pytest.approx(10 * 11 / 13)


def test_infinite_complete_data_df_give_rubins_df():
    assert row([1, 2, 3]).df == pytest.approx(2 * (1 + 3 / 4) ** 2)


def test_tiny_p_values_are_kept():
    assert row([30, 30]).p_value == pytest.approx(2 * stats.norm.sf(30), rel=1e-9, abs=0)
    assert row([300, 300]).p_value > 0


def test_a_quantity_without_sampling_error_rests_on_the_sets_alone():
    assert row([1, 2, 3], error=0, df=50)[["df", "fmi"]].tolist() == [2, 1]
    assert np.isnan(row([1, 1], error=0).p_value)


@given(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=20), st.floats(1e-3, 1e3), st.floats(1, 1e4))
def test_pooling_never_claims_more_than_complete_data_would(estimates, error, df):
    pooled = row(estimates, error, df)
    assert pooled.std_error >= error * (1 - 1e-12)
    assert 0 < pooled.df <= df
    assert 0 <= pooled.fmi <= 1


def test_terms_are_matched_by_name():
    table = imf.pool([{"a": (1, 1), "b": (10, 2)}, {"b": (12, 2), "a": (3, 1)}]).table
    assert table.estimate.to_dict() == {"a": 2, "b": 11}


def test_a_term_absent_from_a_set_is_named():
    with pytest.raises(AnalysisError, match=r"'g\[T\.c\]' is absent from set 2"):
        imf.pool(imf.analyse([TABLE, TABLE[TABLE.g != "c"], TABLE], "y ~ g"))


def test_a_single_set_and_single_fills_are_refused():
    with pytest.raises(AnalysisError, match="two sets or more"):
        imf.pool(imf.analyse(TABLE, "y ~ x"))
    with pytest.raises(AnalysisError, match="Call `analyse`"):
        imf.pool(imf.impute(TABLE[["y", "x"]], m=2, seed=1))
    filled = imf.fill(with_gaps(TABLE[["y", "x"]], "x"), method="buck")
    with pytest.raises(AnalysisError, match="single imputation"):
        imf.pool(imf.analyse([filled, filled], "y ~ x"))


def test_weighted_and_synthetic_rules_by_hand():
    # Weights 0.5, 1, 1.5: Q = 7/3, B = (15/9) / 2, var(w) = 1/4.
    assert row([1, 2, 3], weights=[1, 2, 3])[["estimate", "std_error"]].tolist() == pytest.approx(
        [7 / 3, np.sqrt(1 + (1 + 1.25 / 3) * 5 / 6)]
    )
    pd.testing.assert_series_equal(row([1, 2, 4], df=9, weights=[5, 5, 5]), row([1, 2, 4], df=9))
    assert row([1, 2, 3], rule="partially_synthetic")[["std_error", "df"]].tolist() == pytest.approx(
        [np.sqrt(4 / 3), 32]
    )
    assert row([1, 2, 3], rule="fully_synthetic").std_error == pytest.approx(np.sqrt(1 / 3))
    negative = imf.pool([{"q": (1, 1)}, {"q": (1.1, 1)}], rule="fully_synthetic")
    assert (negative.table.std_error["q"], negative.events[0].code) == (1, "negative_variance")


@pytest.mark.parametrize("rule", ["partially_synthetic", "fully_synthetic"])
def test_the_synthetic_rules_estimate_the_true_variance(rule):
    rng, errors, variances = np.random.default_rng(3), [], []
    for _ in range(400):
        centre = rng.normal(0, 0.1) + (rng.normal(0, 0.1, (40, 1)) if rule == "fully_synthetic" else 0)
        sets = centre + rng.normal(size=(40, 100))
        pooled = row(sets.mean(axis=1), 0.1, rule=rule)
        errors.append(pooled.estimate)
        variances.append(pooled.std_error**2)
    assert np.mean(variances) == pytest.approx(np.var(errors), rel=0.2)


@pytest.mark.parametrize(
    "keys",
    [
        {"weights": [1, 2]},
        {"weights": [1, -1, 1]},
        {"nests": [1, 1, 2]},
        {"rule": "x"},
        {"weights": [1] * 3, "nests": [1] * 3},
    ],
)
def test_bad_pooling_options_are_refused(keys):
    with pytest.raises(PlanError):
        row([1, 2, 3], **keys)


def test_reweighting_tilts_the_fills_as_theory_says():
    """Tilting a normal total of variance v by exp(-a total) moves its mean by -a v."""
    table = with_gaps(TABLE[["y", "x", "h"]][:80], "y")
    sets = imf.impute(table, engine="joint_normal", m=2000, seed=1)
    fits, totals, slope = imf.analyse(sets, "y ~ 1", model="mean"), sets.fills("y").sum(axis=1), 0.1
    tilted = imf.pool(fits, reweight={"column": "y", "slope": slope})
    shift = tilted.table.estimate.iloc[0] - imf.pool(fits).table.estimate.iloc[0]
    assert shift == pytest.approx(-slope * totals.var() / 80, rel=0.1)
    assert tilted.effective_m == pytest.approx(2000 / np.exp(slope**2 * totals.var()), rel=0.1)
    in_one_group = imf.pool(fits, reweight={"column": "y", "slope": slope, "where": "h == 'u'"})
    assert tilted.effective_m < in_one_group.effective_m < 2000


@pytest.mark.parametrize(
    ("model", "response"),
    [
        ("poisson", "count"),
        ("negative_binomial", "count"),
        ("multinomial", "grade"),
        ("ordinal", "grade"),
        ("cox", "Surv(time, event)"),
    ],
)
def test_on_sets_that_agree_d3_is_the_likelihood_ratio_test(model, response):
    import statsmodels.api as sm
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    table = TABLE.assign(x=TABLE.x / 10 - 5)

    def log_likelihood(right):
        x = pd.get_dummies(table[right], drop_first=True).astype(float)
        if model == "cox":
            return sm.PHReg(table.time, x, table.event, ties="efron").fit().llf
        if model == "ordinal":
            return OrderedModel(table.grade, x, distr="logit").fit(method="bfgs", disp=0).llf
        theirs = {"poisson": sm.Poisson, "negative_binomial": sm.NegativeBinomial, "multinomial": sm.MNLogit}[
            model
        ]
        return theirs(table[response], sm.add_constant(x)).fit(disp=0, maxiter=300).llf

    test = imf.pool(imf.analyse([table] * 3, f"{response} ~ x + g", model=model)).test("g", "D3")
    assert test.statistic * test.df1 == pytest.approx(
        2 * (log_likelihood(["x", "g"]) - log_likelihood(["x"])), rel=1e-4
    )


def test_logistic_tests_equal_mitmls(tmp_path):
    sets = imf.impute(with_gaps(TABLE[["event", "x", "g"]], "x", "g"), m=5, seed=1, iterations=3)
    code = """fits <- function(f) lapply(split(d, d$set), function(s) glm(f, binomial, s, epsilon = 1e-13))
        a <- fits(event ~ x + g); b <- fits(event ~ x)
        list(D1 = mitml::testModels(a, b, "D1", df.com = 296)$test[1:4],
             D2 = mitml::testModels(a, b, "D2")$test[1:4])"""
    theirs = in_r(pd.concat([frame.assign(set=at) for at, frame in enumerate(sets)]), code, tmp_path)
    pooled = imf.pool(imf.analyse(list(sets), "event ~ x + g", model="logistic"))
    for method, expected in theirs.items():
        test = pooled.test("g", method)
        np.testing.assert_allclose([test.statistic, test.df1, test.df2, test.p_value], expected, rtol=1e-5)


def test_statsmodels_results_can_be_pooled_directly():
    frames = [TABLE[:200], TABLE[100:]]
    ours = imf.pool(imf.analyse(frames, "y ~ x")).table
    np.testing.assert_allclose(
        imf.pool(smf.ols("y ~ x", frame).fit() for frame in frames).table, ours, rtol=1e-8
    )


def test_with_few_sets_d1_has_df_no_greater_than_complete_data():
    pooled = imf.pool(imf.analyse([TABLE[:30], TABLE[:30]], "y ~ x"))
    single = fit(TABLE[:30], "y ~ x")
    assert pooled.test("x").statistic == pytest.approx(single.estimates[1] ** 2 / single.variances[1])
    assert pooled.test("x").df2 == pytest.approx(pooled.table.df["x"])


def test_statsmodels_results_keep_their_names_and_their_clusters_df():
    clustered = smf.ols("y ~ x", TABLE).fit(cov_type="cluster", cov_kwds={"groups": TABLE.site})
    assert imf.pool([clustered] * 2).table.df["x"] == pytest.approx(24 * 25 / 27)
    assert list(imf.pool([smf.phreg("time ~ x + z", TABLE).fit()] * 2).table.index) == ["x", "z"]
    with pytest.raises(AnalysisError, match="of one equation"):
        imf.pool([smf.mnlogit("grade ~ x", TABLE).fit(disp=0)] * 2)


@pytest.mark.parametrize(("formula", "model"), [("event ~ x + g", "logistic"), ("event ~ h", "proportion")])
def test_a_slice_or_list_of_fits_is_pooled_as_its_own_sets_would_be(formula, model):
    table = with_gaps(TABLE[["event", "x", "g", "h"]], "event", "x")
    keys = {"confidence": 0.8, "contrasts": {"c": {"x" if model == "logistic" else "h[u]": 2}}}
    few, many = (imf.analyse(imf.impute(table, m=m, seed=1), formula, model, **keys) for m in (3, 5))
    expected = imf.pool(few)
    for some in (many[:3], list(few), iter(few), few[:1] + many[1:3]):
        pd.testing.assert_frame_equal(imf.pool(some).table, expected.table)
    if model == "logistic":
        assert imf.pool(many[:3]).test("g", "D3") == expected.test("g", "D3")
        tilt = {"column": "x", "slope": 0.01}
        assert imf.pool(many[:3], reweight=tilt).table.equals(imf.pool(few, reweight=tilt).table)
        with pytest.raises(PlanError, match="one call"):
            imf.pool(few[:1] + many[1:3]).test("g", "D3")
    with pytest.raises(AnalysisError, match="differ in their `confidence`"):
        imf.pool([*few, *imf.analyse(few.sets, formula, model)])


def test_a_slice_of_fits_keeps_its_logged_events_and_its_refusal_of_single_fills():
    fits = imf.analyse([TABLE] * 3, "h ~ x", "logistic")
    assert [(event.code, event.count) for event in imf.pool(fits[1:]).events] == [("event_level", 2)]
    filled = imf.fill(with_gaps(TABLE[["y", "x"]], "x"), method="buck")
    with pytest.raises(AnalysisError, match="single imputation"):
        imf.pool(imf.analyse([filled] * 3, "y ~ x")[:2])
