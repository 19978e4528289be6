"""Processes and open files on Windows. tests/flows and tests/servers do the same by signals, which it lacks."""

import re
import subprocess
import sys
import threading

import httpx
import psutil
import pytest

import imputeflow as imf
from imputeflow import system
from imputeflow.record.store.files import write_text
from imputeflow.record.store.ledger import Ledger
from imputeflow.record.store.outputs import text_writer, write_together
from imputeflow.record.store.workspace import Workspace
from tests.flows.fixtures import study  # noqa: F401
from tests.flows.support import HTTP, ROOT, alive, cli, fills_of, runs_of, spawn, wait_until, write_plan

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="`make test-windows` runs these")


def kill_outright(process):
    """As Task Manager would. Returns what it had started."""
    children = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    process.wait()
    return children


def test_a_killed_run_takes_its_server_and_workers_along_and_is_resumed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    slow = {"m": 40, "iterations": 300, "defaults": {"continuous": "normal"}}
    plan, staging = write_plan(tmp_path, imputation=slow), tmp_path / ".imputeflow" / "staging"
    process = spawn("run", plan, "--workers", 2, stdout=subprocess.DEVNULL)
    wait_until(lambda: len(list(staging.rglob("set-*.parquet"))) >= 3 or process.poll() is not None)
    assert process.poll() is None, process.stderr.read()
    children = kill_outright(process)
    assert len(children) >= 3
    wait_until(lambda: not alive(children), 60)
    with spawn("run", plan, "--workers", 2) as process:
        out, errors = process.communicate()
    assert process.returncode == 0 and "Resumed from" in out, errors
    assert [run["status"] for run in runs_of(None)] == ["interrupted", "finished"]
    assert cli("verify", "latest").status == 0 and cli("reproduce", "latest", "--workers", 1).status == 0


def test_up_serves_a_schedule_and_both_end_when_they_are_killed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan, started = write_plan(tmp_path, imputation={"defaults": {"continuous": "normal"}}), []
    try:
        ports = ("--prefect-port", 0, "--mlflow-port", 0, "--dashboard-port", 0)
        started.append(up := spawn("up", *ports, stderr=subprocess.DEVNULL))
        links = [up.stdout.readline().split()[1] for _ in range(3)]
        started.append(
            spawn("schedule", plan, "--every", "1d", stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        )
        wait_until(lambda: [run for run in runs_of(None) if run["status"] != "unfinished"], 400)
        assert [run["status"] for run in runs_of(None)] == ["finished"]
        for link in map(httpx.URL, links):
            address = f"http://127.0.0.1:{link.port}"
            assert HTTP.get(link, follow_redirects=True).status_code == 200
            assert HTTP.get(address).status_code == HTTP.get(address, auth=("a", "wrong")).status_code == 401
    finally:
        children = [child for process in reversed(started) for child in kill_outright(process)]
    wait_until(lambda: not alive(children), 90)


def test_two_threads_and_two_processes_give_the_bits_of_one(study):  # noqa: F811
    for method in ("matched_residual", "normal"):
        plan = write_plan(study.folder, imputation={"m": 4, "defaults": {"continuous": method}})
        assert fills_of(imf.run(plan, workers=2, force=True)) == fills_of(
            imf.run(plan, workers=1, force=True)
        )


def test_estimands_may_have_names_that_no_file_can(study):  # noqa: F811
    trial = {"outcome": ["cycle1", "cycle2"], "arm": "trt", "reference": "P"}
    names, analyses = ("aux", 'a: "b" * c?', "e" * 80), {"analyses": {"main": {"model": "ancova"}}}
    sections = {"trial": trial, "estimands": dict.fromkeys(names, analyses), "analyses": None}
    data = {"path": str(ROOT / "configs/data/zhang_pmdd.csv"), "id": "obs"}
    plan = write_plan(study.folder, data=data, imputation={"engine": "ante_dependence"}, **sections)
    imf.run(plan, out="out")
    assert len(list(study.folder.glob("out/sets/*/set-003.parquet"))) == len(names)
    assert cli("verify").status == 0


def test_a_file_is_replaced_once_its_reader_has_closed_it(tmp_path):
    write_text(path := tmp_path / "held.txt", "old\n")
    reader = path.open()
    with pytest.raises(PermissionError):
        write_text(path, "new\n")
    threading.Timer(0.3, reader.close).start()
    write_text(path, "new\n")
    assert path.read_bytes() == b"new\n" and list(tmp_path.iterdir()) == [path]


def test_a_cut_is_being_written_only_while_a_writer_has_it(tmp_path):
    with (path := tmp_path / "cut.csv").open("w"):
        assert system.is_open_for_writing(path)
    with path.open():
        assert not system.is_open_for_writing(path)


def test_a_workspace_too_deep_for_windows_is_refused_before_it_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr("imputeflow.record.store.workspace.longest_path", lambda: 259)
    done = cli("lock", write_plan(tmp_path), "--home", home := tmp_path / ("deep" * 30))
    assert done.status == 2 and "at most 129" in done.err and not home.exists()


def test_what_is_written_gets_an_access_list_without_other_accounts(tmp_path):
    (tmp_path / "notes.txt").write_text("Someone else's.")
    workspace = Workspace.at(tmp_path).create()
    Ledger(workspace).append("locked", "study")
    outputs = [tmp_path / "run.zip", tmp_path / "sets" / "set-001.parquet"]
    write_together(dict.fromkeys(outputs, text_writer("rows")))
    for path in (workspace.artifacts, workspace.folder("staging"), Ledger(workspace).path, *outputs):
        granted = re.findall(r"\(A;[^)]*;([^;)]+)\)", system._access_list_of(path))
        # Everyone, the machine's users, and all who have signed in.
        assert granted and not {"WD", "BU", "AU"} & set(granted), path
