import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from tests.trial.trials import LAST, TRIAL, ancova, impute, whole_trial, with_dropout

WHOLE = whole_trial(90)
TABLE = with_dropout(WHOLE)
LOWER = {"better": "lower", "auxiliary": ["sex"]}


@pytest.fixture(scope="module")
def sets():
    return impute(TABLE, LOWER, arms="separate")


def test_the_margins_p_is_half_alpha_at_the_limit_whichever_way_is_better(sets):
    row = ancova(sets).loc[LAST]
    assert ancova(sets, margin=row.ci_high, superiority=True).p_margin[LAST] == pytest.approx(0.025)
    higher = ancova(list(sets), trial=TRIAL | {"better": "higher"}, margin=row.ci_low)
    assert higher.p_margin[LAST] == pytest.approx(0.025) and np.isnan(higher.p_margin["active @ Week 10"])


def test_a_ratios_margin_is_a_ratio():
    keys = {"trial": TRIAL | LOWER | {"scale": "log"}}
    frames = [WHOLE.assign(y=np.exp(WHOLE.y / 10))] * 2
    high = ancova(frames, **keys).ratio_ci_high[LAST]
    assert ancova(frames, margin=high, superiority=True, **keys).p_margin[LAST] == pytest.approx(0.025)
    with pytest.raises(ImputeflowError, match="non-inferiority lies above 1"):
        ancova(frames, margin=0.8, **keys)


def test_under_the_null_is_a_delta_and_tipping_points_follow_the_margin(sets):
    delta = imf.analyse(sets, model="ancova").sensitivity(deltas={"active": 2}).grid
    assert ancova(sets, margin=2, under_null=True).estimate[LAST] == pytest.approx(delta.estimate[0])
    fits = imf.analyse(sets, model="ancova", margin=2)
    (point,) = fits.sensitivity(deltas={"active": [0, 200]}).tipping_points.delta
    assert fits.sensitivity(deltas={"active": point}).grid.p_margin[0] == pytest.approx(0.025, rel=1e-3)


def test_a_margin_with_a_reference_based_assumption_needs_action():
    fits = imf.analyse(impute(TABLE, LOWER, after_dropout="jump_to_reference"), model="ancova", margin=1)
    assert [event.code for event in fits.events if event.needs_action] == ["margin_with_reference"]


def test_rubins_own_df_can_be_asked_for(sets):
    fits = imf.analyse(sets, model="ancova", df="rubin")
    row = imf.pool(fits).table.loc[LAST]
    assert row.df == pytest.approx(2 * (1 + 1 / row.riv) ** 2)
    assert fits.sensitivity(deltas={"active": 0}).grid.p_value[0] == pytest.approx(row.p_value)


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"margin": -1}, "better side of no effect"),
        ({"margin": 1, "superiority": True}, "remove `superiority`"),
        ({"under_null": True}, "need a margin"),
        ({"margin": 1, "trial": TRIAL}, "trial.better"),
        ({"subgroups": "base"}, "at most 30 levels"),
        ({"subgroups": "arm"}, "not a baseline column"),
    ],
    ids=range(6),
)
def test_a_bad_margin_or_subgroup_is_refused(sets, keys, says):
    with pytest.raises(ImputeflowError, match=says):
        ancova(sets, **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"model": "mmrm"},
        {"model": "responder", "responder": "y < 9"},
        {"model": "cmh", "responder": "y < 9"},
        {"model": "rank"},
    ],
    ids=lambda keys: keys["model"],
)
def test_a_subgroup_is_the_analysis_of_its_subjects(sets, keys):
    pooled = imf.pool(imf.analyse(sets, subgroups="sex", **keys))
    row = pooled.subgroups.set_index(["level", "term"]).loc["F", LAST]
    expected = imf.pool(imf.analyse(sets, where="sex == 'F'", **keys)).table.loc[LAST]
    assert row[["estimate", "p_value"]].tolist() == pytest.approx(expected[["estimate", "p_value"]].tolist())
    assert pooled.events == []


def test_the_interaction_of_one_fit_is_the_usual_test():
    last = WHOLE[WHOLE.week == 10].assign(responds=lambda table: 1.0 * (table.y < 9))

    def ours(**keys):
        found = imf.pool(imf.analyse(WHOLE, trial=TRIAL, subgroups="sex", **keys)).subgroups
        return found[found.term == LAST]

    linear = smf.ols("y ~ arm * sex + base", last).fit().pvalues.iloc[3]
    assert ours(model="mmrm", imputed=False, inference="kenward_roger").p_interaction.iloc[
        0
    ] == pytest.approx(linear)
    z = smf.logit("responds ~ arm * sex + base", last).fit(disp=False).tvalues.iloc[3]
    logistic = ours(model="responder", responder="y < 9", missing="non_responder")
    assert logistic.p_interaction.iloc[0] == pytest.approx(2 * stats.norm.sf(abs(z)), rel=1e-5)
    levels = ours(model="cmh", responder="y < 9")
    z = levels.estimate.diff().iloc[1] / np.hypot(*levels.std_error)
    assert levels.p_interaction.iloc[0] == pytest.approx(2 * stats.norm.sf(abs(z)))


def test_a_level_that_lacks_an_arm_has_a_reason_and_shared_imputation_a_warning():
    table = TABLE.assign(site=TABLE.sex.mask(TABLE.id.isin(["s001", "s003"]), "tiny"))
    with pytest.warns(UserWarning, match="has subgroups by site"):
        pooled = imf.pool(imf.analyse(impute(table), model="ancova", subgroups="site"))
    rows = pooled.subgroups.query("term == @LAST").set_index("level")
    assert (
        rows.estimate.notna().tolist() == [True, True, False]
        and "An arm has no subject" in rows.reason["tiny"]
    )
    assert pooled.interactions.reason.notna().all() and "trial_term_omitted" in [
        event.code for event in pooled.events
    ]
