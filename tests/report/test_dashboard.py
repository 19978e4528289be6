from pathlib import Path

import pytest

import imputeflow as imf
from benchmarks.dashboard import made_up_workspace
from imputeflow.data.infer import describe_frame
from imputeflow.number_formats import number
from imputeflow.plan.schema import Plan
from imputeflow.record.audit.overview import write_dashboard
from imputeflow.report.dashboard import PlanState, RunState, render_dashboard
from imputeflow.study.results import Results
from tests.flows.fixtures import study  # noqa: F401
from tests.flows.support import cli, table, write_plan, write_table
from tests.report.pages import chromium, study_of
from tests.trial.trials import LAST, TRIAL, whole_trial, with_dropout

PLAN = "<img src=x onerror=alert(1)> & co"
COLUMN = '<b>"dose"</b>'


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def site(study):  # noqa: F811
    """A plan with two accepted cuts, one of them skipped since, and a rejected one; and a damaged plan."""
    sections = {
        "data": {"columns": {COLUMN: {"max": 50}}},
        "analyses": {"primary": {"formula": f"y ~ `{COLUMN}`"}},
    }
    plan = write_plan(study.folder, name=PLAN, **sections)
    for rows, top in ((60, 1.23456), (80, 1.23456), (80, 1.23456), (90, 987.654)):
        frame = table(rows).rename(columns={"x": COLUMN}).replace({"north": "Zebulon"})
        frame.loc[2, COLUMN] = top
        write_table(frame, Path("table.csv"))
        assert cli("run", plan).status == (3 if top > 50 else 0)
    (study.files / "plan.json").write_text("{}")
    assert cli("dashboard", "--out", "site", "--mlflow-url", "https://mlflow.example").status == 0
    return study.folder / "site" / "index.html"


def test_the_page_shows_every_cut_keeps_markup_as_text_and_loads_nothing(site, browser):
    page, requests = browser.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(site.as_uri())
    assert requests == [site.as_uri()] and page.locator("img, b, script").count() == 0
    marked, damaged = page.locator("#overview tbody tr").all_text_contents()
    assert all(text in marked for text in (PLAN, COLUMN, "rejected", "80 rows", "verified"))
    assert "does not verify" in damaged
    section = page.locator("section.plan").first
    assert [chart.locator("circle").count() for chart in section.locator(".chart").all()] == [2, 2, 2]
    assert all(
        text in section.locator(".rejection").text_content() for text in (COLUMN, "to_be_between", "row 3")
    )
    assert "so skipped" in section.text_content()
    assert not any(value in site.read_text() for value in ("Zebulon", "1.23456", "987.654"))
    accepted = imf.load_run(
        page.locator("#overview a", has_text="MLflow").first.get_attribute("href").partition("?")[0][-32:]
    )
    (estimate,) = [
        t["estimate"] for n, t in accepted.results["analyses"]["primary"]["terms"].items() if "dose" in n
    ]
    assert float(page.locator("#overview .key").first.text_content()) == pytest.approx(estimate, rel=5e-3)
    page.locator("#overview a", has_text="Report").first.click()
    page.wait_for_url("**/reports/*.html", wait_until="load")
    assert accepted.run_id in page.content()


def test_a_long_history_is_folded_and_fits_a_phone(tmp_path, browser):
    site = write_dashboard(made_up_workspace(tmp_path / "home", plans=1, cuts=45), tmp_path / "site", None)
    page = browser.new_page(viewport={"width": 400, "height": 800})
    page.goto(site.as_uri())
    section = page.locator("section.plan").last
    assert "the last 40 of 45" in section.text_content() and section.locator(".runs tbody tr").count() == 45
    assert section.locator("details .runs tbody tr").count() == 39
    assert page.evaluate("document.documentElement.scrollWidth") <= 400


def test_a_trial_leads_with_its_last_visit():
    sections = {
        "imputation": {"engine": "ante_dependence", "m": 2, "seed": 1},
        "analyses": {"a": {"model": "ancova"}},
    }
    plan = Plan(data={"path": "t.csv"}, trial=TRIAL, **sections)
    stored = study_of(describe_frame(with_dropout(whole_trial())), plan).results.to_json()
    run = RunState(
        "id",
        "finished",
        "2026-01-01T00:00",
        "t.csv",
        None,
        [],
        "hash",
        False,
        None,
        Results(**stored),
        None,
        None,
    )
    overview, _, charts = render_dashboard([PlanState("t", "t", [run], [])], run.time, [], None).partition(
        'class="charts"'
    )
    assert f">{number(stored['analyses']['a']['terms'][LAST]['estimate'])}<" in overview
    assert LAST in overview and "Week 2" not in overview and charts.index(LAST) < charts.index("Week 2")
