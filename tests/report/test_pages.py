import base64
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from imputeflow import number_formats as numbers
from imputeflow.comparison.result import Comparison
from imputeflow.data.infer import describe_frame
from imputeflow.data.read import load_dataset
from imputeflow.plan.load import load_plan
from imputeflow.plan.schema import Plan
from imputeflow.report.comparison import render_comparison
from imputeflow.report.run_report import render_report
from imputeflow.study.results import Verdict
from tests.comparison.test_comparison import scores_of
from tests.comparison.test_comparison import study_of as comparison_of
from tests.report.pages import chromium, opened, study_of

MARKUP = '<img src=x onerror="alert(1)"> $a_{$'


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def pbc():
    plan = load_plan(Path(__file__).parents[2] / "configs/pbc.yaml")
    plan = plan.model_copy(update={"imputation": plan.imputation.model_copy(update={"m": 5})})
    study = study_of(load_dataset(plan.data), plan)
    return study.results.to_json(), render_report(study, {"Run": "abc123"})


def plot_texts(html):
    return " ".join(base64.b64decode(found).decode() for found in re.findall(r'base64,([^"]+)"', html))


def test_the_verdict_and_the_result_come_first(browser, pbc):
    results, html = pbc
    page = opened(browser, html)
    sections = page.locator("section[id], .unfolded").evaluate_all("all => all.map(each => each.id)")
    assert sections == ["verdict", "results", "methods", "missing", "diagnostics", "events", "record"]
    assert page.locator("#results table").bounding_box()["y"] < 700
    row = page.locator("#results tr", has_text="edema").locator("td").all_inner_texts()
    analysis = results["analyses"]["primary"]
    assert row[0] == f"{np.exp(analysis['terms']['edema']['estimate']):.3f}"
    assert row[-2] == f"{analysis['complete_case']['terms']['edema']['ratio']:.3f}"
    assert page.locator("img").count() == 5 and "R-hat" in plot_texts(html)
    for words in ("Outflux", "Calibrated p", "Compatibility class", "Nelson-Aalen", "(seed 1)", "abc123"):
        assert words in page.inner_text("main")


def test_the_residual_check_says_on_which_scale_it_was_made(pbc):
    results, html = pbc
    # Cholesterol is imputed on the log scale, where its own skewness is 1.2.
    assert results["diagnostics"]["residual_checks"]["chol"]["skewness"] > 2
    assert "not on a log scale that the default method uses" in html and "sweeps" not in html.lower()


def test_it_fits_a_phone_and_names_no_folder(browser, pbc):
    opened(browser, pbc[1], width=400)
    assert "path: pbc.csv" in pbc[1] and "configs" not in pbc[1]


def test_labels_reach_the_page_and_markup_stays_text(browser, tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(80, 2)), columns=["y", "x"]).assign(
        arm=[1, 2] * 40, ok=[0, 0, 1, 1] * 20
    )
    table = table.mask(rng.random((80, 4)) < [0, 0.2, 0, 0.2])
    labels = {
        "column_labels": {"x": MARKUP},
        "variable_value_labels": {"arm": {1: "Placebo", 2: "<b>药</b>"}},
    }
    pyreadstat.write_sav(table, tmp_path / "t.sav", **labels)
    plan = Plan.model_validate(
        {
            "name": MARKUP,
            "data": {"path": str(tmp_path / "t.sav")},
            "imputation": {"m": 3, "seed": 1, "by": "arm"},
            "analyses": {MARKUP: {"formula": "y ~ x + C(arm)"}, "b": {"formula": "y ~ x * arm"}},
            "nonresponse": {"event": "ok == 1", "arm": "arm", "reference": 1},
        }
    )
    study = study_of(load_dataset(plan.data), plan)
    verdict = Verdict(status="check", findings=[{"column": MARKUP, "problem": MARKUP, "remedy": "Do this."}])
    study.results = study.results.model_copy(update={"verdict": verdict})
    page = opened(browser, render_report(study, {MARKUP: MARKUP}))
    assert page.inner_text("h1") == MARKUP and page.locator("img[src=x], b").count() == 0
    assert "Do this." in page.inner_text("#verdict.check")
    assert MARKUP in page.inner_text("#results td, #results tbody") and "<b>药</b>" in page.inner_text(
        "#results"
    )
    assert f"{MARKUP} × arm: <b>药</b> against Placebo" in page.inner_text("#results")
    assert "Placebo" in page.inner_text("#missing")
    assert page.locator("#non-response-that-depends-on-the-outcome table").count() == 2


