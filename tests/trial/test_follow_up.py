"""Times to an event and counts: R's answers, closed forms, and slips."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import imputeflow as imf
from imputeflow.qualification.cases import events
from imputeflow.qualification.cases.case import failures, reference_table
from imputeflow.trial.follow_up.counts import Rates, poisson_quantile
from imputeflow.trial.follow_up.cox import Sample
from imputeflow.trial.follow_up.drawing import DrawnCounts
from imputeflow.trial.follow_up.parametric import PiecewiseHazard, WeibullHazard

TTE, RECURRENT = reference_table("events_tte.csv"), reference_table("events_recurrent.csv")
TIMES, COUNTS = (events.entries()[name]["plan"]["trial"] for name in ("tte_observed", "recurrent_observed"))
TERM = "Drug - Placebo"
IS_DROPOUT = TTE.EVNTDESC.isin(TIMES["dropout"])
ENGINES = ["cox", "weibull", "piecewise_exponential", "kaplan_meier", "risk_score"]


def impute(table=TTE, trial=TIMES, m=5, **keys):
    return imf.impute(table, trial=trial, m=m, seed=1, **keys)


def codes(sets):
    return {each.code for each in sets.events if each.needs_action}


def test_the_exact_answers_are_rs():
    assert failures(events.quick()) == []


@pytest.mark.parametrize(
    "name", [name for name, each in events.entries().items() if "pilot" in name or not events.is_exact(each)]
)
def test_the_other_answers_are_rs(name, reference_file, monkeypatch):
    """`qualify --full` draws 1,000 sets. The tolerance follows the Monte Carlo error."""
    monkeypatch.setattr(events, "_M", 150)
    if "pilot" in name:
        adsl = {"path": reference_file("adsl.xpt"), "on": "USUBJID", "columns": ["DCDECOD"]}
        table = imf.read_table(reference_file("adtte.xpt"), join=adsl)
    else:
        table = reference_table(events.entries()[name]["data"])
    checks = list(events.checks_of(name, table))
    assert checks and failures(checks) == []


@pytest.mark.parametrize("engine", ENGINES)
def test_only_dropouts_change_and_never_past_their_planned_end(engine):
    done = impute(engine=engine)[0]
    assert (done.AVAL[~IS_DROPOUT] == TTE.AVAL[~IS_DROPOUT]).all() and (done.CNSR == TTE.CNSR)[
        ~IS_DROPOUT
    ].all()
    own = done[IS_DROPOUT]
    assert (TTE.AVAL[IS_DROPOUT] <= own.AVAL).all() and (own.AVAL <= own.MAXAVAL).all()
    assert set(own.CNSR) == {0, 2, 3} and (TTE.AVAL[IS_DROPOUT] < own.AVAL)[own.CNSR == 0].all()


def exponential_trial(n=4000):
    """Hazards of 1 and 0.5, and a planned end of 2. A tenth drop out at 0.25, if they get that far."""
    rng, arm = np.random.default_rng(0), np.arange(n) % 2
    event, seen = rng.exponential(1 + arm), np.where(rng.random(n) < 0.1, 0.25, 2)
    columns = {"arm": arm, "x": rng.normal(size=n), "time": np.minimum(event, seen), "y": 1 * (event <= seen)}
    trial = {"arm": "arm", "reference": 0, "time": "time", "event": "y", "planned_end": 2}
    return pd.DataFrame(columns), trial


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("assumption", "hazard"), [("mar", 0.5), ("jump_to_reference", 1)])
def test_a_multiplier_scales_the_assumptions_hazard(engine, assumption, hazard):
    """With k = 1/2, a treated dropout has the event by the end with the chance 1 - exp(-1.75 k h)."""
    table, trial = exponential_trial()
    keys = {"donors": 1000} if engine == "risk_score" else {}
    sets = impute(table, trial | {"covariates": "x"}, 20, engine=engine, after_dropout=assumption, **keys)
    [gained] = imf.analyse(sets, model="log_rank").sensitivity(multipliers={1: 0.5}).grid.imputed_events
    dropouts = ((table.time == 0.25) & (table.arm == 1)).sum()
    assert gained["1"] / dropouts == pytest.approx(-np.expm1(-1.75 * 0.5 * hazard), abs=0.04)


def test_the_parametric_fits_are_those_of_other_programs():
    time, y, x = TTE.AVAL.to_numpy(float), 1.0 * (TTE.CNSR == 0).to_numpy(), TTE[["BURDEN"]].to_numpy()
    sample = Sample(time, y, np.zeros(len(y), dtype=np.intp), x, ["x"])
    pieces = PiecewiseHazard(sample, 3, None)
    starts = [0, *pieces.cuts, np.inf]
    split = pd.concat(
        pd.DataFrame({"piece": at, "x": x[:, 0], "spent": time.clip(max=end) - start, "y": y * (time <= end)})
        for at, (start, end) in enumerate(zip(starts, starts[1:], strict=False))
    ).query("spent > 0")
    poisson = smf.poisson("y ~ C(piece) + x", split, exposure=split.spent).fit(disp=0)
    estimate, covariance = pieces.fitted
    assert (estimate[0], covariance[0, 0] ** 0.5) == pytest.approx(
        (poisson.params.x, poisson.bse.x), rel=1e-6
    )
    plain = WeibullHazard(Sample(time, y, sample.stratum, x[:, :0], []))
    shape = stats.weibull_min.fit(stats.CensoredData.right_censored(time, y == 0), floc=0)[0]
    assert np.exp(plain.fitted[0][-1]) == pytest.approx(shape, rel=1e-4)


@pytest.mark.parametrize(
    ("assumption", "mean"),
    [("mar", 1.1538), ("jump_to_reference", 1.9231), ("copy_reference", 1.6667), ("event_free", 0)],
)
def test_a_further_count_has_keenes_mean(assumption, mean):
    """k (q + y) v_after (L - c) / (q + v_before c), for q = 2, y = 3, c = 0.5, L = 1, and rates of 1.2 and 2."""
    n = 20_000
    table = pd.DataFrame({"arm": [0, 0, *[1] * n], "time": [1, 1, *[0.5] * n], "y": [1, 5, *[3] * n]})
    trial = {"arm": "arm", "reference": 0, "time": "time", "count": "y", "planned_end": 1}
    drawn = impute(table, trial, 1).engine.drawer.draw(np.random.default_rng(0))
    known = [Rates(drawn.models[0].fit, np.log([2, 0.6]), 2)]
    _, y = DrawnCounts(drawn.drawer, drawn.x, known, drawn.chances, drawn.covariates).under(
        np.full(n, assumption)
    )(1.0)
    assert y.mean() - 3 == pytest.approx(mean, abs=0.04)


def test_the_poisson_quantile_is_scipys():
    chance, mean = np.random.default_rng(0).random(500), np.geomspace(1e-6, 500, 500)
    np.testing.assert_array_equal(poisson_quantile(chance, mean), stats.poisson.ppf(chance, mean))


def test_an_arms_rate_is_its_own_negative_binomial_mean():
    whole = RECURRENT[RECURRENT.DAYS == 365]
    rates = imf.pool(imf.analyse(whole, model="rate_ratio", trial=COUNTS, covariates=[], per=365)).table.ratio
    assert rates[["Drug", "Placebo"]].tolist() == pytest.approx(whole.groupby("TRTP").EVENTS.mean().tolist())


def test_a_multiplier_of_1_is_the_main_result_and_mar_is_the_observed_one():
    for table, trial, model in ((TTE, TIMES, "hazard_ratio"), (RECURRENT, COUNTS, "rate_ratio")):
        fits = imf.analyse(impute(table, trial, 100), model=model)
        main, explored = (
            imf.pool(fits).table.loc[TERM],
            fits.sensitivity(multipliers={"Drug": [1]}, assumptions="mar"),
        )
        assert explored.grid.estimate[0] == explored.assumptions.estimate[0] == main.estimate
        observed = fits.as_observed.loc[TERM]
        assert main.estimate == pytest.approx(observed.estimate, abs=4 * main.mc_error)
        assert main.std_error == pytest.approx(observed.std_error, rel=0.08)


def test_a_conclusion_that_survives_the_extremes_is_said_to():
    few = TTE[~IS_DROPOUT | (TTE.index % 20 == 3)]
    fits = imf.analyse(impute(few, TIMES | {"dropout": "all"}), model="hazard_ratio")
    assert "No multiplier tips" in fits.sensitivity(multipliers={"Drug": [1, 2]}).events[0].message
    fits = imf.analyse(impute(), model="hazard_ratio")
    assert "Widen the grid" in fits.sensitivity(multipliers={"Drug": [1, 1.1]}).events[0].message


def test_each_reason_has_its_own_assumption():
    dropout = {"Adverse event": "event_at_dropout", "Withdrew consent": None}
    done = impute(trial=TIMES | {"dropout": dropout}, after_dropout="event_free")[0]
    harmed, withdrew = (each == TTE.EVNTDESC for each in dropout)
    assert (done.CNSR[harmed] == 0).all() and (done.AVAL == TTE.AVAL)[harmed].all()
    assert (done.CNSR == TTE.CNSR)[withdrew].all() and (done.AVAL == TTE.MAXAVAL)[withdrew].all()


def test_coded_arms_reasons_in_the_flag_and_whole_days_give_the_same_sets():
    flag = TTE.EVNTDESC.map({"Withdrew consent": 2, "Adverse event": 3}).fillna(TTE.CNSR).astype(int)
    coded = TTE.assign(TRTP=1 * (TTE.TRTP == "Drug"), CNSR=flag, AVAL=TTE.AVAL.astype("Int64"))
    trial = TIMES | {"reference": 0, "reason": "CNSR", "dropout": [2, 3], "planned_end": "MAXAVAL + 0"}
    ours, usual = impute(coded, trial, engine="weibull")[0], impute(engine="weibull")[0]
    assert ours.AVAL.dtype == "Int64" and (np.ceil(usual.AVAL) == ours.AVAL).all()
    assert ((ours.CNSR == 0) == (usual.CNSR == 0)).all()


def test_incomplete_covariates_are_filled_first():
    for table, trial, name, model in (
        (TTE, TIMES, "BURDEN", "hazard_ratio"),
        (RECURRENT, COUNTS, "PRIOR", "rate_ratio"),
    ):
        sets = impute(table.assign(**{name: table[name].mask(table.index % 5 == 0)}), trial, 20)
        fits, whole = imf.analyse(sets, model=model), imf.analyse(table, model=model, trial=trial)
        assert sets[0][name].notna().all() and not fits.events
        assert imf.pool(fits).table.estimate[TERM] == pytest.approx(
            imf.pool(whole).table.estimate[TERM], abs=0.06
        )
        assert (
            fits.sensitivity(multipliers={"Drug": 1}).grid.estimate[0] == imf.pool(fits).table.estimate[TERM]
        )


def test_the_bootstrap_is_rubins_under_mar_and_smaller_under_the_jump():
    ratios = []
    for assumption in ("mar", "jump_to_reference"):
        fits = imf.analyse(impute(m=100, after_dropout=assumption), model="hazard_ratio", bootstrap=400)
        ratios.append(fits.bootstrap.std_error[TERM] / imf.pool(fits).table.std_error[TERM])
    assert ratios[0] == pytest.approx(1, abs=0.15) and ratios[1] < 0.9


def test_a_curve_at_1_has_no_interval_and_a_flat_half_gives_its_midpoint():
    table = pd.DataFrame(
        {"arm": [0] * 4 + [1] * 4, "time": [2, 4, 8, 9, 6, 7, 9, 9], "y": [1, 1, 1, 0, 1, 0, 0, 0]}
    )
    trial = {"arm": "arm", "reference": 0, "time": "time", "event": "y", "planned_end": 9}
    pooled = imf.pool(imf.analyse(table, model="kaplan_meier", times=5, trial=trial))
    assert pooled.table.estimate["1 @ 5"] == 1 and np.isnan(pooled.table.ci_low["1 @ 5"])
    assert pooled.medians.estimate["0"] == 6 and np.isnan(pooled.medians.estimate["1"])
    assert pooled.curves.query("arm == '0'").at_risk.tolist() == [4, 3, 2, 2, 2, 1]


@pytest.mark.parametrize(
    ("table", "trial", "keys", "code"),
    [
        (TTE, {"reason": None, "dropout": None}, {}, "all_censoring_imputed"),
        (TTE.replace("Adverse event", "Died"), {"dropout": ["Died"]}, {}, "death_imputed"),
        (TTE, {"planned_end": 0.5}, {}, "no_dropouts"),
        (TTE, {"planned_end": 30}, {}, "beyond_planned_end"),
        (TTE, {"planned_end": 3000}, {}, "beyond_follow_up"),
        (TTE, {"planned_end": 3000}, {"engine": "weibull"}, "beyond_follow_up"),
        (TTE[:30], {"strata": []}, {}, "few_events"),
        (TTE, {"reference": "Drug"}, {"after_dropout": "jump_to_reference"}, "reference_not_worse"),
        (TTE, {}, {"engine": "kaplan_meier"}, "covariates_unused"),
    ],
)
def test_what_may_mislead_is_a_finding(table, trial, keys, code):
    assert code in codes(impute(table, TIMES | trial, 2, **keys)) and not codes(impute(m=2))


@pytest.mark.parametrize(
    ("table", "trial", "keys", "says"),
    [
        (pd.concat([TTE, TTE.assign(PARAMCD="OS")]), {}, {}, "same subject.*PARAMCD"),
        (TTE.assign(AVAL=TTE.AVAL.mask(TTE.index == 2)), {}, {}, "'AVAL' is missing.*subject S003"),
        (TTE.assign(AVAL=-TTE.AVAL), {}, {}, "negative"),
        (TTE.assign(AVAL=pd.Timestamp("2024-01-01")), {}, {}, "holds dates"),
        (TTE, {"dropout": None}, {}, "which values of 'EVNTDESC' make a dropout"),
        (TTE, {"planned_end": None}, {}, "planned_end: 365"),
        (TTE.assign(EVNTDESC=TTE.EVNTDESC.mask(TTE.index == 3)), {}, {}, "Supply the reason.*S004"),
        (TTE.assign(MAXAVAL=TTE.MAXAVAL.mask(IS_DROPOUT)), {}, {}, "planned end is missing"),
        (TTE.assign(CNSR=TTE.CNSR + (TTE.TRTP == "Drug")), {}, {}, "An arm has no event"),
        (TTE.assign(AGE=2 * TTE.BURDEN), {}, {}, "linear combination"),
        (TTE[TTE.TRTP == "Placebo"], {}, {}, "two arms"),
        (TTE, {"censor": None, "event": "CNSR"}, {}, "invert the endpoint"),
        (TTE, {"count": "AGE"}, {}, "exactly one"),
        (TTE, {"visit": "AGE"}, {}, "has no visits"),
        (TTE, {"planned_end": None}, {}, "planned_end"),
        (TTE, {"dropout": ["Adverse events"]}, {}, "Did you mean 'Adverse event'"),
        (TTE, {"covariates": []}, {"engine": "risk_score"}, "need trial.covariates"),
        (TTE, {}, {"engine": "piecewise_exponential", "cuts": [5, 3]}, "rising order"),
        (TTE, {}, {"engine": "piecewise_exponential", "cuts": [5000]}, "no event in one of these pieces"),
        (TTE, {}, {"engine": "negative_binomial"}, "another kind of endpoint"),
        (TTE, {}, {"engine": "srmi"}, "Choose from: cox"),
        (TTE, {}, {"after_dropout": "copy_increments"}, "has no copy_increments"),
        (
            TTE,
            {},
            {"analyses": {"a": {"model": "rate_ratio"}}},
            "needs a `trial` section with `time`, and `count`",
        ),
        (TTE, {}, {"analyses": {"a": {"model": "ancova"}}}, "`outcome` at visits"),
        (TTE, {}, {"analyses": {"a": {"model": "rmst", "tau": 5000}}}, "earlier `tau`"),
        (TTE, {}, {"analyses": {"a": {"model": "hazard_ratio", "covariates": "MAXAVAL"}}}, "lacks 'MAXAVAL'"),
    ],
)
def test_a_slip_is_refused_with_its_remedy(table, trial, keys, says):
    with pytest.raises(imf.ImputeflowError, match=says):
        sets = impute(table, TIMES | trial, 2, **keys)
        for analysis in keys.get("analyses", {}).values():
            imf.analyse(sets, **analysis)


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"deltas": {"Drug": [1]}}, "shifted by `multipliers`"),
        ({"multipliers": {"Drug": [0, 1]}}, "greater than 0"),
        ({"multipliers": {"Drugs": [2]}}, "Did you mean 'Drug'"),
        ({"multipliers": {"Drug": [2]}, "reasons": ["Data cut-off"]}, "has no dropout"),
        ({"assumptions": ["washout"]}, "has no washout"),
    ],
)
def test_so_is_one_in_the_sensitivity_analysis(keys, says):
    with pytest.raises(imf.ImputeflowError, match=says):
        imf.analyse(impute(m=2), model="log_rank").sensitivity(**keys)
