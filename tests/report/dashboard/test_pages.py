"""The written site, in real browsers."""

import json
import os
import re
import shutil
import subprocess
import unicodedata
from pathlib import Path
from types import SimpleNamespace
from unittest import mock
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest

import imputeflow as imf
from benchmarks.dashboard import made_up_workspace
from imputeflow.record.store.workspace import Workspace, slug
from imputeflow.record.tracking.tracker import Tracker
from tests.flows.support import cli, cli_json, prefect_api, prefect_get, write_plan
from tests.report.dashboard.workspaces import CELLS, COLUMN, LONG, LONG_CUT, MARKUP, with_every_ending
from tests.report.firefox import firefox
from tests.report.pages import chromium

HIGH, LOW = "High Dose - Placebo @ 12", "Low Dose - Placebo @ 12"
PUBLISHED = "https://board.example/site"
FITS = "document.documentElement.scrollWidth <= window.innerWidth"
# The lines that the tallest name of a cut takes, if it is a short name.
LINES_OF_A_NAME = """Math.max(0, ...[...document.querySelectorAll('.cuts tbody th a')]
    .filter(link => link.textContent.length < 12).map(link => link.getClientRects().length))"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("every")
    settings = {"IMPUTEFLOW_HOME": str(folder / "home"), "IMPUTEFLOW_DASHBOARD_URL": PUBLISHED}
    with mock.patch.dict(os.environ, settings, PREFECT_API_URL=prefect_api()):
        runs = with_every_ending(folder)
        assert (
            cli("dashboard", "--out", folder / "site", "--mlflow-url", "https://mlflow.example").status == 0
        )
    root = folder / "site"
    return SimpleNamespace(
        **vars(runs), home=folder / "home", root=root, trial=root / f"studies/{slug('trial')}.html"
    )


@pytest.fixture
def visit(browser):
    page = browser.new_page(viewport={"width": 800, "height": 900})

    def open_file(path, fragment=""):
        page.goto(path.as_uri() + fragment)
        return page

    yield open_file
    page.close()


def reasons_by_study(page, section):
    return {
        study.locator("h3 a").text_content(): " | ".join(study.locator(".reasons > *").all_inner_texts())
        for study in page.locator(f"#{section} .study").all()
    }


def changes_page(site, before, after):
    return site.root / f"changes/{before[:16]}-{after[:16]}.html"


def test_the_overview_puts_first_what_needs_attention_and_says_why(site, visit):
    page = visit(site.root / "index.html")
    reasons = reasons_by_study(page, "attention")
    assert set(reasons_by_study(page, "in-order")) == {"awaited", "clean"}
    assert list(reasons) == [MARKUP, LONG, "damaged", "killed", "trial", "overdue"]
    for name, words in {
        MARKUP: ("Rejected", COLUMN, "to_be_between", "row 3", "Finding"),
        LONG: ("Failed", "There is no file"),
        "damaged": ("does not verify",),
        "killed": ("Interrupted", "week9.csv"),
        "trial": ("Objection", "rejected, do not use", "The rows changed", "The population changed"),
        "overdue": ("2020-07-06 04:00 UTC",),  # Monday at six, in Oslo's summer.
    }.items():
        assert all(word in reasons[name] for word in words), reasons[name]
    (green,) = page.locator(".study:has(.badge.green)").all_inner_texts()
    assert "Follows the lock · signed “approved” by Study lead · verified" in green


def test_a_runs_standing_heads_its_report_and_a_deviation_is_a_finding(site, visit):
    standing = (
        visit(site.root / f"runs/{site.deviating}.html").locator("header + style + #standing").inner_text()
    )
    for words in (
        "Deviates from",
        "SYMSLP",
        "Objection: “rejected, do not use”",
        "verified",
        "by the sponsor",
    ):
        assert words in standing
    sealed = visit(site.root / f"reports/{site.deviating}.html")
    assert "The population changed" in sealed.locator("#standing").inner_text()
    assert "deviates from its locked plan" in sealed.locator(".verdict").inner_text()
    codes = {
        run_id: [each["code"] for each in imf.load_run(run_id, home=site.home).results["verdict"]["findings"]]
        for run_id in (site.first, site.deviating)
    }
    assert "deviation_from_lock" in set(codes[site.deviating]) - set(codes[site.first])
    assert cli_json("reproduce", site.deviating, "--home", site.home)["identical"]
    damaged = visit(site.root / f"runs/{site.damaged}.html")
    assert "report.html was changed" in damaged.inner_text("body") and not damaged.locator("table").count()


def test_a_study_leads_with_each_contrast_and_breaks_its_line_where_the_outcome_changed(site, visit):
    page = visit(site.trial)
    trends = page.locator("#primary .trend")
    assert [text.partition(" primary")[0] for text in trends.locator("h3").all_text_contents()] == [HIGH, LOW]
    lines = trends.first.locator("svg g").all()
    assert [line.locator("circle").count() for line in lines] == [2, 1]
    assert "“Symptom Total Score, change from baseline (CHG)”, and is “Sleep" in trends.first.inner_text()
    table = page.locator("#primary table").first
    assert table.locator("tbody th").all_inner_texts() == ["week4.xpt", LONG_CUT, "week1.xpt"]
    runs = [imf.load_run(each, home=site.home) for each in (site.deviating, site.second, site.first)]
    shown = [float(text.replace("−", "-")) for text in table.locator(".key").all_inner_texts()]
    assert shown == pytest.approx([run.results["primary"][0]["estimate"] for run in runs], rel=5e-3)

    first = runs[-1].table.frame
    placebo = first[first.TRT01P == "Placebo"]
    share = 1 - placebo.CHG.count() / (3 * runs[-1].results["trial"]["arms"]["Placebo"]["subjects"])
    assert page.locator("#missing thead th").nth(3).inner_text() == "Placebo"
    assert page.locator("#missing tbody tr").last.locator("td").nth(2).inner_text() == f"{share:.1%}"


def test_a_rejected_run_shows_the_gate_that_stopped_it(site, visit):
    stopped = visit(site.trial).locator(f"#run-{site.stopped}").inner_text()
    assert "The gate lost_subjects stopped it. 30 subject(s)" in stopped and "changed_values" not in stopped


def test_what_changed_agrees_with_diff(site, visit):
    found = cli_json("diff", site.first, site.second, "--home", site.home)
    page = visit(changes_page(site, site.first, site.second))
    counts = dict(text.split("\n") for text in page.locator("#data .facts div").all_inner_texts())
    for label, key in {"Subjects added": "subjects_added", "Values changed": "cells_changed"}.items():
        assert int(counts[label]) == found["data"][key] > 0
    (shift,) = [row for row in found["estimates"] if row["term"] == HIGH]
    cells = page.locator("#estimates tbody tr").first.locator("td").all_inner_texts()
    assert float(cells[2].replace("−", "-")) == pytest.approx(shift["shift"], rel=5e-3)
    assert cells[-1].startswith("Beyond" if shift["beyond_mc_error"] else "Within")
    page = visit(changes_page(site, site.second, site.deviating))
    assert "was a table of 2 rows" in page.inner_text("#plan")
    assert "Another quantity" in page.inner_text("#estimates")


def test_every_page_fits_loads_nothing_holds_no_cell_and_links_to_what_exists(site, browser):
    page, requests = browser.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    for path in site.root.rglob("*.html"):
        requests.clear()
        page.goto(path.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert page.locator("script, b, img:not([src^='data:'])").count() == 0
        page.evaluate("document.querySelectorAll('details').forEach(each => { each.open = true })")
        assert not re.search(r"#\d+ (@|-)", page.inner_text("body")), path
        for width in (800, 1280):
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate(FITS) and page.evaluate(LINES_OF_A_NAME) <= 1, (path, width)
        assert not any(cell in page.inner_text("body") for cell in CELLS), path
        for link in map(urlsplit, page.evaluate("[...document.links].map(link => link.href)")):
            if link.scheme == "file":
                target = Path(url2pathname(link.path)).read_text()
                assert not link.fragment or f'id="{link.fragment}"' in target, (path, link)


def test_links_lead_both_ways(site, visit):
    run = imf.load_run(site.second, home=site.home)
    flow_run, own_page = run.manifest["prefect_run_id"], f"{PUBLISHED}/runs/{run.run_id}.html"
    links = visit(site.root / f"runs/{run.run_id}.html").locator("#standing a")
    found = dict(links.evaluate_all("links => links.map(link => [link.textContent, link.href])"))
    assert found["MLflow"].startswith(f"https://mlflow.example/#/experiments/1/runs/{run.run_id}")
    assert found["Prefect"] == f"{prefect_api().removesuffix('/api')}/runs/flow-run/{flow_run}"
    assert found["Study"] == f"{site.trial.as_uri()}#run-{run.run_id}"
    assert all(link in run.report.read_text() for link in (own_page, found["Prefect"]))
    note = Tracker(Workspace.at(site.home)).client.get_run(run.run_id).data.tags["mlflow.note.content"]
    assert own_page in note and found["Prefect"] in note
    artifacts = prefect_get("artifacts", artifacts={"flow_run_id": {"any_": [flow_run]}})
    assert any(own_page in str(each["data"]) for each in artifacts)


def test_a_link_to_a_folded_section_opens_it(site, visit):
    for path, section in ((site.trial, "others"), (site.root / f"runs/{site.first}.html", "diagnostics")):
        page = visit(path)
        assert not page.locator(f"#{section}").is_visible()
        page.click(f"nav a[href='#{section}']")
        page.locator(f"#{section}").wait_for(state="visible", timeout=5000)


def text_of(pdf):
    """What lies on the paper, without its line breaks and ligatures."""
    printed = subprocess.run(["pdftotext", "-", "-"], input=pdf, capture_output=True, check=True).stdout
    return "".join(unicodedata.normalize("NFKC", printed.decode()).split())


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext")
def test_pages_print_whole_in_chromium_and_firefox(site, visit):
    # Each text is in a folded section, or at the right or lower end of its page.
    wanted = {
        site.root / "index.html": ("do not use", "Ledger head"),
        site.trial: ("High Dose - Placebo @ 4", "Changes", "the first interim"),
        changes_page(site, site.first, site.second): ("Low Dose - Placebo @ 4", "times that error"),
        site.root / f"runs/{site.first}.html": ("Signatures", site.first),
    }
    with firefox() as other:
        for path, texts in wanted.items():
            other.open(path.as_uri(), 800)
            assert other.evaluate(FITS)
            for printed in map(text_of, (other.pdf(), visit(path).pdf())):
                assert [text for text in texts if text.replace(" ", "") not in printed] == [], path
        other.open(f"{site.trial.as_uri()}#others", 1280)
        assert other.evaluate("document.querySelector('#others').checkVisibility()")


def test_mlflows_view_has_the_estimates_first_under_headings_that_differ(site):
    client = Tracker(Workspace.at(site.home)).client
    run = client.get_run(site.first)
    view = json.loads(client.get_experiment(run.info.experiment_id).tags["mlflow.sharedViewState.cuts"])
    keys = [column.removeprefix("metrics.").strip("`") for column in view["selectedColumns"]]
    assert run.info.run_name == "week1.xpt" and len({key[:10] for key in keys}) == len(keys) == 6
    estimate = imf.load_run(site.first, home=site.home).results["primary"][0]["estimate"]
    assert run.data.metrics[min(keys)] == estimate  # MLflow sorts the columns by name.


def test_an_empty_workspace(tmp_path, visit):
    home = Workspace(tmp_path / "home").create().home
    assert cli("dashboard", "--out", tmp_path / "site", "--home", home).status == 0
    assert "No plan has run here yet" in visit(tmp_path / "site/index.html").inner_text("main")


def test_several_workspaces_with_a_copy_a_namesake_and_a_broken_ledger(tmp_path, visit):
    for name, cuts in (("oslo", 2), ("lima", 1), ("edited", 1)):
        made_up_workspace(tmp_path / name, studies=1, cuts=cuts)
    # Ledgers that were written within one second would be copies.
    cli("lock", write_plan(tmp_path, name="study 01"), "--home", tmp_path / "lima", "--reason", "its own")
    ledger = tmp_path / "edited/ledger.jsonl"
    ledger.write_text(ledger.read_text().replace("week-1", "week-9"))
    homes = [word for name in ("oslo", "lima", "edited") for word in ("--home", tmp_path / name)]
    assert cli("dashboard", "--out", tmp_path / "site", *homes).status == 0
    page = visit(tmp_path / "site/index.html")
    assert "A ledger of edited does not verify" in page.inner_text("main")
    assert page.locator(".study").count() == 3
    namesakes = page.locator(".study h3", has_text="study 01").all_text_contents()
    assert sorted(re.search(r"in (\w+)", text)[1] for text in namesakes) == ["lima", "oslo"]


def test_a_long_history_is_folded_and_fits_a_phone(tmp_path, visit):
    made_up_workspace(tmp_path / "home", studies=1, cuts=45)
    assert cli("dashboard", "--out", tmp_path / "site", "--home", tmp_path / "home").status == 0
    page = visit(tmp_path / f"site/studies/{slug('study 01')}.html")
    page.set_viewport_size({"width": 400, "height": 800})
    assert "the last 40 of 45" in page.inner_text("#primary") and page.evaluate(FITS)
    assert (page.locator(".run").count(), page.locator(".run:visible").count()) == (45, 8)
    assert page.locator("#primary .trend").first.locator("polyline").count() == 1
