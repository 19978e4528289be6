"""A run's results and report without the flow, and a real browser to look at pages in."""

import shutil
from contextlib import contextmanager

import pytest

from imputeflow.imputation.imputer import prepare
from imputeflow.study.steps import Study


def study_of(dataset, plan):
    study, imputer = Study(plan), prepare(dataset, plan.imputation, plan.analyses, plan.endpoint)
    study.use_table(dataset)
    study.use_sets(imputer.sets(imputer.draw(range(plan.imputation.m))))
    study.run()
    study.gather()
    study.conclude()
    return study


@contextmanager
def chromium():
    program = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or pytest.skip("Chromium is not installed")
    )
    flags = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=flags)
        yield browser
        browser.close()


def opened(browser, html, width=1100):
    """The page with its sections unfolded, once it is known to load and run nothing, show every plot and fit."""
    page, trouble = browser.new_page(viewport={"width": width, "height": 900}), []
    page.route("**/*", lambda route: (trouble.append(route.request.url), route.abort()))
    page.on("console", lambda message: trouble.append(message.text))
    page.set_content(html)
    assert trouble == [] and page.locator("script").count() == 0
    page.evaluate("document.querySelectorAll('section > details').forEach(each => { each.open = true })")
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0 && image.alt)")
    assert page.evaluate("document.documentElement.scrollWidth <= window.innerWidth")
    return page
