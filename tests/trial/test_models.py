import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import imputeflow as imf
from imputeflow.errors import AnalysisError, PlanError
from tests.analysis.tables import in_r
from tests.trial.trials import LAST, TRIAL, VISITS, impute, whole_trial, with_dropout

WHOLE = whole_trial(arms=("placebo", "active", "high"))
TABLE = with_dropout(WHOLE)
BOTH = TRIAL | {"covariates": ["base", "sex"]}
RIGHT = "C(arm, Treatment('placebo')) + base + sex"


def fit(table, model, trial=BOTH, **options):
    return imf.analyse(table, model=model, trial=trial, **options)[0]


def numbers(found, term):
    at = found.terms.index(term)
    return found.estimates[at], np.sqrt(found.variances[at]), found.df[at]


@pytest.mark.parametrize("table", [WHOLE, TABLE], ids=["whole", "with dropout"])
def test_ancova_equals_a_regression_at_each_visit_and_on_the_average(table):
    ours = fit(table, "ancova")
    averaged = table.groupby(["id", "arm", "base", "sex"], as_index=False).agg(
        y=("y", "mean"), count=("y", "size")
    )
    for visit, rows in (("Week 6", table[table.week == 6].assign(count=1)), ("average", averaged)):
        theirs = smf.wls(f"y ~ {RIGHT}", rows, weights=rows["count"]).fit()
        expected = theirs.params.iloc[2], theirs.bse.iloc[2], theirs.df_resid
        np.testing.assert_allclose(numbers(ours, f"high - placebo @ {visit}"), expected, rtol=1e-9)
        assert numbers(ours, f"active @ {visit}")[0] == pytest.approx(
            theirs.predict(rows.assign(arm="active")).mean()
        )


def test_ancova_knows_the_covariance_between_visits():
    change = {"change": {LAST: 1, "active - placebo @ Week 2": -1}}
    rows = WHOLE[WHOLE.week == 10].assign(y=WHOLE.y[2::3].to_numpy() - WHOLE.y[::3].to_numpy())
    theirs = smf.ols(f"y ~ {RIGHT}", rows).fit()
    np.testing.assert_allclose(
        numbers(fit(WHOLE, "ancova", contrasts=change), "change")[:2],
        [theirs.params.iloc[1], theirs.bse.iloc[1]],
    )


def test_a_subgroup_keeps_the_imputed_visits_of_its_subjects():
    with pytest.warns(UserWarning, match="subgroup by sex"):
        found = imf.analyse(impute(TABLE), model="ancova", where="sex == 'F'")
    assert found[0].n == (WHOLE.sex == "F").sum() / 3
    assert (found[0].df == found[0].n - 4).all()
    assert [event.code for event in found.events] == ["trial_term_omitted"]


def test_on_whole_data_mmrm_is_the_ancova():
    mmrm, ancova = fit(WHOLE, "mmrm"), fit(WHOLE, "ancova")
    assert mmrm.terms == ancova.terms
    for name in ("estimates", "covariance", "df"):
        np.testing.assert_allclose(getattr(mmrm, name), getattr(ancova, name), rtol=1e-8, atol=1e-12)


def test_mmrm_equals_nlmes_gls(tmp_path):
    code = """d$v <- relevel(factor(d$week), "10"); d$k <- as.integer(factor(d$week))
        d$arm <- relevel(factor(d$arm), "placebo")
        m <- nlme::gls(y ~ v * (arm + base) + sex, d, nlme::corSymm(form = ~ k | id), nlme::varIdent(form = ~ 1 | k))
        list(term = unname(summary(m)$tTable["armactive", 1:2]), first = m$sigma^2)"""
    theirs = in_r(TABLE, code, tmp_path)
    ours = fit(TABLE, "mmrm", TRIAL | {"constant_covariates": ["sex"]})
    np.testing.assert_allclose(numbers(ours, LAST)[:2], theirs["term"], rtol=1e-4)
    assert ours.variance_components["Week 2"] == pytest.approx(theirs["first"][0], rel=1e-4)


