"""Proportional odds and mean scores. categorical.json has the calls of R's ordinal and coin, and their versions."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputeflow as imf
from imputeflow.errors import AnalysisError, PlanError
from tests.trial.test_latent_normal import TERM, TRIAL, VISITS, as_binary, death, drawn_trial, impute


@pytest.fixture(scope="module")
def known(reference_file):
    return json.loads(reference_file("categorical.json").read_text())["analyses"]


@pytest.mark.parametrize("scores", [None, "table", "modridit"])
def test_the_answers_of_clm_and_coin(known, reference_file, scores):
    table = pd.read_csv(reference_file("categorical_sets.csv"))
    sets = [table.assign(Y2=table[f"SET{number}"]) for number in range(1, 6)]
    keys = (
        {"model": "mean_score", "strata": "SITE", "scores": scores}
        if scores
        else {"model": "proportional_odds"}
    )
    found = {
        name: imf.pool(imf.analyse(frames, trial=known["plan"]["trial"], **keys)).table
        for name, frames in (("first_set", sets[0]), ("pooled", sets))
    }
    terms = known["mean_score"][scores] if scores else known["proportional_odds"]
    assert set(found["pooled"].index) == set(terms)
    for term, results in terms.items():
        for name, figures in results.items():
            for figure, value in figures.items():
                assert found[name].loc[term, figure] == pytest.approx(
                    value, rel=1e-3 if figure == "p_value" else 1e-5
                )


def test_two_levels_give_the_logistic_regression_and_the_cmh_test():
    table = as_binary(drawn_trial()).assign(SITE=np.arange(200) // 50, SEX=np.arange(200) // 2 % 2)
    sets = impute(table, {"auxiliary": ["SEX"]}, columns={})

    def pooled(model, **keys):
        return imf.pool(imf.analyse(sets, model=model, subgroups="SEX", **keys))

    odds, logistic = pooled("proportional_odds", margin=0.8), pooled("responder", margin=0.8)
    pd.testing.assert_series_equal(
        odds.table.loc[TERM], logistic.table.loc[TERM, odds.table.columns], rtol=1e-6
    )
    assert odds.interactions.p_value[0] == pytest.approx(logistic.interactions.p_value[0], rel=1e-6)
    score, cmh = (pooled(model, strata="SITE").table.loc[TERM] for model in ("mean_score", "cmh"))
    assert score[["estimate", "p_value", "chi_square"]].tolist() == pytest.approx(
        cmh[["estimate", "p_value", "chi_square"]].tolist()
    )


def test_with_one_stratum_modified_ridits_give_wilcoxons_test_with_ties():
    table = drawn_trial(60).dropna()
    found = imf.pool(imf.analyse(table, trial=TRIAL, model="mean_score", scores="modridit")).table
    arms = [table.Y3[arm == table.ARM] for arm in ("Drug", "Placebo")]
    assert found.p_value[TERM] == pytest.approx(stats.mannwhitneyu(*arms, use_continuity=False).pvalue)


@pytest.mark.parametrize(
    "keys", [{"model": "proportional_odds"}, {"model": "mean_score", "scores": "modridit"}]
)
@pytest.mark.parametrize(("better", "beyond"), [("higher", 0), ("lower", 5)])
def test_a_failure_is_one_level_beyond_the_worst(keys, better, beyond):
    table = drawn_trial().fillna(2)
    failed = imf.analyse(table, trial=TRIAL | death("failure") | {"subject": "ID", "better": better}, **keys)
    table.loc[1, "Y3"] = beyond
    assert failed[0].estimates == pytest.approx(imf.analyse(table, trial=TRIAL, **keys)[0].estimates)


@pytest.mark.parametrize("model", ["proportional_odds", "mean_score"])
def test_while_on_treatment_the_last_value_is_analysed(model):
    table = drawn_trial().fillna(2)
    events = pd.DataFrame({"ID": range(50), "visit": "Y2", "event": "death"})
    keys = {
        "subject": "ID",
        "intercurrent_events": events,
        "on_event": {"death": {"strategy": "while_on_treatment"}},
    }
    found = imf.analyse(table, trial=TRIAL | keys, model=model)[0]
    table.loc[:49, "Y3"] = table.Y1
    assert found.terms == ("Drug - Placebo @ last",)
    assert found.estimates == pytest.approx(imf.analyse(table, trial=TRIAL, model=model)[0].estimates)


def test_a_tied_scale_gets_the_rank_test_without_a_shift():
    table = drawn_trial(400)
    table[VISITS] = table[VISITS].where(table[VISITS].isna() | (table.ID % 10 < 2).to_numpy()[:, None], 2)
    sets = impute(table)
    rank = imf.pool(imf.analyse(sets, model="rank"))
    ridits = imf.pool(imf.analyse(sets, model="mean_score", scores="modridit")).table
    assert rank.table.p_value[TERM] == pytest.approx(ridits.p_value[TERM])
    assert np.isnan(rank.table.estimate[TERM]) and "no_shift" in {event.code for event in rank.events}
    with pytest.raises(AnalysisError, match="mean_score"):
        imf.analyse(table.dropna(), trial=TRIAL, model="rank")


@pytest.mark.parametrize(
    ("last", "keys", "message"),
    [
        (lambda table: table.X, {"model": "proportional_odds"}, "takes 30"),
        (lambda table: table.ID % 2 * 2 + table.ID // 100, {"model": "proportional_odds"}, "mean_score"),
        (lambda table: table.ID // 50, {"model": "mean_score", "strata": "SITE"}, "No stratum has both"),
        (lambda table: (table.ID % 3).map(dict(enumerate("abc"))), {"model": "mean_score"}, "no order"),
        (lambda table: table.Y3, {"model": "mean_score", "margin": -1}, "margin"),
    ],
)
def test_what_has_no_estimate_is_refused(last, keys, message):
    table = drawn_trial().fillna(2).assign(Y3=last, SITE=np.arange(200) // 50)
    with pytest.raises(imf.ImputeflowError, match=message):
        imf.analyse(table, trial=TRIAL | {"outcome": ["Y3"]}, **keys)


def test_a_failure_has_no_table_score_and_scores_have_no_joint_test():
    table = drawn_trial().fillna(2)
    with pytest.raises(PlanError, match="modridit"):
        imf.analyse(table, trial=TRIAL | death("failure") | {"subject": "ID"}, model="mean_score")
    with pytest.raises(PlanError, match="joint test"):
        imf.pool(imf.analyse(table, trial=TRIAL, model="mean_score")).test(TERM)
