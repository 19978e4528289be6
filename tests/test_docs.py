"""The quick checks of the manual: its Python runs, its plans and commands parse, and its links lead somewhere."""

import re
import shlex
import shutil
from contextlib import nullcontext

import pytest

from imputeflow.cli import _build_app
from imputeflow.plan.load import load_plan
from tests.flows.support import ROOT, on_shared_prefect
from tests.manual import PAGES, TUTORIALS, blocks


def plans(page):
    return [text for text in blocks(page, "yaml") if text.startswith(("name:", "data:"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.name not in TUTORIALS],
    ids=lambda page: page.name,
)
def test_the_python_examples_run(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    source = "\n".join(blocks(page, "python"))
    with on_shared_prefect() if "imputeflow.flows" in source else nullcontext():
        exec(compile(source, page.name, "exec"), {})
    assert bool(capsys.readouterr().out) == ("print(" in source)


@pytest.mark.parametrize("page", [page for page in PAGES if plans(page)], ids=lambda page: page.name)
def test_the_example_plans_are_valid(page, tmp_path):
    for text in plans(page):
        (tmp_path / "plan.yaml").write_text(text)
        assert load_plan(tmp_path / "plan.yaml").data.path


def test_every_command_in_the_manual_is_one_that_the_program_takes():
    lines = [line for page in PAGES for text in blocks(page, "sh") for line in text.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("imputeflow ")]
    app = _build_app()
    assert len(commands) > 40 and all(
        app.parse_args(each, exit_on_error=False)[0].__doc__ for each in commands
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []
