import json
import os
import signal
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest

import imputeflow as imf
from tests.flows.support import (
    HTTP,
    ROOT,
    alive,
    cli,
    fills_of,
    listening,
    prefect_api,
    runs_of,
    spawn,
    wait_until,
    write_plan,
)

STEPS = [
    ("Ledger: started", 0),
    ("Read the table", 0),
    ("Validate the table", 0),
    ("Describe what is missing", 0),
    ("Impute", 2),
    ("Validate the sets", 1),
    ("Analyse: primary", 0),
    ("Diagnose the chains", 0),
    ("Record the sets", 1),
    ("Write the report", 0),
    ("Seal the record", 0),
    ("Ledger: finished", 0),
]


@pytest.fixture(scope="module")
def fork(tmp_path_factory):
    """Starts a command in a real process. Its `ending()` gives the exit status and the errors."""
    command, started = [sys.executable, "-m", "tests.flows.fork_server"], []
    with subprocess.Popen(command, cwd=ROOT, stdin=-1, stdout=-1, text=True) as server:

        def ask(request):
            print(json.dumps(request), file=server.stdin, flush=True)
            return int(server.stdout.readline())

        def start(*arguments, fault=None, embedded=False, cwd=ROOT, env=os.environ):
            (log := tmp_path_factory.mktemp("forked") / "errors").touch()
            environment = dict(env) | ({} if embedded else {"PREFECT_API_URL": prefect_api()})
            request = {"arguments": list(map(str, arguments)), "log": str(log), "fault": fault}
            started.append(
                process := psutil.Process(ask(request | {"cwd": str(cwd), "environment": environment}))
            )

            def ending(seconds=500):
                wait_until(lambda: not alive([process]), seconds)
                return ask(process.pid), log.read_text()

            return SimpleNamespace(process=process, log=log, ending=ending)

        yield start
        for process in alive(started):
            process.kill()


def assert_only_the_first_run_verifies(study):
    assert cli("verify", study.run_id).status == 0 and cli("verify").status == 0
    for run in runs_of(study.home)[1:]:
        assert cli("verify", run["run_id"]).status == 4


def assert_same_as_an_undisturbed_run(study, resumed):
    undisturbed = imf.run(
        write_plan(study.folder, imputation={"seed": resumed.results["seed"], "m": 4}), force=True
    )
    assert undisturbed.manifest["sets_resumed"] == 0 and fills_of(resumed) == fills_of(undisturbed)
    assert resumed.results | {"run_id": None} == undisturbed.results | {"run_id": None}


def test_sigkill_at_each_step_damages_nothing_and_the_next_run_resumes(study, mlflow, fork):
    arguments = ["run", write_plan(study.folder, imputation={"seed": None, "m": 4}), "--home", study.home]
    for step, done in STEPS:
        status, errors = fork(*arguments, fault=(step, done, "kill")).ending()
        assert status == -signal.SIGKILL, (step, errors)
        assert_only_the_first_run_verifies(study)
        if step == "Impute":
            first_sets = {path: path.stat().st_ino for path in study.home.glob("staging/*/*/set-*")}
            assert len(first_sets) == 2
    assert all(path.stat().st_ino == inode for path, inode in first_sets.items())
    resumed = imf.run(study.plan)
    assert resumed.manifest["sets_resumed"] == 4 and cli("verify").status == 0
    killed = runs_of(study.home)[1:-1]
    assert [run["status"] for run in killed] == ["interrupted"] * (len(STEPS) - 1)
    assert {mlflow.get_run(run["run_id"]).info.status for run in killed} == {"KILLED"}
    assert not list(study.home.glob("staging/*"))
    assert_same_as_an_undisturbed_run(study, resumed)


def test_a_failed_write_gives_a_plain_error_and_loses_no_set(study, fork):
    arguments = ["run", write_plan(study.folder, imputation={"seed": 8, "m": 4}), "--home", study.home]
    for step, done in [("Read the table", 0), ("Impute", 2), ("Record the sets", 1), ("Ledger: finished", 0)]:
        status, errors = fork(*arguments, fault=(step, done, "full disk")).ending()
        assert status == 1 and "Error: " in errors and "run again" in errors, (step, errors)
        assert "Traceback" not in errors and not list(study.home.rglob(".partial-*"))
        assert_only_the_first_run_verifies(study)
    resumed = imf.run(study.plan)
    assert resumed.manifest["sets_resumed"] == 4
    assert_same_as_an_undisturbed_run(study, resumed)


def test_runs_of_one_plan_never_overlap(study, fork):
    arguments = ["run", write_plan(study.folder, imputation={"seed": 8}), "--home", study.home]
    assert [each.ending()[0] for each in (fork(*arguments), fork(*arguments))] == [0, 0]
    assert [run["status"] for run in runs_of(study.home)] == ["finished", "finished"]


def test_four_runs_at_once_on_a_new_workspace_and_signals_leave_no_server_behind(tmp_path, fork):
    """Four embedded servers start together on a workspace that does not exist yet."""
    home = tmp_path / "home"
    plans = [write_plan(tmp_path, f"{name}.yaml", name=name) for name in "abcd"]
    # Settings for a team's servers, in the working folder and the environment, must not reach ours.
    team = f"PREFECT_SERVER_DATABASE_CONNECTION_URL=sqlite+aiosqlite:///{tmp_path}/team.db"
    (tmp_path / ".env").write_text(f"{team}\nPREFECT_API_AUTH_STRING=team:password\n")
    with socket.socket() as dead_proxy:
        dead_proxy.bind(("127.0.0.1", 0))
        environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        environment["HTTPS_PROXY"] = f"http://127.0.0.1:{dead_proxy.getsockname()[1]}"
        # Prefect reads its settings on import, so one of the four is not forked.
        setting = {"cwd": tmp_path, "env": environment}
        first = spawn("run", plans[0], "--home", home, **setting)
        others = [fork("run", plan, "--home", home, embedded=True, **setting) for plan in plans[1:]]
        _, said = first.communicate(timeout=500)
        for status, errors in [(first.returncode, said), *(each.ending() for each in others)]:
            assert status == 0 and "Traceback" not in errors, errors
    with closing(sqlite3.connect(home / "prefect" / "prefect.db")) as store:
        assert store.execute("SELECT DISTINCT state_type FROM task_run").fetchall() == [("COMPLETED",)]
    assert not (tmp_path / "team.db").exists()
    assert sorted((run["name"], run["status"]) for run in runs_of(home)) == [
        (name, "finished") for name in "abcd"
    ]
    assert cli("verify", "--home", home).status == 0

    endless = {"m": 50_000, "iterations": 100}
    # Compiled chains run in threads, which could not be left behind.
    in_processes = {signal.SIGKILL: {"defaults": {"continuous": "normal"}}}
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGKILL):
        is_killed, imputation = number == signal.SIGKILL, endless | in_processes.get(number, {})
        plan = write_plan(tmp_path, f"{number.name}.yaml", name=number.name, imputation=imputation)
        run = fork("run", plan, "--home", home, "--workers", 1 + is_killed, embedded=True)
        wait_until(lambda run=run: "Impute" in run.log.read_text().splitlines())
        children = wait_until(
            lambda run=run, least=2 * is_killed: len(found := run.process.children(True)) > least and found
        )
        assert any("imputeflow.servers.child" in child.cmdline() for child in children)
        (port,) = {each.port for each in listening(*children)}
        for route in ("health", "flow_runs/count"):
            assert HTTP.get(f"http://127.0.0.1:{port}/api/{route}").status_code == 401
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if number == signal.SIGINT else os.kill)(run.process.pid, number)
        status, errors = run.ending(120)
        assert status == (-number if is_killed else 128 + number), errors
        wait_until(lambda children=children: not alive(children), 30)
        assert "Traceback" not in run.log.read_text()
    endings = {run["name"]: run["status"] for run in runs_of(home)[4:]}
    assert endings == {"SIGTERM": "interrupted", "SIGINT": "interrupted", "SIGKILL": "unfinished"}
    assert cli("verify", "--home", home).status == 0
