"""Binary and ordinal outcomes at visits. The reference shares are mvtnorm's, at the parameters of the population."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import imputeflow as imf
from imputeflow.errors import DataError, PlanError
from imputeflow.trial.visits.engines.latent_chain import LatentChains, Seen, TruncatedNormal

VISITS = ["Y1", "Y2", "Y3"]
TRIAL = {"outcome": VISITS, "arm": "ARM", "reference": "Placebo", "covariates": ["X"], "better": "higher"}
ORDINAL = dict.fromkeys(VISITS, {"type": "ordinal", "levels": [1, 2, 3, 4]})
TERM = "Drug - Placebo @ Y3"
WORDS = ["worst", "poor", "fair", "best"]


@pytest.fixture(scope="module")
def expected(reference_file):
    return json.loads(reference_file("categorical.json").read_text())["latent"]


@pytest.fixture(scope="module")
def population(reference_file):
    patterns = pd.read_csv(reference_file("categorical_patterns.csv"))
    return patterns.loc[patterns.index.repeat(patterns.pop("N"))].reset_index(drop=True)


def as_binary(table):
    return table.assign(
        **{name: (table[name] >= 3).astype(float).where(table[name].notna()) for name in VISITS}
    )


def drawn_trial(n=200, seed=0):
    """Latent effects of 0.5, 1 and 1.5, correlations of 0.6, and a third who leave."""
    rng = np.random.default_rng(seed)
    treated, x = np.arange(n) % 2, rng.normal(size=n)
    errors = rng.multivariate_normal(np.zeros(3), 0.6 + 0.4 * np.eye(3), n)
    latent = treated[:, None] * [0.5, 1, 1.5] + 0.5 * x[:, None] + errors
    table = pd.DataFrame(np.digitize(latent, [-0.5, 0.4, 1.3]) + 1.0, columns=VISITS)
    leaves = rng.choice([1, 2, 3], n, p=[0.15, 0.2, 0.65])
    table = table.mask(np.arange(3) >= leaves[:, None])
    return table.assign(ID=np.arange(n), ARM=np.where(treated, "Drug", "Placebo"), X=x)


def impute(table, trial=None, **keys):
    keys = {"columns": ORDINAL, "m": 3, "seed": 1, "iterations": 30, "workers": 1} | keys
    return imf.impute(table, trial=TRIAL | {"subject": "ID"} | (trial or {}), **keys)


def shares(sets, arm):
    last = pd.concat(each.Y3[arm == each.ARM] for each in sets)
    return last.value_counts(normalize=True).sort_index().to_numpy()


@pytest.mark.parametrize("assumption", ["mar", "jump_to_reference", "copy_reference", "copy_increments"])
@pytest.mark.parametrize("is_ordinal", [True, False])
def test_each_assumption_gives_the_shares_of_the_population(population, expected, assumption, is_ordinal):
    table, columns = (population, ORDINAL) if is_ordinal else (as_binary(population), {})
    sets = imf.impute(
        table, trial=TRIAL, columns=columns, after_dropout=assumption, m=6, iterations=40, seed=1, workers=1
    )
    assert sets.model["engine"] == "latent_normal"
    for arm, known in (("Placebo", expected["Placebo"]), ("Drug", expected["Drug"][assumption])):
        wanted = known["shares"] if is_ordinal else [1 - known["responders"], known["responders"]]
        assert shares(sets, arm) == pytest.approx(wanted, abs=0.012)
    if shifted := expected["Drug_delta"].get(assumption):
        fits = imf.analyse(sets, model="cmh", responder=f"outcome >= {3 if is_ordinal else 1}")
        grid = fits.sensitivity(deltas={"Drug": [-0.5, 0]}, terms=["Drug @ Y3"]).grid
        assert grid.estimate[0] == pytest.approx(shifted["responders"], abs=0.012)
        assert grid.estimate[1] == imf.pool(fits).table.estimate["Drug @ Y3"]


def test_with_no_outcome_seen_the_chain_draws_from_its_priors():
    seen = Seen(np.full((2, 3), -1), levels=3)
    chains = LatentChains(seen, np.ones((400, 1, 3)), np.random.default_rng(1).spawn(400))
    for _ in range(150):
        chains.iterate()
    assert stats.kstest(chains.correlation[:, 0, 1], stats.uniform(-1, 2).cdf).pvalue > 0.01
    assert stats.kstest(chains.coefficients[:, 1, 0], stats.norm(0, 2).cdf).pvalue > 0.01
    assert stats.kstest(chains.widths[:, 0, 0], stats.expon.cdf).pvalue > 0.01


def test_a_truncated_normal_has_scipys_quantiles_far_into_either_tail():
    low, high = np.array([-np.inf, -1, 9, -30, 0.5]), np.array([np.inf, 2, np.inf, -29, 0.6])
    ours = TruncatedNormal(np.zeros(5), np.ones(5), low, high)
    assert ours.quantile(np.full(5, 0.5)) == pytest.approx(stats.truncnorm(low, high).median(), abs=1e-9)


def test_a_set_depends_on_its_number_alone_and_assumptions_share_their_noise():
    table = drawn_trial()
    few, more, jump = (
        impute(table, m=2),
        impute(table, m=5),
        impute(table, m=2, after_dropout="jump_to_reference"),
    )
    pd.testing.assert_frame_equal(few[1], more[1])
    assert all(
        np.array_equal(few.draws[1].traces["Y3"][key], more.draws[1].traces["Y3"][key])
        for key in ("mean", "sd")
    )
    is_placebo = table.ARM == "Placebo"
    pd.testing.assert_frame_equal(few[0][is_placebo], jump[0][is_placebo])
    assert (jump[0].Y3 <= few[0].Y3).all() and (jump[0].Y3 < few[0].Y3).any()


def test_words_and_a_long_table_give_the_sets_of_numbers_in_a_wide_one():
    table = drawn_trial()
    numbers = impute(table)
    long = table.melt(["ID", "ARM", "X"], VISITS, "VISIT", "Y").dropna()
    long["Y"] = long.Y.map(dict(enumerate(WORDS, 1)))
    words = impute(
        long, {"outcome": "Y", "visit": "VISIT"}, columns={"Y": {"type": "ordinal", "levels": WORDS}}
    )
    wide = words[0].pivot(index="ID", columns="VISIT", values="Y").map(lambda word: WORDS.index(word) + 1)
    assert np.array_equal(wide, numbers[0][VISITS])
    for model in ("proportional_odds", "mean_score"):
        one, other = (imf.pool(imf.analyse(each, model=model)).table for each in (numbers, words))
        pd.testing.assert_frame_equal(one, other)


def test_a_kept_outcome_informs_its_own_subject_as_the_bivariate_normal_says():
    """After the event at visit 1, Y1 is kept and Y2 is missing. Both then have the reference arm's mean of 0."""
    rng, n, correlation = np.random.default_rng(2), 4000, 0.7
    treated, has_event = np.arange(n) % 2 == 1, np.arange(n) % 4 == 1
    errors = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n)
    table = pd.DataFrame((errors + (treated & ~has_event)[:, None] > 0).astype(float), columns=VISITS[:2])
    table = table.assign(
        ID=np.arange(n), ARM=np.where(treated, "Drug", "Placebo"), Y2=table.Y2.mask(has_event)
    )
    events = pd.DataFrame({"ID": np.flatnonzero(has_event), "visit": "Y1", "event": "stopped"})
    rule = {"stopped": {"strategy": "treatment_policy", "assume": "jump_to_reference"}}
    trial = {"outcome": VISITS[:2], "covariates": [], "intercurrent_events": events, "on_event": rule}
    drawn = pd.concat(each[has_event] for each in impute(table, trial, columns={}, m=10, iterations=60))
    agreeing = 0.5 + np.arcsin(correlation) / np.pi
    assert drawn.groupby("Y1").Y2.mean().tolist() == pytest.approx([1 - agreeing, agreeing], abs=0.03)


