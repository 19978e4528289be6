"""What a lock refuses, and the direction of benefit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import imputeflow as imf
from imputeflow.errors import PlanError
from imputeflow.flows.precheck import check_without_data
from imputeflow.plan.load import load_plan
from imputeflow.plan.schema import Plan
from imputeflow.record.store.plans import plan_changes, plan_document
from imputeflow.report.run_report import _plan_text
from imputeflow.section import parse_section

VISITS = {
    "subject": "id",
    "visit": "week",
    "outcome": "y",
    "arm": "arm",
    "reference": "P",
    "covariates": ["base"],
}
TIMES = {"arm": "arm", "reference": "P", "time": "t", "event": "e", "planned_end": 10}
STOP = {"if": "why == 'AE'", "strategy": "treatment_policy"}


def plan_of(trial=VISITS, analysis=None, **sections):
    imputation = {} if "time" in trial else {"imputation": {"engine": "ante_dependence"}}
    analyses = {"a": analysis or {"model": "hazard_ratio" if "time" in trial else "ancova"}}
    return parse_section(
        Plan, {"data": {"path": "none.csv"}, "trial": trial, "analyses": analyses} | imputation | sections
    )


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"trial": VISITS | {"on_event": {"stop": STOP}}}, "Add `assume: retrieved_dropout`"),
        ({"trial": VISITS | {"outcome": "CHG", "baseline": "base"}}, "Add `outcome_is: change`"),
        (
            {"trial": VISITS | {"on_event": {"stop": STOP | {"if": "why = 1", "assume": "mar"}}}},
            "cannot be read",
        ),
        (
            {"trial": VISITS | {"on_event": {"stop": STOP | {"assume": "return_to_baseline"}}}},
            "needs the baseline",
        ),
        ({"trial": VISITS | {"on_event": {"death": {"strategy": "hypothetical"}}}}, "who had the event"),
        ({"analysis": {"model": "ancova", "covariates": ["sex"]}}, "imputation model lacks 'sex'"),
        ({"analysis": {"model": "ancova", "margin": 1}}, "which way is better"),
        ({"analysis": {"model": "cmh", "responder": "y < 0", "margin": -10}}, "write `margin: -0.1`"),
        (
            {"analysis": {"model": "cmh", "measure": "odds_ratio", "interval": "miettinen_nurminen"}},
            "risk difference",
        ),
        ({"analysis": {"model": "hazard_ratio"}}, "with `time`"),
        ({"imputation": {"engine": "cox"}}, "another kind of endpoint"),
        (
            {"imputation": {"engine": "srmi"}, "sensitivity": {"assumptions": "washout"}},
            "engine: ante_dependence",
        ),
        (
            {"imputation": {"engine": "mcmc_monotone", "after_dropout": "copy_increments"}},
            "engine: ante_dependence",
        ),
        (
            {
                "analysis": {"model": "mmrm"},
                "imputation": {"engine": "ante_dependence", "after_dropout": "washout"},
            },
            "separately",
        ),
        ({"analysis": {"model": "mmrm"}, "sensitivity": {"assumptions": "washout"}}, "separately"),
        (
            {"analysis": {"model": "mmrm", "imputed": False}, "sensitivity": {"deltas": {"D": 1}}},
            "no imputed value",
        ),
        ({"sensitivity": {"responders": "exhaustive"}}, "model: cmh"),
        ({"sensitivity": {"analysis": "b", "deltas": {"D": 1}}}, "no analysis 'b'"),
        (
            {"multiplicity": {"method": "holm", "hypotheses": {"analysis": "a", "term": "x"}}},
            "which way is better",
        ),
        ({"trial": TIMES | {"reason": "why"}}, "dropout: all"),
        ({"trial": TIMES | {"planned_end": None}}, "planned_end: 365"),
        ({"trial": TIMES, "sensitivity": {"deltas": {"D": 1}}}, "`multipliers`"),
        ({"trial": TIMES, "imputation": {"after_dropout": "washout"}}, "An event time has no washout"),
    ],
)
def test_a_lock_refuses_what_would_fail_with_any_table(keys, says):
    with pytest.raises(PlanError, match=says):
        check_without_data(plan_of(**keys), None)


def test_what_is_not_imputed_needs_no_planned_end_or_dropouts():
    check_without_data(
        plan_of(TIMES | {"planned_end": None, "reason": "why"}, {"model": "log_rank", "imputed": False}), None
    )


def test_the_reasons_for_dropout_are_printed_and_held_against_a_lock():
    one, two = (plan_of(TIMES | {"reason": "why", "dropout": each}) for each in (["Lost"], ["Lost", "Death"]))
    assert "Death" in _plan_text(two)
    assert [each["key"] for each in plan_changes(plan_document(one), plan_document(two))] == [
        "trial.dropout.Death"
    ]
    assert parse_section(Plan, plan_document(two)).endpoint == two.endpoint


@pytest.mark.parametrize("better", ["lower", "higher"])
def test_a_failure_and_a_non_responder_have_the_bad_outcome(better):
    bad = int(better == "lower")
    y = [bad] * 10 + [1 - bad] * 30 + [bad] * 10 + [1 - bad] * 20 + [np.nan] * 10
    table = pd.DataFrame({"id": range(80), "arm": ["P"] * 40 + ["D"] * 40, "y": y})
    trial = {"subject": "id", "outcome": ["y"], "arm": "arm", "reference": "P", "better": better}
    died = trial | {"on_event": {"death": {"if": "id >= 70", "strategy": "composite", "value": "failure"}}}
    for keys in ({"trial": died}, {"trial": trial, "missing": "non_responder"}):
        assert imf.pool(imf.analyse(table, model="cmh", **keys)).table.estimate.iloc[0] == (
            0.25 if bad else -0.25
        )


def times(n=90):
    rng = np.random.default_rng(4)
    time, left = np.floor(rng.exponential(8, n)), np.minimum(np.ceil(rng.exponential(25, n)), 10)
    return pd.DataFrame(
        {"arm": np.resize(["P", "D"], n), "t": np.minimum(time, left), "e": 1 * (time <= left)}
    )


@pytest.mark.parametrize(("better", "gets_it"), [("lower", "D"), ("higher", "P")])
def test_the_worst_case_is_that_for_the_treated_arm(better, gets_it):
    table = times()
    completed = imf.impute(table, trial=TIMES | {"better": better}, after_dropout="worst_case", m=2, seed=1)[
        0
    ]
    left = (table.e == 0) & (table.t < 10)
    assert (completed.e[left] == (table.arm[left] == gets_it)).all() and left.sum() == 8


def test_one_fit_has_normal_limits_and_takes_an_event_at_time_zero():
    table = times()
    assert ((table.t == 0) & (table.e == 1)).any()
    row = imf.pool(imf.analyse(table, trial=TIMES | {"planned_end": None}, model="hazard_ratio")).table.loc[
        "D - P"
    ]
    theirs = smf.phreg("t ~ I(arm == 'D')", table.assign(t=table.t + 1), status=table.e, ties="efron").fit()
    assert row.p_value == pytest.approx(theirs.pvalues[0], rel=1e-5)
    fits = imf.analyse(imf.impute(table, trial=TIMES, engine="weibull", m=3, seed=1), model="hazard_ratio")
    assert (
        fits.as_observed.p_value.iloc[0] == pytest.approx(row.p_value)
        and imf.pool(fits).table.df.iloc[0] < 100
    )
    counted = {"arm": "arm", "reference": "P", "time": "t", "count": "e"}
    rate = imf.pool(imf.analyse(table.assign(t=table.t + 1), trial=counted, model="rate_ratio")).table.iloc[0]
    assert rate.ci_high == pytest.approx(rate.estimate + stats.norm.ppf(0.975) * rate.std_error)


@pytest.mark.parametrize(
    ("analysis", "arms"), [({"model": "rmst", "tau": 8}, "separate"), ({"model": "log_rank"}, "shared")]
)
def test_a_declared_curve_is_imputed_in_each_arm_unless_the_plan_says_otherwise(analysis, arms):
    for given, used in (({}, arms), ({"arms": "shared"}, "shared")):
        sets = imf.impute(times(), trial=TIMES, analyses={"a": analysis}, m=2, seed=1, **given)
        assert sets.model["options"]["arms"] == used


@pytest.mark.parametrize("name", ["adam", "estimands", "pmdd", "survival"])
def test_the_shipped_trials_can_be_locked(name):
    check_without_data(load_plan(Path(__file__).parents[2] / "configs" / f"{name}.yaml"), None)
