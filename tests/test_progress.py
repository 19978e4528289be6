import io
import time

import pytest

from imputeflow import progress


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    return now


def work(clock, count, seconds_each):
    for _ in progress.counted("Impute", range(count), count):
        clock[0] += seconds_each


def test_short_work_prints_nothing_and_long_work_logs_the_time_left(clock, capsys):
    work(clock, 10, 0.4)
    assert capsys.readouterr().err == ""
    work(clock, 40, 1.0)
    assert capsys.readouterr().err == "Impute: 5 of 40\nImpute: 35 of 40, 00:05 left\n"


def test_a_terminal_gets_one_line_that_is_wiped_at_the_end(clock, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr("sys.stderr", terminal)
    work(clock, 4, 60.0)
    *shown, wiped, end = terminal.getvalue().split("\r")
    assert shown[1:3] == ["Impute: 1 of 4", "Impute: 2 of 4, 02:00 left"] and wiped.isspace() and end == ""


def test_it_can_be_silenced_and_inner_work_adds_nothing(clock, capsys, monkeypatch):
    with progress.shown_by(lambda *_: None):
        work(clock, 40, 1.0)
    monkeypatch.setenv("IMPUTEFLOW_PROGRESS", "0")
    work(clock, 40, 1.0)
    assert capsys.readouterr().err == ""


def test_inner_work_counts_the_parts_of_a_step_of_its_own_name(clock):
    heard = []
    with progress.shown_by(lambda *said: heard.append(said)) as report:
        for step in ("Impute: main", "Pool"):
            report(step)
            work(clock, 1, 1.0)
    assert heard == [("Impute: main",), ("Impute: main", 0, 1), ("Impute: main", 1, 1), ("Pool",)]