def test_an_incomplete_covariate_is_imputed_and_keeps_its_effect():
    whole = drawn_trial(1500, seed=3)
    table = whole.assign(X=whole.X.mask(np.arange(1500) % 3 == 0))
    slopes = [
        imf.pool(imf.analyse(impute(each, m=5), "Y3 ~ ARM + X", model="ordinal")).table.loc["X"]
        for each in (whole, table)
    ]
    assert abs(slopes[1].estimate - slopes[0].estimate) < slopes[1].std_error
    assert impute(table)[0].X.notna().all()


def test_declared_subgroups_keep_their_own_effects():
    table = as_binary(drawn_trial(3000, seed=4)).assign(SEX=np.repeat(["F", "M"], 1500))
    table.loc[table.SEX == "M", "ARM"] = table.ARM.map({"Drug": "Placebo", "Placebo": "Drug"})
    table.loc[np.arange(3000) % 5 > 1, VISITS] = np.nan
    analysis = {"model": "responder", "subgroups": ["SEX"]}
    sets = impute(table, columns={}, analyses={"main": analysis}, m=5, iterations=80)
    pooled = imf.pool(imf.analyse(sets, **analysis))
    # Values are missing completely at random, so the completers' odds ratios are right. One model for both
    # sexes would impute no effect at all in three quarters of the subjects.
    completers = table.dropna(subset="Y3").assign(drug=lambda rows: (rows.ARM == "Drug").astype(float))
    right = [
        smf.logit("Y3 ~ drug + X", rows).fit(disp=0).params["drug"] for _, rows in completers.groupby("SEX")
    ]
    assert (abs(pooled.subgroups.estimate - right) < pooled.subgroups.std_error).all()
    assert "subgroup_ignored" not in {event.code for event in pooled.events}


