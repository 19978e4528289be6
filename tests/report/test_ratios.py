"""Wherever a ratio is shown it is the ratio, or its logarithm is called so: 0.27 is no hazard ratio of 0.27."""

import math

import numpy as np
import pandas as pd
import pytest

import imputeflow as imf
from imputeflow.cli.audit import _print_shifts
from imputeflow.data.infer import describe_frame
from imputeflow.number_formats import ratio
from imputeflow.plan.schema import Plan
from imputeflow.record.audit.changes import compare_estimates
from imputeflow.report.dashboard.trends import primary_estimates
from imputeflow.study.sections.analyses import forest_plot
from tests.report.pages import study_of
from tests.report.test_pages import plot_texts
from tests.trial import trials
from tests.trial.test_follow_up import TERM, TIMES, TTE, impute


def results_of(frame, **sections):
    plan = Plan(data={"path": "t.csv"}, imputation={"m": 3, "seed": 1}, **sections)
    return study_of(describe_frame(frame), plan).results


def columns_of(result, title):
    table = next(each for each in result.to_tables() if each.title == title)
    return {column.heading: list(column.cells) for column in table.columns}


@pytest.fixture(scope="module")
def events():
    return results_of(
        TTE,
        trial=TIMES,
        analyses={"main": {"model": "hazard_ratio", "bootstrap": 200}},
        sensitivity={"multipliers": {"Drug": [1, 3]}, "assumptions": ["worst_case"]},
    )


@pytest.fixture(scope="module")
def risks():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"group": ["a", "b"] * 100, "x": rng.normal(size=200)})
    frame["ill"] = (rng.random(200) < np.where(frame.group == "a", 0.2, 0.6)).astype(int)
    frame.loc[:19, "x"] = np.nan
    analysis = {"model": "logistic", "formula": "ill ~ group + x", "margins": {"risk": {"by": "group"}}}
    return results_of(frame, analyses={"main": analysis}, primary={"terms": ["risk: b - a"]})


def test_a_sensitivity_table_leads_with_the_ratio(events):
    shown = columns_of(events.sensitivity, "Sensitivity")
    worst, unchanged, _ = shown["Hazard ratio"]
    assert worst > 1 and unchanged == pytest.approx(events.analyses.root["main"].terms[TERM].ratio)
    assert shown["Hazard ratio"] == pytest.approx(np.exp(shown["Coefficient"])) and "Estimate" not in shown


def test_a_geometric_mean_is_not_called_a_ratio():
    frame = trials.with_dropout(trials.whole_trial())
    outcome = trials.TRIAL["outcome"]
    sets = trials.impute(
        frame.assign(**{outcome: np.exp(frame[outcome] / 10)}), trials.TRIAL | {"scale": "log"}
    )
    fits = imf.analyse(sets, model="ancova")
    own = next(term.label for term in fits[0].described if term.role == "mean")
    page = fits.sensitivity(deltas={"active": [0]}, terms=[own])._repr_html_()
    assert ">Geometric mean<" in page and ratio(imf.pool(fits).table.ratio[own]) in page


def test_a_difference_has_no_ratio_in_a_sensitivity_table():
    fits = imf.analyse(impute(), model="log_rank")
    page = fits.sensitivity(multipliers={"Drug": [1]})._repr_html_()
    assert ">Estimate<" in page and "Coefficient" not in page


def test_the_pooled_result_beside_another_fit_is_on_its_scale(events):
    shown = columns_of(events.analyses, "Bootstrap, then imputation")
    assert shown["Pooled hazard ratio"] == pytest.approx(
        [math.exp(events.analyses.root["main"].terms[TERM].estimate)]
    )


def test_a_notebooks_fits_say_that_they_are_logarithms():
    page = imf.analyse(impute(), model="hazard_ratio")._repr_html_()
    assert "Each hazard ratio is given as its logarithm" in page


def test_a_diff_marks_the_logarithms_alone(risks, capsys):
    _print_shifts(list(compare_estimates(risks, risks)))
    printed = capsys.readouterr().out
    assert "group[T.b] (log scale)" in printed and "risk: b - a  " in printed


def test_the_dashboard_does_not_call_a_difference_of_risks_an_odds_ratio(risks):
    shown = primary_estimates(risks)[0]
    difference = risks.analyses.root["main"].terms["risk: b - a"].estimate
    assert (shown.term, shown.value, shown.ratio_name) == ("risk: b - a", difference, None)


def test_a_forest_plot_keeps_its_ratios_beside_a_difference(risks):
    texts = plot_texts(forest_plot("main", risks.analyses.root["main"]).image.markup)
    assert "Odds ratio (log scale), but the estimate for risk: b - a" in texts


def test_a_difference_in_responders_is_not_given_the_outcomes_name():
    analyses = {"main": {"model": "cmh", "responder": "y < 7"}}
    results = results_of(trials.with_dropout(trials.whole_trial()), trial=trials.TRIAL, analyses=analyses)
    assert results.primary[0].endpoint == "the proportion of responders on y, where response is y < 7"


def test_an_arms_own_rate_of_response_is_shown_without_a_test():
    analyses = {"main": {"model": "cmh", "responder": "y < 7"}}
    results = results_of(trials.with_dropout(trials.whole_trial()), trial=trials.TRIAL, analyses=analyses)
    assert [p is None for p in columns_of(results.analyses, "main")["p"]] == [False, True, True]


def test_event_times_are_censored_at_random_in_a_sensitivity_table_too():
    page = imf.analyse(impute(), model="hazard_ratio").sensitivity(assumptions=["mar"])._repr_html_()
    assert "Censoring at random" in page and "Missing at random" not in page
