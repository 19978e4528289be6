"""Propensity weights, margins and curves: against R, and against derivatives that are taken by refitting."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, stats
from scipy.special import expit

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from imputeflow.qualification.cases import cohorts
from imputeflow.qualification.cases.case import failures, reference_table
from tests.analysis.tables import fit, study

COHORT = reference_table("cohorts_sim.csv").assign(years=lambda table: 1 + table["id"] % 3)
SMALL = COHORT.iloc[::4].reset_index(drop=True)
DESIGN = {"weights": "weight", "strata": "stratum", "cluster": "psu"}
DEATH = "Surv(time, status == 1) ~ exposed"
INCIDENCE = {"formula": DEATH, "model": "cumulative_incidence", "competing": "status == 2", "times": [12, 30]}
AT_TIMES = {"m": {"by": "exposed", "times": [12, 30], "ratios": True}}
NOT_IN_THE_REFERENCES = {
    "negative binomial with an offset": {
        "model": "negative_binomial",
        "formula": "visits ~ exposed + offset(log(years))",
        "margins": {"m": {"by": "exposed", "ratios": True}},
    },
    "slopes": {
        "model": "logistic",
        "formula": "ill ~ exposed * age",
        "margins": {"m": {"by": "exposed", "slope": "age"}},
    },
    "Cox margins": {
        "model": "cox",
        "formula": f"{DEATH} + age + offset(log(years)) + strata(sex)",
        "margins": AT_TIMES,
    },
    "incidence": INCIDENCE,
}


def weighted(target="ate", terms="age + sex"):
    return {"propensity": {"formula": f"exposed ~ {terms}", "target": target}}


def pooled(table, **keys):
    return imf.pool(imf.analyse([table, table], **keys))


def test_every_reference_agrees_with_r():
    checks = cohorts.quick()
    assert len(checks) == 489 and failures(checks) == []


@pytest.mark.parametrize("target", ["ate", "att", "overlap"])
@pytest.mark.parametrize("keys", NOT_IN_THE_REFERENCES.values(), ids=NOT_IN_THE_REFERENCES)
def test_the_covariance_is_that_of_the_derivatives_in_each_rows_weight(keys, target):
    step = 1e-5
    tables = [SMALL.assign(weight=SMALL["weight"] * (1 + step * (SMALL.index == row))) for row in SMALL.index]
    whole, *moved = imf.analyse([SMALL, *tables], weights="weight", **keys, **weighted(target))
    influences = np.array([each.estimates - whole.estimates for each in moved]) / step
    scale = np.sqrt(np.outer(whole.variances, whole.variances))
    assert np.abs((influences.T @ influences - whole.covariance) / scale).max() < 2e-3


def test_a_weighted_negative_binomial_is_the_fit_with_those_weights():
    scores = smf.logit("I(1 * (exposed == 'yes')) ~ age + sex", COHORT).fit(disp=0).predict()
    by_hand = COHORT.assign(w=np.where(COHORT["exposed"] == "yes", 1 / scores, 1 / (1 - scores)))
    keys = {"formula": "visits ~ exposed + offset(log(years))", "model": "negative_binomial"}
    ours = fit(COHORT, **keys, **weighted())
    assert ours.variance_components["dispersion"] > 0
    assert ours.estimates == pytest.approx(fit(by_hand, **keys, weights="w").estimates, rel=1e-6)


@pytest.mark.parametrize("name", ["slopes", "Cox margins", "incidence"])
def test_each_replicate_has_its_own_propensities(name):
    multipliers = np.random.default_rng(0).choice([0.5, 1.5], (len(COHORT), 4))
    table = COHORT.assign(**{f"r{at}": COHORT["weight"] * each for at, each in enumerate(multipliers.T)})
    keys = NOT_IN_THE_REFERENCES[name] | weighted()
    survey = {"weights": "weight", "replicates": {"columns": "r?", "method": "bootstrap"}}
    ours = fit(table, **keys, survey=survey)
    shifts = np.array([fit(table, **keys, weights=f"r{at}").estimates - ours.estimates for at in range(4)])
    assert ours.covariance == pytest.approx(shifts.T @ shifts / 3, rel=1e-5)


@pytest.mark.parametrize("errors", [{}, {"cluster": "psu"}, {"survey": DESIGN}], ids=str)
def test_a_whole_curve_has_the_figures_of_its_times(errors):
    found = pooled(COHORT, **INCIDENCE, **weighted(), **errors)
    figures = ["estimate", "std_error", "ci_low", "ci_high"]
    for level in ("no", "yes"):
        last = found.curves.query("arm == @level and time <= 30").iloc[-1]
        assert list(last[figures]) == pytest.approx(list(found.table.loc[f"{level} @ 30", figures]))
        assert last["at_risk"] == ((COHORT["exposed"] == level) & (COHORT["time"] >= last["time"])).sum()
    assert found.medians is None


def test_a_long_curve_keeps_a_thousand_times():
    table = pd.DataFrame({"time": np.arange(1.0, 3002), "died": 1})
    found = pooled(table, formula="Surv(time, died) ~ 1", model="kaplan_meier", times=10)
    assert len(found.curves) == 1000 and found.medians.loc["All", "estimate"] == 1501
    assert list(found.curves["estimate"]) == pytest.approx(list(1 - found.curves["time"] / 3001))


def logged(table, **keys):
    return {event.code for event in pooled(table, formula="y ~ exposed", **keys).events if event.needs_action}


def in_two_strata(*counts):
    """The unexposed and the exposed of one stratum, and then of the other. The scores are their shares."""
    cells = [(x, exposed) for x in (0, 1) for exposed in (0, 1)]
    table = pd.DataFrame(np.repeat(cells, counts, axis=0), columns=["x", "exposed"])
    return table.assign(y=np.random.default_rng(0).normal(size=len(table)))


@pytest.mark.parametrize(
    "counts, target, is_poor",
    [
        # The exposed keep just over, and then just under, a quarter of their effective size.
        ((100, 100, 66, 2), "ate", False),
        ((100, 100, 80, 2), "ate", True),
        ((100, 100, 80, 2), "overlap", False),
        # Scores of 1 / 150 in 0.7%, and then in 1.2%, of the rows. They do no harm to the effect in the exposed.
        ((10000, 10000, 149, 1), "ate", False),
        ((6000, 6000, 149, 1), "ate", True),
        ((6000, 6000, 149, 1), "att", False),
        ((6000, 6000, 1, 149), "att", True),
    ],
)
def test_poor_overlap_is_logged_past_its_thresholds(counts, target, is_poor):
    assert ("poor_overlap" in logged(in_two_strata(*counts), **weighted(target, "x"))) == is_poor


def test_imbalance_is_logged_until_the_propensity_model_is_right():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=20_000)
    table = pd.DataFrame({"x": x, "exposed": 1 * (rng.random(len(x)) < 0.15 + 0.6 * (x > 1)), "y": x})
    assert pooled(table, formula="y ~ exposed", **weighted("ate", "x")).balance["after"].abs().max() > 0.1
    assert "imbalance" in logged(table, **weighted("ate", "x"))
    assert logged(table, **weighted("ate", "x + I(x > 1)")) == set()


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"formula": "score ~ stage", "propensity": {"formula": "stage ~ age"}}, "two levels"),
        ({"formula": "score ~ age", **weighted()}, "not a term of the analysis"),
        ({"formula": "score ~ exposed", **weighted(terms="log(score)")}, "reads the outcome"),
        ({"formula": "score ~ exposed", **weighted(terms="sure")}, "Positivity fails: by sure"),
        ({"formula": "score ~ exposed", "robust": False, **weighted()}, "need robust errors"),
        ({"formula": "ill ~ exposed", "model": "logistic", "firth": True, **weighted()}, "Firth"),
        ({"formula": "cbind(ill, 2) ~ exposed", "model": "logistic", **weighted()}, "cbind"),
        (INCIDENCE | {"formula": f"{DEATH} + sex"}, "one grouping"),
        (INCIDENCE | {"competing": "status > 0"}, "Two causes.*`competing`"),
        (INCIDENCE | {"times": 0}, "times"),
        (INCIDENCE | {"times": 1000}, "ends before 1000"),
        (INCIDENCE | {"formula": "Surv(start, time, status == 1) ~ exposed"}, "one row for each subject"),
        ({"formula": DEATH, "model": "cox", "margins": {"m": {"by": "exposed"}}}, "times.*required"),
        ({"formula": DEATH, "model": "cox", "margins": {"m": {"times": 0.01}}}, "before the first event"),
        ({"formula": DEATH, "model": "cox", "margins": {"m": {"times": 1000}}}, "ends before 1000"),
        (
            {"formula": f"{DEATH} + age", "model": "cox", "margins": {"m": {"slope": "age", "times": 9}}},
            "slope",
        ),
        ({"formula": DEATH, "model": "cox", "competing": "status == 2", "margins": AT_TIMES}, "compete"),
        ({"formula": "score ~ exposed", "margins": AT_TIMES}, "Only a Cox model"),
    ],
)
def test_refusals(keys, words):
    table = COHORT.assign(sure=(COHORT["exposed"] == "yes") & (COHORT["age"] > 60), start=0)
    with pytest.raises(ImputeflowError, match=words):
        pooled(table, **keys)


def test_the_imputation_holds_the_confounders_and_each_cause():
    table = COHORT[["time", "status", "exposed", "sex"]].assign(age=COHORT["age"].mask(COHORT["id"] % 3 == 0))
    keys = {"m": 2, "seed": 1, "iterations": 2}
    text = imf.impute(table, analyses={"a": INCIDENCE | weighted(terms="age")}, **keys).model["text"]
    assert all(
        f"Surv(time, status == {cause}) ~ exposed + (age) + `exposed`:(age)" in text for cause in (1, 2)
    )
    few = imf.impute(table[:50], analyses={"a": INCIDENCE | weighted(terms="age")}, **keys).model["text"]
    assert "exposed + (age)" in few and ":(age)" not in few


def test_complete_cases_have_their_own_propensities():
    table = COHORT[["score", "exposed", "sex"]].assign(age=COHORT["age"].mask(COHORT["id"] % 3 == 0))
    keys = {"formula": "score ~ exposed", **weighted()}
    fits = imf.analyse(imf.impute(table, analyses={"a": keys}, m=2, seed=1), **keys)
    assert list(fits.complete_case["estimate"]) == pytest.approx(fit(table.dropna(), **keys).estimates)


BY_GROUP = {"m": {"by": "h"}}


def test_the_margins_of_independent_estimating_equations_are_those_of_the_clustered_model():
    keys = {"formula": "event ~ h * x", "cluster": "site", "weights": "w", "margins": BY_GROUP}
    ours = fit(study(), model="gee", family="binomial", correlation="independence", **keys)
    theirs = fit(study(), model="logistic", **keys)
    assert ours.estimates == pytest.approx(theirs.estimates, rel=1e-6)
    assert ours.covariance == pytest.approx(theirs.covariance * 24 / 25, rel=1e-4)


@pytest.mark.parametrize("keys", [{"model": "gee", "cluster": "site"}, {"model": "mixed"}], ids=str)
def test_without_an_interaction_a_linear_margins_difference_is_the_coefficient(keys):
    formula = "y ~ h + x" if "cluster" in keys else "y ~ h + x + (1 | site)"
    table = pooled(study(), formula=formula, margins=BY_GROUP, **keys).table[["estimate", "std_error", "df"]]
    assert list(table.loc["m: v - u"]) == pytest.approx(list(table.loc["h[T.v]"]), rel=1e-5)


@pytest.mark.parametrize(
    "family, response, mean", [("binomial", "event", expit), ("poisson", "count", np.exp)]
)
def test_a_mixed_models_margin_averages_over_the_clusters(family, response, mean):
    table = study()
    found = pooled(
        table, formula=f"{response} ~ h + x + (1 | site)", model="mixed", family=family, margins=BY_GROUP
    )
    estimates, (variance,) = found.table["estimate"], found.variance_components.values()
    linear = estimates["Intercept"] + estimates["x"] * table["x"]
    expected, _ = integrate.quad(lambda z: mean(linear + z * variance**0.5).mean() * stats.norm.pdf(z), -9, 9)
    assert variance > 0.05 and estimates["m: u"] == pytest.approx(expected, rel=1e-6)
