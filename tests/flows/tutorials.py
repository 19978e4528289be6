"""Follows a tutorial word for word: saves its plans, and runs its commands and its Python."""

import contextlib
import io
import re
import shlex
import shutil
from pathlib import Path

from tests.flows.support import ROOT, backdated, cli, on_shared_prefect, runs_of

_CHECKOUT, _CUTS = ("configs", "expectations"), ("configs/data/adam/cut1", "configs/data/adam/cut2")
# What each expects in its folder.
TUTORIALS = {
    "first-analysis.md": _CHECKOUT,
    "adam.md": _CUTS,
    "surveys.md": _CHECKOUT,
    "recurring.md": _CUTS,
    "own-flow.md": _CHECKOUT,
}
_BLOCK = re.compile(r"(?:as\s+`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def _command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "mkdir":
        Path(*arguments).mkdir()
    elif program == "cp":
        for source in Path().glob(arguments[0]):
            # As old as it can be while it stays the newest, so that no run waits for its writer.
            backdated(shutil.copy(source, arguments[1]), 3)
    else:
        assert program == "imputeflow"
        done = cli(*(runs_of(None)[0]["run_id"] if each == "FIRST_RUN" else each for each in arguments))
        assert done.status == int([*re.findall(r"# exits with (\d)", line), 0][0]), done.err
        return done.out + done.err * bool(done.status)
    return ""


def follow(name):
    """In the working folder. Yields each output that the page shows, and what was really printed before it."""
    for folder in TUTORIALS[name]:
        shutil.copytree(ROOT / folder, Path(folder).name)
    printed, names = "", {}
    for file, language, text in _BLOCK.findall((ROOT / "docs" / name).read_text(encoding="utf-8")):
        if file:
            Path(file).write_text(text, encoding="utf-8")
        elif language == "sh":
            printed = "".join(map(_command, text.splitlines()))
        elif language == "python":
            with on_shared_prefect(), contextlib.redirect_stdout(io.StringIO()) as out:
                exec(compile(text, name, "exec"), names)
            printed = out.getvalue()
        elif language == "text":
            yield text, printed