@pytest.mark.parametrize("gaps", [0, 3])
def test_a_plain_or_odd_table_still_has_a_report(gaps):
    table = pd.DataFrame({0: np.arange(30.0) ** 2, "day": pd.date_range("2024", periods=30), "same": 1e12})
    table.iloc[:gaps, 1:] = None
    plan = Plan.model_validate({"data": {"path": "t.csv"}, "imputation": {"m": 2, "seed": 1}})
    html = render_report(study_of(describe_frame(table), plan), {})
    assert "nothing was pooled" in html and ("No value was imputed" in html) == (not gaps)


def test_a_long_trial_is_reported_by_subject(browser, reference_file):
    wide = pd.read_csv(reference_file("zhang_pmdd.csv")).dropna(subset=["baseline", "cycle1"])
    long = wide.melt(["obs", "trt", "baseline"], ["cycle1", "cycle2", "cycle3"], "visit", "score").dropna()
    trial = {"subject": "obs", "visit": "visit", "outcome": "score", "arm": "trt", "reference": "P"}
    keys = {
        "imputation": {"m": 2, "seed": 1, "engine": "ante_dependence"},
        "analyses": {"a": {"model": "ancova"}},
    }
    plan, dataset = Plan.model_validate({"data": {"path": "t"}, "trial": trial, **keys}), describe_frame(long)
    page = opened(browser, render_report(study_of(dataset, plan), {}))
    assert "Subjects\n67" in page.inner_text("header") and page.locator("#results table").count() == 2
    gaps = wide["cycle3"].isna().sum()
    assert f"score@cycle3\tcontinuous\tante_dependence\t{gaps}" in page.inner_text("#missing")


def test_a_report_reads_only_the_first_sets():
    table = pd.DataFrame({"x": [1.0, 2, 4, 8, None], "y": [1, 3, 2, 5, 4]})
    plan = Plan.model_validate({"data": {"path": "t.csv"}, "imputation": {"m": 10, "seed": 1}})
    study = study_of(describe_frame(table), plan)
    study.use_sets(replace(study.sets, draws=[*study.sets.draws, *[None] * 990]))
    assert "first 10 sets" in render_report(study, {})


def test_the_comparison_shows_each_method_in_its_rank(browser):
    results = scores_of(comparison_of(methods=["hot_deck", "complete_case"], mechanism="mcar", repeats=20))
    about = {"name": MARKUP, "run_id": "a", "time": "t", "table_sha256": "0", "versions": {}}
    page = opened(
        browser, render_comparison(Comparison(**results | about, plan={"analyses": {"primary": {}}}))
    )
    rows = page.locator("#scores > div tbody tr").all_inner_texts()
    assert [row.split()[0] for row in rows] == ["complete_case", "hot_deck", "before"] and "biased" in rows[1]
    assert page.locator("#scores > div").evaluate("box => box.scrollWidth <= box.clientWidth")


def test_numbers_do_not_mislead():
    assert [numbers.p_value(p) for p in (0.04996, 0.0504, 2e-9, 0.0, None)] == [
        "0.04996",
        "0.050",
        "2.0e−9",
        "<1e−300",
        "–",
    ]
    assert [numbers.ratio(r) for r in (1.00042, 0.9996, 2.5)] == ["1.00042", "0.99960", "2.50"]
    assert [numbers.number(x) for x in (-0.012345, 12345.6, 3e-9)] == ["−0.0123", "12,346", "3.00e−09"]