def test_satterthwaites_df_equal_those_from_numerical_derivatives():
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    table = with_dropout(whole_trial(40))
    visit, lower = table.week.rank(method="dense").to_numpy(int) - 1, np.tril_indices(3)
    x = np.hstack(
        [
            np.eye(3)[visit] * each[:, None]
            for each in (np.ones(len(table)), (table.arm == "active").to_numpy())
        ]
    )
    same, y = table.id.to_numpy()[:, None] == table.id.to_numpy(), table.y.to_numpy()

    def parts(elements):
        sigma = np.zeros((3, 3))
        sigma[lower] = sigma.T[lower] = elements
        weights = np.linalg.inv(sigma[np.ix_(visit, visit)] * same)
        covariance = np.linalg.inv(x.T @ weights @ x)
        errors = y - x @ covariance @ x.T @ weights @ y
        return errors @ weights @ errors - np.linalg.slogdet(weights)[1] - np.linalg.slogdet(covariance)[
            1
        ], covariance[5, 5]

    ours = fit(table, "mmrm", covariates=[])
    elements = np.array(list(ours.variance_components.values()))[[0, 1, 3, 2, 4, 5]]
    slope = approx_fprime(elements, lambda each: parts(each)[1], centered=True)
    spread = slope @ (2 * np.linalg.inv(approx_hess(elements, lambda each: parts(each)[0]))) @ slope
    assert numbers(ours, LAST)[2] == pytest.approx(2 * parts(elements)[1] ** 2 / spread, rel=1e-3)


def test_mmrm_refuses_visits_that_are_never_seen_together():
    table = WHOLE[WHOLE.week != np.where(WHOLE.index // 3 < 60, 2, 10)]
    with pytest.raises(AnalysisError, match="pair of visits"):
        fit(table, "mmrm")


def test_a_rare_response_rate_has_the_interval_of_its_log_odds():
    rows = WHOLE[(WHOLE.week == 10) & (WHOLE.arm == "placebo")]
    cut = np.sort(rows.y)[1:3].mean()
    fits = imf.analyse([WHOLE] * 2, model="responder", trial=TRIAL, responder=f"y < {cut}", covariates=[])
    row = imf.pool(fits).table.loc["placebo @ Week 10"]
    odds = 2 / 38 * np.exp(np.array([-1, 1]) * stats.t.ppf(0.975, row.df) * np.sqrt(1 / 2 + 1 / 38))
    np.testing.assert_allclose([row.ci_low, row.ci_high], odds / (1 + odds), rtol=1e-6)


def test_responders_by_odds_ratio_and_by_risk_difference():
    rows = WHOLE[WHOLE.week == 10].assign(good=lambda d: (d.y <= 0.35 * d.base).astype(int))
    theirs, condition = smf.logit(f"good ~ {RIGHT}", rows).fit(disp=0), "outcome <= 0.35 * base"
    ours = fit(WHOLE, "responder", responder=condition)
    np.testing.assert_allclose(
        numbers(ours, LAST)[:2], [theirs.params.iloc[1], theirs.bse.iloc[1]], rtol=1e-7
    )
    assert numbers(ours, "active @ Week 10")[0] == pytest.approx(
        theirs.predict(rows.assign(arm="active")).mean()
    )
    rates = rows.groupby("arm").good.mean()[["active", "placebo"]]
    crude = fit(WHOLE, "responder", responder=condition, measure="risk_difference", covariates=[])
    np.testing.assert_allclose(
        numbers(crude, LAST)[:2], [rates @ [1, -1], np.sqrt((rates * (1 - rates)).sum() / 40)]
    )


@pytest.mark.parametrize(
    ("model", "options", "says"),
    [
        ("responder", {}, "Say who responds"),
        ("responder", {"responder": "y < 5", "visits": "Week 3"}, "visits"),
        ("ancova", {"formula": "y ~ arm"}, "Remove the formula"),
        ("ancova", {"covariates": "week"}, "imputation model lacks 'week'"),
    ],
)
def test_a_bad_trial_analysis_is_explained(model, options, says):
    with pytest.raises(PlanError, match=says):
        fit(WHOLE, model, **options)


def test_dichotomising_unrounded_fills_of_a_whole_number_score_is_reported():
    sets = impute(TABLE.assign(y=TABLE.y.round()), round_to=0)
    for condition, codes in (("y <= 8", ["unrounded_response"]), ("round(y) <= 8", [])):
        assert [
            event.code for event in imf.analyse(sets, model="responder", responder=condition).events
        ] == codes


def test_an_mmrm_contrast_has_its_own_df():
    table = with_dropout(whole_trial())
    average = {f"active - placebo @ {visit}": 1 / 3 for visit in VISITS}
    contrasts = {"mean": average, "last": {"active @ Week 10": 1, "placebo @ Week 10": -1}}
    df = imf.analyse(impute(table), model="mmrm", contrasts=contrasts).direct_likelihood.df
    assert df[["mean", "last"]].tolist() == pytest.approx(df[["active - placebo @ average", LAST]].tolist())
    assert df["mean"] > df[LAST] + 5


def test_a_difference_of_response_rates_has_no_odds_ratio():
    keys = {
        "responder": "outcome < 5",
        "contrasts": {"gain": {"active @ Week 10": 1, "placebo @ Week 10": -1}},
    }
    table = imf.pool(imf.analyse([whole_trial()] * 2, model="responder", trial=TRIAL, **keys)).table
    assert table.ratio.notna().to_dict() == {term: term == LAST for term in table.index}
