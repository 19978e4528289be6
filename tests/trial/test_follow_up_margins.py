"""Margins and subgroups of times and counts. categorical.json has the calls of R's survival and MASS."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import imputeflow as imf
from imputeflow.errors import PlanError

TERM = "Drug - Placebo"


@pytest.fixture(scope="module")
def known(reference_file):
    return json.loads(reference_file("categorical.json").read_text())["follow_up"]


@pytest.fixture(scope="module")
def table(reference_file):
    return pd.read_csv(reference_file("categorical_events.csv"))


def trial_for(model, known):
    return known["trial"] | known["count" if model == "rate_ratio" else "time"]


@pytest.mark.parametrize("number", range(4))
def test_margins_and_subgroups_give_the_answers_of_r(known, table, number):
    entry = known["entries"][number]
    model = entry["analysis"]["model"]
    # glm.nb's errors take the dispersion as known.
    of_errors, of_tests = (0.02, 0.1) if model == "rate_ratio" else (1e-5, 1e-5)
    pooled = imf.pool(imf.analyse(table, trial=trial_for(model, known), **entry["analysis"]))
    rows = {None: pooled.table.iloc[0], **dict(pooled.subgroups.set_index("level").iterrows())}
    for level, figures in {None: entry, **entry["levels"]}.items():
        assert rows[level].estimate == pytest.approx(figures["estimate"], rel=1e-5)
        assert rows[level].std_error == pytest.approx(figures["std_error"], rel=of_errors)
    p_margin = entry["p_margin"]
    if model == "hazard_ratio":
        # The stored p is from t, on the events less two coefficients. One fit has normal limits, as its p has.
        p_margin = stats.norm.sf(stats.t.isf(p_margin, table.EVENT.sum() - 2))
    assert rows[None].p_margin == pytest.approx(p_margin, rel=of_tests)
    assert dict(pooled.interactions.iloc[0][["statistic", "df1"]]) == pytest.approx(
        entry["interaction"], rel=of_tests
    )


def test_a_stratum_has_no_main_effect(known, table):
    trial = trial_for("hazard_ratio", known)
    found = imf.pool(imf.analyse(table, trial=trial, model="hazard_ratio", subgroups="REGION")).interactions
    assert found.statistic[0] == pytest.approx(known["subgroups_of_a_stratum"]["statistic"], rel=1e-5)


@pytest.mark.parametrize("model", ["hazard_ratio", "rate_ratio"])
def test_under_null_is_the_multiplier_in_that_analysis_alone(known, table, model):
    sets = imf.impute(table, trial=trial_for(model, known), m=4, seed=1)
    plain, null = (imf.analyse(sets, model=model, margin=1.3, under_null=each) for each in (False, True))
    grid = plain.sensitivity(multipliers={"Drug": [1, 1.3, 2.6]}).grid
    assert imf.pool(plain).table.estimate[TERM] == grid.estimate[0] < grid.estimate[1]
    assert imf.pool(null).table.p_margin[TERM] == pytest.approx(grid.p_margin[1])
    on_top = null.sensitivity(multipliers={"Drug": [1, 2]}, assumptions="mar")
    assert on_top.grid.estimate.tolist() == pytest.approx(grid.estimate[1:].tolist())
    assert on_top.assumptions.estimate[0] == pytest.approx(grid.estimate[1])


def test_the_tipping_point_is_where_the_margin_is_no_longer_excluded(known, table):
    fits = imf.analyse(
        imf.impute(table, trial=trial_for("", known), m=5, seed=1), model="hazard_ratio", margin=1.4
    )
    tip = fits.sensitivity(multipliers={"Drug": [1, 4, 50]}).tipping_points.multiplier[0]
    around = fits.sensitivity(multipliers={"Drug": [tip / 1.005, tip * 1.005]}).grid.p_margin
    assert around[0] < 0.025 < around[1]


def test_declared_subgroups_keep_their_own_effects_in_the_sets():
    rng, n = np.random.default_rng(1), 3000
    treated, group = np.arange(n) % 2, np.arange(n) // 2 % 3 + 1
    effects = np.array([-0.8, 0.8, -0.8])
    time, leaves = rng.exponential(np.exp(-treated * effects[group - 1])), rng.exponential(0.5, n)
    table = pd.DataFrame({"ARM": np.where(treated, "Drug", "Placebo"), "GROUP": group})
    table = table.assign(
        TIME=np.minimum(np.minimum(time, leaves), 1), EVENT=1 * (time < np.minimum(leaves, 1))
    )
    trial = {"arm": "ARM", "reference": "Placebo", "time": "TIME", "event": "EVENT", "planned_end": 1}
    analysis = {"model": "hazard_ratio", "subgroups": "GROUP"}
    pooled = imf.pool(
        imf.analyse(imf.impute(table, trial=trial, analyses={"a": analysis}, m=5, seed=1), **analysis)
    )
    assert (abs(pooled.subgroups.estimate - effects) < 2.5 * pooled.subgroups.std_error).all()
    undeclared = imf.pool(imf.analyse(imf.impute(table, trial=trial, m=2, seed=1), **analysis))
    assert [any(e.code == "subgroup_ignored" for e in each.events) for each in (pooled, undeclared)] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "log_rank", "margin": 1.3}, "estimates no effect"),
        ({"model": "log_rank", "subgroups": "GROUP"}, "estimates no effect"),
        ({"model": "rmst", "tau": 300, "margin": -20, "under_null": True}, "Only a ratio"),
        ({"model": "hazard_ratio", "margin": 1.3, "under_null": True, "imputed": False}, "imputed"),
        ({"model": "hazard_ratio", "margin": 0.8}, "better side"),
        ({"model": "hazard_ratio", "superiority": True}, "need a margin"),
        ({"model": "kaplan_meier", "times": 200, "margin": -10}, "percentage points"),
        ({"model": "hazard_ratio", "subgroups": "EVENT"}, "not a baseline column"),
    ],
)
def test_what_has_no_meaning_is_refused(known, table, keys, message):
    with pytest.raises(PlanError, match=message):
        imf.analyse(table, trial=trial_for("", known), **keys)