@pytest.mark.parametrize(("value", "levels"), [(1, [1, 2, 3, 4]), ("worst", WORDS)])
def test_a_composite_assigns_a_level(value, levels):
    table = drawn_trial()
    table[VISITS] = table[VISITS].apply(lambda column: column.map(dict(enumerate(levels, 1))))
    events = pd.DataFrame({"ID": range(20), "visit": "Y2", "event": "death"})
    trial = {"intercurrent_events": events, "on_event": {"death": {"strategy": "composite", "value": value}}}
    sets = impute(table, trial, columns=dict.fromkeys(VISITS, {"type": "ordinal", "levels": levels}))
    assert (sets[0].loc[:19, ["Y2", "Y3"]] == value).all().all()
    by_hand = sets[0].Y3.map({level: at for at, level in enumerate(levels)}).groupby(table.ARM).mean()
    assert imf.analyse(sets, model="mean_score")[0].estimates[0] == pytest.approx(
        by_hand.Drug - by_hand.Placebo
    )


def test_a_visit_with_no_responder_shares_the_others_levels_and_is_logged():
    table = as_binary(drawn_trial())
    table["Y1"] = np.where(np.arange(200) < 20, np.nan, 0)
    sets = impute(table, columns={}, m=10, iterations=100)
    assert sets.model["engine"] == "latent_normal" and sets.fills("Y1").mean() < 0.1
    assert [event.column for event in sets.events if event.code == "sparse_outcome"] == ["Y1"]


def test_a_tipping_point_lies_where_p_crosses_alpha():
    fits = imf.analyse(impute(drawn_trial(80), m=5), model="proportional_odds")
    tip = fits.sensitivity(deltas={"Drug": [-6, -3, 0], "Placebo": 1}).tipping_points.delta[0]
    around = fits.sensitivity(deltas={"Drug": [tip - 0.002, tip + 0.002], "Placebo": 1}).grid.p_value
    assert around[0] > 0.05 > around[1]


def test_another_assumption_gives_the_result_of_imputing_under_it():
    table = drawn_trial()
    found = (
        imf.analyse(impute(table), model="mean_score").sensitivity(assumptions="copy_increments").assumptions
    )
    direct = imf.pool(imf.analyse(impute(table, after_dropout="copy_increments"), model="mean_score")).table
    assert found.estimate[0] == direct.estimate[TERM]


@pytest.mark.parametrize("keys", [{"by": "ARM"}, {"methods": {"Y3": "pmm"}, "columns": {}}, {"columns": {}}])
def test_what_only_chained_equations_serve_keeps_them(keys):
    assert "chained equations" in impute(drawn_trial(), **keys).model["text"]


def death(value):
    events = pd.DataFrame({"ID": [1], "visit": "Y2", "event": "death"})
    return {"intercurrent_events": events, "on_event": {"death": {"strategy": "composite", "value": value}}}


@pytest.mark.parametrize(
    ("trial", "keys", "message"),
    [
        ({}, {"engine": "latent_normal", "columns": {}}, "not binary or ordinal"),
        ({}, {"columns": dict.fromkeys(VISITS, {"type": "ordinal", "levels": [4, 3, 2, 1]})}, "must rise"),
        (
            {},
            {"columns": ORDINAL | {"Y1": {"type": "ordinal", "levels": [1, 2, 3, 4, 5]}}},
            "one list of levels",
        ),
        ({}, {"after_dropout": "washout"}, "has no washout"),
        ({"scale": "log"}, {"engine": "latent_normal"}, "must hold numbers"),
        ({}, {"engine": "ante_dependence"}, "latent_normal"),
        (death(2.5), {}, "not one of the outcome's levels"),
        (death("trial_worst"), {}, "not one of the outcome's levels"),
        (death("worst"), {"columns": {}}, "Give a number"),
    ],
)
def test_what_the_model_cannot_serve_is_refused(trial, keys, message):
    with pytest.raises(PlanError, match=message):
        impute(drawn_trial(), trial, **keys)


def test_the_remaining_refusals():
    table = drawn_trial()
    with pytest.raises(PlanError, match="binary or ordinal `outcome`"):
        imf.impute(table, engine="latent_normal")
    with pytest.raises(DataError, match="one level only"):
        impute(table.assign(**dict.fromkeys(VISITS, table.Y3 * 0 + 2)))
    with pytest.raises(PlanError, match="cannot be added to a level"):
        imf.analyse(impute(table), model="ancova", margin=-0.2, under_null=True)
    with pytest.raises(PlanError, match="ante_dependence"):
        imf.analyse(impute(table), model="ancova", conditional_mean=True)
