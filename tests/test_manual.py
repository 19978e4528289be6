"""`make test-manual`: every page's examples, in a real shell and with the servers that the page starts."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import matplotlib
import psutil
import pytest

from tests.flows.support import alive, listening, wait_until
from tests.manual import PAGES, blocks, commands, follow

pytestmark = pytest.mark.manual


class Terminal:
    """A reader's shell. Variables and servers last until the next section."""

    def __init__(self, folder):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        own = {"HOME": str(folder), "PATH": path, "MPLCONFIGDIR": matplotlib.get_cachedir()}
        own["PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS"] = "300"  # Another page runs at the same time.
        self._initial = {name: value for name, value in os.environ.items() if name != "PREFECT_HOME"} | own
        self._environment, self._folder = self._initial, folder
        self._servers, self._python = [], ""
        self.ran, self.skipped = 0, []

    def _run(self, *command):
        self.ran += 1
        return subprocess.run(command, env=self._environment, capture_output=True, text=True, timeout=1800)

    def command(self, line):
        if line.endswith("# until Ctrl-C"):
            return self._serve(line)
        if line.startswith("Rscript") and not self._has_r([]):
            return 0, "", ""
        done = self._run("bash", "-c", f"trap 'env -0 >\"$HOME/environment\"' EXIT\n{line}")
        variables = (self._folder / "environment").read_text().split("\0")[:-1]
        self._environment = dict(each.split("=", 1) for each in variables)
        return done.returncode, done.stdout, done.stderr

    def _serve(self, line):
        """Until it listens and has gone quiet, as a reader would wait."""
        log = self._folder / f"server-{len(self._servers)}.log"
        with log.open("w") as file:
            options = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file, "start_new_session": True}
            self._servers.append(
                server := psutil.Popen(["bash", "-c", line], env=self._environment, **options)
            )

        def is_ready():
            assert server.poll() is None, log.read_text()
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [server, *server.children(recursive=True)]
                before = sum(each.cpu_times().user for each in family)
                time.sleep(2)
                return sum(each.cpu_times().user for each in family) - before < 0.2 and listening(*family)

        assert {address.ip for address in wait_until(is_ready)} == {"127.0.0.1"}, line
        return 0, "", ""

    def _has_r(self, packages):
        script = "".join(f"library({name});" for name in packages) + "0"
        if not (found := shutil.which("Rscript") and self._run("Rscript", "-e", script).returncode == 0):
            self.skipped += packages or ["R"]
        return found

    def code(self, language, text):
        if language == "python":  # A page's later examples use the names of its earlier ones.
            self._python += text
            done = self._run(sys.executable, "-P", "-c", self._python)
        else:
            assert language == "r"
            if not self._has_r(re.findall(r"library\((\w+)\)", text)):
                return ""
            Path("example.R").write_text(text)
            done = self._run("Rscript", "example.R")
        assert done.returncode == 0, done.stderr
        return done.stdout

    def next_section(self):
        while self._servers:
            if (server := self._servers.pop()).poll() is None:
                family = [server, *server.children(recursive=True)]
                os.killpg(server.pid, signal.SIGINT)
                wait_until(lambda family=family: not alive(family), 90)
        self._environment = self._initial


def has_examples(page):
    return any(map(commands, blocks(page, "sh"))) or blocks(page, "(?:python|yaml|r)")


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
def test_a_page_can_be_followed_word_for_word(page, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    terminal = Terminal(tmp_path)
    try:
        follow(page, terminal)
    finally:
        terminal.next_section()
    assert terminal.ran
    if terminal.skipped:
        pytest.skip(f"The other examples ran, but {', '.join(terminal.skipped)} is not installed")
