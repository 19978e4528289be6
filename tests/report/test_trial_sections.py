import re

from imputeflow.data.infer import describe_frame
from imputeflow.number_formats import number
from imputeflow.plan.schema import Plan
from imputeflow.report.run_report import render_report
from tests.analysis.tables import study, with_gaps
from tests.report.pages import study_of
from tests.trial.trials import TRIAL, whole_trial, with_dropout


def render(table, engine="srmi", **sections):
    """The results, and what the report has between the pooled results and the missing data."""
    imputation = {"engine": engine, "m": 3, "seed": 1}
    plan = Plan.model_validate({"data": {"path": "unused.csv"}, "imputation": imputation} | sections)
    done = study_of(describe_frame(table), plan)
    sections = re.findall(r'<section.*? id="(\w+)"(.*?)</section>', render_report(done, {}), re.DOTALL)
    of_every_run = ("verdict", "primary", "results", "methods", "missing", "diagnostics", "events", "record")
    return done.results.to_json(), "".join(html for name, html in sections if name not in of_every_run)


def test_a_trial_gets_its_four_plots_and_users_text_stays_text():
    table = with_dropout(whole_trial(60, arms=("placebo", "<b>x</b>")))
    trial = {
        "estimand": {"population": "<script>adults</script>"},
        "intercurrent_events": [
            {"id": "s001", "visit": "Week 10", "use_data": False, "event": "<i>rescue</i>"}
        ],
    }
    results, html = render(
        table,
        "ante_dependence",
        trial=TRIAL | trial,
        analyses={"primary": {"model": "ancova", "conditional_mean": True}, "check": {"model": "mmrm"}},
        sensitivity={"deltas": {"<b>x</b>": [0, 10, 20]}, "assumptions": ["jump_to_reference"]},
    )
    assert [alt.split()[0] for alt in re.findall('<img alt="([^"]*)', html)] == [
        "Forest",
        "Tipping-point",
        "Dropout",
        "Mean",
    ]
    assert not re.search("<script>|<b>|<i>", html)
    for text in (
        "&lt;script&gt;adults",
        "&lt;i&gt;rescue",
        "Set aside",
        "Conditional means",
        "Direct likelihood",
    ):
        assert text in html
    assert number(results["sensitivity"]["tipping_points"][0]["delta"]) in html


def test_other_analyses_show_only_what_they_have():
    table = with_gaps(study()[["y", "g", "event"]], "y")
    assert render(table, analyses={"a": {"model": "logistic", "formula": "event ~ y"}})[1] == ""
    analysis = {
        "formula": "y ~ g",
        "tests": {"groups": {"terms": "g"}},
        "reweight": {"column": "y", "slopes": 0.01},
    }
    results, html = render(table, analyses={"a": analysis})
    found = results["analyses"]["a"]
    for value in (
        found["tests"]["groups"]["statistic"],
        found["r_squared"]["estimate"],
        found["reweighted"][0]["effective_m"],
    ):
        assert number(value) in html
