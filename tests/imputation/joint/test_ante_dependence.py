import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputeflow as imf
from imputeflow.data.infer import describe_frame
from imputeflow.errors import AnalysisError, DataError, PlanError
from imputeflow.imputation.imputer import prepare
from imputeflow.missingness.normal import fit_em
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.qualification.cases import zhang
from imputeflow.qualification.cases.case import failures
from imputeflow.trial.visits.endpoint import VisitsEndpoint
from tests.trial.trials import LAST, TRIAL, VISITS, ancova, impute, whole_trial, wide, with_dropout

TABLE = with_dropout(whole_trial())
STRATEGIES = ["mar", "jump_to_reference", "copy_reference", "copy_increments", "last_mean_carried_forward"]


def without_covariates(table, share=0.25):
    rng, subjects = np.random.default_rng(5), table.id.unique()
    return table.assign(
        **{
            name: table[name].mask(table.id.isin(subjects[rng.random(len(subjects)) < share]))
            for name in ("base", "sex")
        }
    )


def test_the_figures_of_zhangs_thesis():
    assert failures(zhang.quick()) == []


@pytest.mark.parametrize(
    ("table", "trial", "keys"),
    [
        (TABLE, {}, {"after_dropout": "copy_increments", "order": 1}),
        (TABLE, {"constant_covariates": ["sex"]}, {"after_dropout": "jump_to_reference", "arms": "separate"}),
        (without_covariates(TABLE), {"constant_covariates": ["sex"]}, {"after_dropout": "copy_reference"}),
        (TABLE, {}, {"method": "sequential"}),
        (without_covariates(TABLE), {"auxiliary": ["sex"]}, {"engine": "joint_normal"}),
        (without_covariates(TABLE), {"auxiliary": ["sex"]}, {"engine": "multilevel", "iterations": 5}),
        (TABLE, {}, {"engine": "propensity_score"}),
    ],
    ids=range(7),
)
def test_a_set_is_the_same_bits_in_any_batch_and_in_another_process(table, trial, keys):
    plan = ImputationPlan(**{"engine": "ante_dependence", "seed": 3} | keys)
    imputer = prepare(describe_frame(table), plan, endpoint=VisitsEndpoint(**TRIAL | trial))
    together, copy = imputer.draw(range(9)), pickle.loads(pickle.dumps(imputer))
    for batch in ([0], [4], [7, 8], [1, 2, 3, 5, 6]):
        for number, draw in zip(batch, copy.draw(batch), strict=True):
            for name, fills in draw.fills.items():
                np.testing.assert_array_equal(fills, together[number].fills[name])


@pytest.mark.parametrize(
    ("engine", "df"), [("ante_dependence", 10), ("predictive_model", 10), ("joint_normal", 11)]
)
def test_a_fill_has_the_moments_of_the_posterior_predictive_t(engine, df):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": [*rng.normal(size=12), 4], "y": [*rng.normal(size=12), np.nan]})
    x = np.column_stack([np.ones(13), table.x])
    b, [squares], *_ = np.linalg.lstsq(x[:12], table.y[:12])
    scale = np.sqrt(squares / df * (1 + x[12] @ np.linalg.solve(x[:12].T @ x[:12], x[12])))
    fills = imf.impute(table, engine=engine, m=6000, seed=1).fills("y")[:, 0]
    # Three standard errors each. One df more or less would change the variance by 12%.
    assert fills.mean() == pytest.approx(x[12] @ b, abs=3 * stats.sem(fills))
    assert fills.var() == pytest.approx(scale**2 * df / (df - 2), rel=3 * np.sqrt(3 / 6000))


def test_em_agrees_with_the_unstructured_em_of_littles_test():
    table = wide(TABLE).mask(np.random.default_rng(2).random((120, 3)) < 0.15)
    ours = imf.impute(table, engine="ante_dependence", m=1, seed=1).model["maximum_likelihood"]["all"]
    theirs = fit_em(table.to_numpy())
    np.testing.assert_allclose(ours["means"], theirs.mean, rtol=1e-6)
    np.testing.assert_allclose(ours["covariance"], theirs.covariance, rtol=1e-5)


