"""Follows a page of the manual word for word: saves its files, and runs its plans, commands and code."""

import contextlib
import io
import re
import shlex
import shutil
from pathlib import Path

from imputeflow.system import current_user
from tests.flows.support import ROOT, backdated, cli, on_shared_prefect, runs_of

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = ("first-analysis.md", "adam.md", "surveys.md", "cohorts.md", "recurring.md", "own-flow.md")
# A page starts in the repository's folder, unless it says otherwise.
_STARTS_IN = dict.fromkeys(("adam.md", "recurring.md"), "configs/data/adam")
_NEEDED = (
    "configs",
    "expectations",
    "simulations/r",
    "imputeflow/qualification/reference",
)
# tests/test_extend.py installs the `toml` block. `make test-windows` runs the demo and the tests of the `bat` blocks.
_RUN_ELSEWHERE = ("toml", "bat")
# These build an environment or start the tests. `make test-install` runs `make demo`, and installs with pip.
_NOT_FROM_A_TEST = ("make ", "pip install ", ".ci/run")
_PART = re.compile(r"^(## )|(?:as\s+`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def commands(text):
    lines = text.replace("\\\n", "").splitlines()
    return [line for line in lines if not line.startswith(_NOT_FROM_A_TEST)]


class ThisProcess:
    """A reader that is quick, because it shares the tests' Prefect server. It knows the tutorials' commands."""

    def __init__(self):
        self._names = {}

    def command(self, line):
        program, *arguments = shlex.split(line, comments=True)
        if program == "mkdir":
            Path(*arguments).mkdir()
        elif program == "cp":
            for source in Path().glob(arguments[0]):
                # As old as it can be while it stays the newest, so that no run waits for its writer.
                backdated(shutil.copy(source, arguments[1]), 3)
        else:
            assert program == "imputeflow"
            done = cli(*arguments)
            return done.status, done.out, done.err
        return 0, "", ""

    def code(self, language, text):
        assert language == "python"
        with on_shared_prefect(), contextlib.redirect_stdout(io.StringIO()) as out:
            exec(compile(text, "the page", "exec"), self._names)
        return out.getvalue()

    def next_section(self):
        pass


def _printed_by(line, reader):
    if "FIRST_RUN" in line:
        first = next(run for run in runs_of(None) if not run["name"].endswith("(blinded)"))
        line = line.replace("FIRST_RUN", first["run_id"])
    status, out, errors = reader.command(line)
    assert status == int([*re.findall(r"# exits with (\d)", line), 0][0]), f"{line}\n{out}\n{errors}"
    return out + errors * bool(status)


def _shape(line):
    """Without ids, times, the user, and the decimals that another processor may change."""
    line = re.sub(rf"\b{re.escape(current_user())}$", "analyst", line.rstrip())
    return " ".join(re.sub(r"\b[0-9a-f]{8,}\b|[\d-]+T[\d:]+Z|-?\d+\.\d+(e-\d+)?|\d+%|─+", "#", line).split())


def follow(page, reader):
    """In the working folder. Each line of output that the page shows must be printed. Returns their number."""
    for folder in [start] if (start := _STARTS_IN.get(page.name)) else _NEEDED:
        shutil.copytree(ROOT / folder, "." if start else folder, dirs_exist_ok=True)
    printed, compared = "", 0
    for heading, file, language, text in _PART.findall(page.read_text("utf-8")):
        if heading:
            reader.next_section()
        elif file:
            Path(file).write_text(text, encoding="utf-8")
        elif language == "yaml":
            Path("plan.yaml").write_text(text, encoding="utf-8")
            printed = _printed_by("imputeflow run plan.yaml", reader)
        elif language == "sh":
            printed = "".join(_printed_by(line, reader) for line in commands(text))
        elif language == "text":
            shown, lines = (
                [line for line in text.splitlines() if line not in ("...", "")],
                printed.splitlines(),
            )
            assert [line for line in shown if _shape(line) not in map(_shape, lines)] == [], printed
            compared += len(shown)
        elif language not in _RUN_ELSEWHERE:
            printed = reader.code(language, text)
    return compared
