"""Each estimate is held against the same analysis of the table before its values were deleted."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import imputeflow as imf
from imputeflow.errors import PlanError
from tests.imputation.tables import codes, impute, with_gaps

ROWS = 3000


def make_table():
    rng = np.random.default_rng(0)
    t = pd.DataFrame({"a": np.arange(ROWS) % 2, "site": np.arange(ROWS) % 3, "k": rng.normal(0, 0.5, ROWS)})
    t["x"], t["code"] = rng.gamma(2, 0.7, ROWS), rng.integers(1, 4, ROWS)
    eta, e = t.x * (1.2 * t.a - 0.3), rng.normal(size=ROWS)
    t["y"], t["step"], t["post"] = eta + e, 2 * (t.x > 1.5) + e, t.x + eta + e
    t["flag"], t["n"] = rng.random(ROWS) < expit(eta - 0.5), rng.poisson(np.exp(t.k + eta / 2))
    t["grade"] = np.searchsorted([-1, 0.5, 2], eta + rng.logistic(size=ROWS))
    t["kind"] = (np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(ROWS, 3))).argmax(axis=1)
    t["by_code"], t["w"] = 1.5 * (t.code == 2) + e, np.where(t.a == 1, 5.0, 1.0)
    one, two = rng.exponential(np.exp(2 - t.x - t.k - 2 * (t.site == 1))), rng.exponential(np.exp(t.x / 2))
    t["t"], t["status"] = (
        np.minimum(np.minimum(one, two), 3),
        np.select([np.minimum(one, two) > 3, one < two], [0, 1], 2),
    )
    return t


WHOLE = make_table()
COX = {"model": "cox", "formula": "Surv(t, status == 1) ~ x + offset(k) + strata(site)"}


def assert_recovered(columns, gaps, *analyses, whole=WHOLE, **keys):
    """The imputed estimate differs from the full one with variance T - U, or at most T."""
    whole = whole[columns.split()]
    named = {str(number): each for number, each in enumerate(analyses)}
    sets = impute(
        with_gaps(whole, **dict.fromkeys(gaps.split(), 0.4)), m=6, iterations=1, analyses=named, **keys
    )
    for analysis in analyses:
        full, found = (imf.pool(imf.analyse(each, **analysis)) for each in ([whole] * 2, sets))
        errors = (found.table["estimate"] - full.table["estimate"]) / found.table["std_error"]
        assert errors.abs().max() < 2.5, errors
        assert not any(event.needs_action for event in (*sets.events, *found.events))
    return sets


@pytest.mark.parametrize(
    ("columns", "analysis"),
    [
        ("y a x", {"formula": "y ~ a * x"}),
        ("y a x", {"formula": "y ~ a + x + I(a * x)"}),
        ("step x", {"formula": "step ~ I(x > 1.5)"}),
        ("post a x", {"formula": "I(post - x) ~ a * x"}),
        ("y w x", {"formula": "y ~ x", "weights": "w"}),
        ("flag a x", {"formula": "flag ~ a * x", "model": "logistic"}),
        ("n a x k", {"formula": "n ~ a * x + offset(k)", "model": "poisson"}),
        ("grade a x", {"formula": "grade ~ a * x", "model": "ordinal"}),
        ("kind a x", {"formula": "kind ~ a * x", "model": "multinomial"}),
        ("t status x k site", COX),
    ],
    ids=lambda each: each["formula"] if isinstance(each, dict) else "",
)
def test_a_skewed_covariate_is_drawn_compatibly_by_default(columns, analysis):
    sets = assert_recovered(columns, "x", analysis)
    assert f"values of x were drawn compatibly with the model {analysis['formula']}" in sets.model["text"]
    assert sets.model["iterations"] == 10 and "iterations_raised" in codes(sets)
    assert sets.fills("x").min() > 0


def test_that_comparison_rejects_ordinary_draws():
    with pytest.raises(AssertionError, match="a:x"):
        assert_recovered("y a x", "x", {"formula": "y ~ a * x"}, compatible_with=False)


def test_several_outcomes_and_competing_risks_are_served_together():
    other = {"model": "cox", "formula": "Surv(t, status == 2) ~ x"}
    assert_recovered("t status x k site y a", "x y", COX, other, {"formula": "y ~ a * x"})


def test_a_copy_of_the_response_does_not_hide_it():
    whole = WHOLE.assign(years=WHOLE["t"] / 365, dead=WHOLE["status"] == 1)
    assert_recovered("t status x k site years dead", "x", COX, whole=whole)


def test_groups_that_are_imputed_apart_each_follow_the_analysis():
    assert_recovered("t status x k site", "x", COX, by="site")


@pytest.mark.parametrize(
    ("columns", "gaps", "analysis"),
    [
        ("by_code code k", "by_code", {"formula": "by_code ~ code", "model": "mean"}),
        ("by_code code k", "code", {"formula": "by_code ~ C(code)"}),
        ("by_code code k", "code", {"formula": "code ~ by_code", "model": "multinomial"}),
        ("by_code code k", "by_code", {"formula": "code ~ by_code", "model": "multinomial"}),
        ("y w x", "y", {"formula": "y ~ x", "weights": "w"}),
        ("n a x k", "n", {"formula": "n ~ a * x + offset(k)", "model": "poisson"}),
    ],
    ids=lambda each: each["formula"] if isinstance(each, dict) else each,
)
def test_coded_groups_weights_and_offsets_shape_the_models(columns, gaps, analysis):
    assert_recovered(columns, gaps, analysis)


def test_an_analysis_s_cluster_keeps_its_standard_error():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(40), 25)
    whole = pd.DataFrame(
        {
            "site": site,
            "arm": site % 2,
            "y": np.rint(50 + 9 * (rng.normal(size=40)[site] + rng.normal(size=1000))),
        }
    )
    analysis = {"formula": "y ~ arm", "model": "gee", "cluster": "site"}
    sets = impute(with_gaps(whole, y=0.4), m=10, iterations=1, analyses={"main": analysis})
    full, found = (imf.pool(imf.analyse(each, **analysis)).table for each in ([whole] * 2, sets))
    assert found["std_error"]["arm"] == pytest.approx(full["std_error"]["arm"], rel=0.1)
    assert (sets.fills("y") % 1 == 0).all() and "random intercepts by site" in sets.model["text"]


@pytest.mark.parametrize(
    ("gaps", "keys", "reason"),
    [
        ("x", {"engine": "block_srmi"}, "needs engine: srmi"),
        ("x", {"defaults": {"continuous": "pmm"}}, "its method, pmm"),
        ("x", {"methods": {"x": "cart"}}, "its method, cart"),
        ("x", {"compatible_with": False}, "is false"),
        ("x", {"predictors": {"x": ["t", "status", "k", "site"]}}, "names its predictors"),
    ],
)
def test_where_it_cannot_be_done_the_reason_is_a_finding(gaps, keys, reason):
    table = with_gaps(
        WHOLE[["t", "status", "x", "k", "site"]].head(300), **dict.fromkeys([*gaps.split(), "k"], 0.2)
    )
    sets = impute(table, m=1, iterations=2, analyses={"main": COX}, **keys)
    column = gaps.split()[0]
    assert any(e.needs_action and e.column == column and reason in e.message for e in sets.events), (
        sets.events
    )
    assert not re.search(rf"values of [^.]*\b{column}\b[^.]* drawn compatibly", sets.model["text"])


@pytest.mark.parametrize("gaps", ["x t", "x status", "site"])
def test_a_cox_model_s_time_event_and_stratum_may_be_missing(gaps):
    assert_recovered("t status x k site", gaps, COX)


def test_an_event_that_is_not_0_or_1_is_refused():
    table = with_gaps(WHOLE[["t", "x"]].assign(status=1 + (WHOLE["status"] == 1)), x=0.3)
    with pytest.raises(PlanError, match="must be 0 or 1"):
        impute(table, compatible_with={"model": "cox", "formula": "Surv(t, status) ~ x"})


def test_a_missing_time_is_drawn_from_the_hazards_of_all_causes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    ends = [rng.uniform(0, 3, 1500), *rng.exponential([np.exp(-x), 2 * np.exp(x)])]
    whole = pd.DataFrame({"x": x, "time": np.min(ends, axis=0), "cause": np.argmin(ends, axis=0)})
    analysis = {"model": "cox", "formula": "Surv(time, cause == 1) ~ x", "competing": "cause == 2"}
    table = whole.assign(time=whole["time"].mask(rng.random(1500) < 0.4))
    sets = imf.impute(table, analyses={"a": analysis}, m=4, seed=1, iterations=10)
    found = imf.pool(imf.analyse(sets, **analysis)).table.loc["x"]
    assert abs(found["estimate"] - imf.analyse(whole, **analysis)[0].estimates[0]) < 2 * found["std_error"]