def test_augmentation_uses_later_visits_and_the_sequential_method_warns_that_it_does_not():
    rng = np.random.default_rng(3)
    y = rng.multivariate_normal(np.zeros(3), 0.8 ** np.abs(np.subtract.outer(range(3), range(3))), 20000)
    y[(y[:, 2] > 0) & (rng.random(20000) < 0.6), 1] = np.nan
    for method, mean, correlation in (("augmentation", 0, 0.8), ("sequential", -0.074, 0.71)):
        sets = imf.impute(
            pd.DataFrame(y, columns=list("abc")),
            engine="ante_dependence",
            order=1,
            method=method,
            m=1,
            seed=1,
        )
        assert [sets[0].b.mean(), sets[0].b.corr(sets[0].c)] == pytest.approx([mean, correlation], abs=0.02)
        assert [event.count for event in sets.events] == [np.isnan(y).sum()] * (method == "sequential")


@pytest.mark.parametrize("arms", ["shared", "separate"])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_fills_after_dropout_have_the_moments_of_carpenter_roger_and_kenward(strategy, arms):
    table = with_dropout(whole_trial(3000), gaps=0)
    table["y"] += (
        (table.arm == "active") * (table.week == 6) * np.random.default_rng(4).normal(0, 2, len(table))
    )
    sets = impute(table, {"covariates": []}, after_dropout=strategy, arms=arms, m=40)
    own, reference = (sets.model["maximum_likelihood"][arm] for arm in ("active", "placebo"))
    m, r = np.array(own["means"]), np.array(reference["means"])
    mean = {
        "mar": m,
        "jump_to_reference": [m[0], m[1], r[2]],
        "copy_reference": r,
        "copy_increments": [m[0], m[1], m[1] + r[2] - r[1]],
        "last_mean_carried_forward": [m[0], m[1], m[1]],
    }[strategy]
    s = np.array((own if strategy in ("mar", "last_mean_carried_forward") else reference)["covariance"])
    slopes = np.linalg.solve(s[:2, :2], s[:2, 2])
    before = wide(table[table.arm == "active"]).loc[lambda d: d.count(axis=1) == 2, VISITS[:2]]
    added = sets.dataset.frame.iloc[sets.cells["y"]]
    chosen = added.id.isin(before.index).to_numpy()
    errors = (
        sets.fills("y")[:, chosen] - (mean[2] + (before.loc[added.id[chosen]] - mean[:2]) @ slopes).to_numpy()
    )
    assert errors.mean() == pytest.approx(0, abs=0.08)
    assert errors.var() == pytest.approx(s[2, 2] - s[2, :2] @ slopes, rel=0.06)


def test_gaps_before_dropout_and_the_reference_arm_stay_mar():
    mar, copied = impute(TABLE)[0], impute(TABLE, after_dropout="copy_reference")[0]
    after = mar.week > mar.id.map(TABLE.groupby("id").week.max())
    assert ((mar.y != copied.y) == (after & (mar.arm == "active"))).all()


def test_an_event_overrides_the_default_strategy_for_its_subject():
    leavers = TABLE[TABLE.arm == "active"].groupby("id").week.max().loc[lambda week: week == 6].index
    events = [{"id": leavers[0], "visit": "Week 10", "strategy": "mar"}]
    mixed = wide(impute(TABLE, {"intercurrent_events": events}, after_dropout="jump_to_reference")[0])
    np.testing.assert_allclose(mixed.loc[leavers[0]], wide(impute(TABLE)[0]).loc[leavers[0]])
    np.testing.assert_allclose(
        mixed.loc[leavers[1]], wide(impute(TABLE, after_dropout="jump_to_reference")[0]).loc[leavers[1]]
    )


@pytest.mark.parametrize("slopes", ["covariates", "constant_covariates"])
def test_incomplete_baseline_covariates_keep_their_relation_to_the_outcome(slopes):
    whole = whole_trial(1500)
    sets = impute(
        without_covariates(with_dropout(whole), 0.4), {"covariates": []} | {slopes: ["base", "sex"]}, m=8
    )
    assert (sets[0].groupby("id")[["base", "sex"]].nunique() == 1).all().all()
    pooled = imf.pool(imf.analyse(sets, "y ~ arm + base + sex", where="week == 10")).table[1:]
    assert (abs(pooled.estimate - [3, 0.5, -3]) < 3 * pooled.std_error).all()
    with pytest.raises(AnalysisError, match="complete baseline covariates"):
        _ = imf.analyse(sets, model="ancova").conditional_mean


