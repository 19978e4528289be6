import json

import numpy as np
import pytest
import statsmodels.formula.api as smf

import imputeflow as imf
from imputeflow.data.infer import describe_frame
from imputeflow.errors import AnalysisError, PlanError
from imputeflow.plan.schema import Plan
from imputeflow.results import plain
from imputeflow.study.analyses import check_analyses, fit_analysis, summarise_analysis
from imputeflow.study.pooled import Analyses, AnalysisResult
from tests.analysis.tables import study, with_gaps
from tests.study.made_up import pooled

TABLE = with_gaps(study()[["y", "x", "z", "g", "event", "grade"]], "x", "g", "y")


@pytest.fixture(scope="module")
def sets():
    return imf.impute(TABLE, m=8, seed=1, iterations=3)


def plan_of(**analysis):
    return Plan.model_validate({"data": {"path": "unused.csv"}, "analyses": {"main": analysis}})


def summary_of(sets, **analysis):
    plan = plan_of(**analysis)
    check_analyses(sets.dataset, plan)
    fits = fit_analysis(sets, "main", plan.analyses["main"])
    return json.loads(
        json.dumps(plain(summarise_analysis(sets, plan.analyses["main"], fits)), allow_nan=False)
    ), fits


def test_a_plan_reaches_contrasts_tests_r_squared_and_reweighting(sets):
    summary, fits = summary_of(
        sets,
        formula="y ~ x + g",
        contrasts={"c - b": {"g[T.c]": 1, "g[T.b]": -1}},
        tests={method: {"terms": "g", "method": method} for method in ("D1", "D2", "D3")},
        reweight={"column": "y", "slopes": [0, 0.1]},
        confidence=0.9,
    )
    recoded = imf.pool(imf.analyse(list(sets), "y ~ x + C(g, reference='b')", confidence=0.9))
    assert summary["terms"]["c - b"] == pytest.approx(recoded.table.iloc[-1].to_dict())
    assert summary["r_squared"]["estimate"] == pytest.approx(recoded.r_squared.estimate)
    for method, test in summary["tests"].items():
        assert test["p_value"] == pytest.approx(recoded.test("C(g, reference='b')", method).p_value)
    assert summary["reweighted"][0]["effective_m"] == pytest.approx(8)
    assert summary["reweighted"][1]["effective_m"] < 8
    assert [event.code for event in fits.events] == ["few_effective_sets"]
    assert summary["headline"] == ["x", "g[T.b]", "g[T.c]", "c - b"]
    assert len(json.loads(json.dumps(fits.to_records()))) == 8


def test_ratios_and_the_complete_case_fit(sets):
    summary, _ = summary_of(sets, model="logistic", formula="event ~ x")
    theirs = smf.logit("event ~ x", TABLE).fit(disp=0)
    assert summary["complete_case"]["n"] == theirs.nobs
    assert summary["complete_case"]["terms"]["x"]["ratio"] == pytest.approx(np.exp(theirs.params["x"]))
    assert summary["terms"]["x"]["ratio_ci_low"] == pytest.approx(np.exp(summary["terms"]["x"]["ci_low"]))
    assert "ratio" not in summary["terms"]["Intercept"]


def test_without_complete_cases_the_pooled_fit_stands_and_says_why():
    whole = study()[["y", "x", "z"]]
    table = whole.assign(x=whole.x.mask(whole.index < 150), z=whole.z.mask(whole.index >= 150))
    summary, fits = summary_of(imf.impute(table, m=2, seed=1, iterations=2), formula="y ~ x + z")
    assert "No row" in summary["complete_case"]["reason"]
    assert fits.events[0].code == "no_complete_case"


@pytest.mark.parametrize(
    ("analysis", "says"),
    [
        ({"formula": "y ~ q"}, "analyses.main.formula: The table has no column 'q'"),
        ({"formula": "y ~ log(y + 0 * x)"}, "no finite value in rows"),
        ({"formula": "y ~ x + z + I(2 * z)"}, "linear combination"),
        ({"formula": "grade ~ x", "model": "logistic"}, "must hold 0 and 1"),
        (
            {"formula": "y ~ g", "contrasts": {"c": {"g[T.d]": 1}}},
            "analyses.main.contrasts.c: The model has no term",
        ),
        ({"formula": "y ~ g", "tests": {"t": {"terms": ["x"]}}}, "analyses.main.tests.t.terms"),
        ({"formula": "y ~ g", "robust": True, "tests": {"t": {"terms": "g", "method": "D3"}}}, "Use D1"),
        ({"formula": "y ~ x", "reweight": {"column": "z", "slopes": 1}}, "no missing value"),
        ({"formula": "y ~ x", "where": "q > 1"}, "analyses.main.where"),
    ],
)
def test_a_bad_analysis_is_refused_before_anything_is_drawn(analysis, says):
    with pytest.raises(PlanError, match=says):
        check_analyses(describe_frame(TABLE), plan_of(**analysis))


def test_sets_needed_follows_the_square_root_law():
    terms = {
        name: {"estimate": 1, "mc_error": error / 10, "std_error": error}
        for name, error in (("x", 2), ("fixed", 0))
    }
    assert [Analyses({"a": pooled(terms)}).sets_needed(20, target) for target in (0.05, 0.1, 0.5)] == [
        80,
        20,
        20,
    ]


@pytest.mark.parametrize(
    "function",
    [
        lambda frame: smf.ols("y ~ 1", frame).fit(),
        lambda frame: {"Intercept": (frame.y.mean(), frame.y.sem(), len(frame) - 1)},
        lambda frame: {
            "Intercept": {"estimate": frame.y.mean(), "std_error": frame.y.sem(), "df": len(frame) - 1}
        },
    ],
)
def test_a_users_function_is_an_analysis(sets, function):
    theirs, ours = (
        imf.pool(imf.analyse(list(sets), each, where="z > 1")).table for each in (function, "y ~ 1")
    )
    np.testing.assert_allclose(theirs, ours, rtol=1e-9)


def test_a_function_that_returns_something_else_is_told_what_to_return(sets):
    with pytest.raises(AnalysisError, match=r"\(estimate, std_error, df\)"):
        imf.analyse(sets, lambda frame: 3.0)
    with pytest.raises(AnalysisError, match="needs the covariance"):
        imf.pool(imf.analyse(sets, lambda frame: {"a": (frame.x.mean(), 1), "b": (2, 1)})).test(["a", "b"])


def test_a_contrast_that_has_no_ratio_keeps_its_interval_in_a_table_of_its_own(sets):
    summary, _ = summary_of(
        sets, model="logistic", formula="event ~ x", contrasts={"at 1": {"Intercept": 1, "x": 1}}
    )
    ratios, others = AnalysisResult(**summary).estimate_tables("main")
    row = summary["terms"]["at 1"]
    assert ratios.columns[1].heading == "Odds ratio" and others.in_terminal
    assert others.columns[2].cells[-1] == (row["ci_low"], row["ci_high"])