def engine_with_gaps(trial=None):
    table = with_dropout(whole_trial())
    table.loc[table.index[table.week == VISITS[0]][::5], "y"] = np.nan
    return impute(table, trial).engine


def test_the_jackknifes_fits_have_the_same_bits_together_as_alone(monkeypatch):
    engine = engine_with_gaps({"covariates": [], "constant_covariates": ["base"]})
    together = list(engine.conditional_means())
    monkeypatch.setattr("imputeflow.imputation.joint.chained._MOST_FITS_TOGETHER", 1)
    np.testing.assert_array_equal(together, list(engine.conditional_means()))


def test_a_jackknife_fit_that_has_not_converged_is_refused(monkeypatch):
    each_fit = engine_with_gaps().conditional_means()
    next(each_fit)
    monkeypatch.setattr("imputeflow.imputation.joint.regressions._MOST_EM_STEPS", 1)
    with pytest.raises(DataError, match="did not converge with one subject left out"):
        list(each_fit)


def test_imputation_with_a_constant_slope_agrees_with_the_mmrm_of_that_model():
    sets = impute(TABLE, {"covariates": [], "constant_covariates": ["base", "sex"]}, m=200)
    fits = imf.analyse(sets, model="mmrm")
    pooled, direct = imf.pool(fits).table.loc[LAST], fits.direct_likelihood.loc[LAST]
    assert pooled.estimate == pytest.approx(direct.estimate, abs=3 * pooled.mc_error)
    assert pooled.std_error == pytest.approx(direct.std_error, rel=0.04)


def test_units_change_nothing():
    scaled = TABLE.assign(y=1e9 + 1e6 * TABLE.y, base=1e-9 * TABLE.base)
    plain, large = (
        ancova(impute(each, after_dropout="last_mean_carried_forward")) for each in (TABLE, scaled)
    )
    assert large.estimate[LAST] == pytest.approx(1e6 * plain.estimate[LAST], rel=1e-8)


def test_fills_beyond_declared_bounds_are_moved_and_counted():
    free, bounded = impute(TABLE), impute(TABLE, columns={"y": {"max": 12}})
    np.testing.assert_array_equal(bounded.fills("y"), np.minimum(free.fills("y"), 12))
    assert (
        sum(event.count for event in bounded.events if event.code == "clipped_draw")
        == (free.fills("y") > 12).sum()
    )


def test_a_visit_with_few_df_is_reported_and_one_with_none_refused():
    assert "few_df" in [event.code for event in impute(TABLE[(TABLE.week < 10) | (TABLE.id < "s010")]).events]
    with pytest.raises(DataError, match="'y@Week 10' has . observed values: too few"):
        impute(TABLE[(TABLE.week < 10) | (TABLE.id < "s005")])


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"order": 3}, "at most 2"),
        ({"order": "high"}, "full, aic or bic"),
        ({"after_dropout": "jump"}, "jump_to_reference"),
        ({"method": "sequential", "after_dropout": "copy_reference"}, "assumes MAR"),
        ({"exclude": ["base"]}, "The trial uses 'base'"),
    ],
)
def test_bad_options_are_explained(keys, says):
    with pytest.raises(PlanError, match=says):
        impute(TABLE, **keys)


def test_a_reference_based_strategy_needs_a_trial():
    with pytest.raises(PlanError, match="needs a `trial` section"):
        imf.impute(wide(TABLE), engine="ante_dependence", after_dropout="copy_reference")


def test_the_table_of_orders_has_the_likelihood_ratio_tests_of_complete_data():
    """There, order g against g - 1 is -n times the sum of log(1 - r^2) over the partial correlations at lag g."""
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)).cumsum(axis=1), columns=[*"abc"])
    orders, correlations = imf.ante_dependence_orders(table), table.corr().to_numpy()
    precision = np.linalg.inv(correlations)
    partial = precision[0, 2] ** 2 / (precision[0, 0] * precision[2, 2])
    expected = [-80 * np.log(1 - correlations.diagonal(1) ** 2).sum(), -80 * np.log(1 - partial)]
    assert list(orders["chi_square"][1:]) == pytest.approx(expected, rel=1e-4)
    assert list(orders["df"][1:]) == [2, 1]
    assert orders["p_value"][2] == pytest.approx(stats.chi2.sf(expected[1], 1), rel=1e-4)
    assert orders["p_against_highest"][0] == pytest.approx(stats.chi2.sf(sum(expected), 3), rel=1e-2)
