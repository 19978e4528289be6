"""A team's servers: Prefect, and MLflow with proxied artifacts, each a process of its own on loopback."""

import base64
import os
import shutil
import socket
import threading
import time
from datetime import timedelta
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import imputeflow as imf
from imputeflow.flows.launch import launch
from imputeflow.plan.load import load_plan
from imputeflow.record.runs.job import Job
from imputeflow.record.store.rhythm import note_look
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.local_store import TrackingError
from imputeflow.record.tracking.studies import connected
from imputeflow.record.tracking.tracker import PARENT_TAG, Tracker
from tests.flows.services import TOKEN, TeamServer, needs_postgresql, postgresql
from tests.flows.support import (
    PREFECT_WORKSPACE,
    cli,
    on_shared_prefect,
    prefect_get,
    runs_of,
    table,
    tasks_of,
    write_plan,
    write_table,
)
from tests.report.pages import chromium

PASSWORD = "Sw0rdfish"


@pytest.fixture(autouse=True)
def token(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", TOKEN)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("team")
    with TeamServer(folder, f"sqlite:///{folder}/mlflow.db") as running:
        yield running


def assert_tracked_on(server, run):
    assert run.manifest["mlflow"]["address"] == server.address
    assert {task["state_type"] for task in tasks_of(run.manifest["prefect_run_id"])} == {"COMPLETED"}
    assert cli("verify", run.run_id).status == 0 and cli("reproduce", run.run_id).status == 0
    served = next(server.artifacts.rglob(f"{run.manifest['sets'][1]}/artifacts/set.parquet"))
    served.write_bytes(b"edited")
    assert "set.parquet of MLflow run" in cli("verify", run.run_id).err
    served.unlink()
    assert "missing on the server" in cli("verify", run.run_id).err


def test_a_run_on_the_teams_servers_verifies_and_reproduces(study, server, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", server.address)
    first, second = imf.run(study.plan), imf.run(study.plan, force=True)
    holders = {path.relative_to(server.artifacts).parts[:2] for path in server.artifacts.rglob("*.csv")}
    assert holders == {(run.summary["experiment_id"], run.run_id) for run in (first, second)}
    assert cli("verify").status == 0
    assert_tracked_on(server, first)
    client = Tracker(Workspace.at()).client
    client.log_text(second.run_id, "better", "better.html")
    client.create_run(
        second.manifest["mlflow"]["experiment_id"], tags={PARENT_TAG: second.manifest["sets"][0]}
    )
    problems = cli("verify", second.run_id).err
    assert "better.html was added" in problems and "added as a child" in problems
    client.delete_run(second.run_id)
    assert cli("verify", second.run_id).status == 4
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    assert "--offline" in cli("verify", "latest").err and cli("verify", "--offline").status == 0


@needs_postgresql
def test_the_same_with_mlflow_on_postgresql(study, tmp_path, monkeypatch):
    with postgresql() as store, TeamServer(tmp_path, store) as server:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", server.address)
        assert_tracked_on(server, imf.run(study.plan))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", store.replace("+psycopg2", ""))
        direct = imf.run(write_plan(study.folder, name="direct"))
        assert cli("verify", direct.run_id).status == 0


def test_a_tracking_server_that_goes_away_and_returns(study, server, monkeypatch):
    from imputeflow.tasks import step

    monkeypatch.setenv("MLFLOW_TRACKING_URI", server.address)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    plan, attempts = write_plan(study.folder, name="outage"), []

    def run(at_the_second_set):
        def progress(step, done=0, total=None):
            if (step, done) == ("Record the sets", 1):
                attempts.append(done)
                at_the_second_set()

        attempts.clear()
        return launch(Job(load_plan(plan), plan, Workspace.at(), progress=progress))

    # It stays away for longer than the retries last.
    monkeypatch.setattr(step, "_RETRY_DELAYS", [0.01] * 4)
    with pytest.raises(TrackingError, match="finished sets are kept"):
        run(server.stop)
    failed = runs_of(study.home)[-1]
    assert len(attempts) == 5 and failed["status"] == "failed"
    server.start()
    assert cli("verify", failed["run_id"]).status == 4

    # It is back for the third attempt.
    resumed = run(lambda: {1: server.stop, 3: server.start}.get(len(attempts), lambda: None)())
    assert len(attempts) == 3 and resumed.manifest["sets_resumed"] == 3
    assert cli("verify", "latest").status == 0 and cli("reproduce", "latest").status == 0
    tracker = Tracker(Workspace.at())
    assert tracker.find_run(failed["run_id"]).info.status == "FAILED"
    assert len(tracker.children(failed["experiment_id"], resumed.run_id)) == 3


def test_the_dashboard_of_a_server_covers_every_workers_study_and_one_damaged_ledger_hides_no_other(
    study, server, monkeypatch
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", server.address)
    plans = {name: write_plan(study.folder / name, name=name) for name in ("north", "south", "west")}
    first = imf.run(plans["north"], home="one")
    write_table(table(80), study.folder / "north/table.csv")
    second = imf.run(plans["north"], home="two")
    edited = imf.run(plans["south"], home="three")
    next(server.artifacts.rglob(f"{edited.run_id}/artifacts/report.html")).write_text("edited")
    note_look(connected(Workspace.at("two")), "north", [{"seconds": 1}])
    assert cli("lock", plans["west"], "--home", "four").status == 0
    held = connected(Workspace.at("four")).server
    held.add_line(held.open_ledger("west"), 2, b'{"name": "west"}')

    monkeypatch.setattr("imputeflow.record.store.rhythm._LEAST_GRACE", timedelta(0))
    time.sleep(2)
    assert cli("dashboard", "--out", "site", "--home", "empty").status == 0
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 800, "height": 900})
        page.goto(Path("site/index.html").absolute().as_uri())
        north, south = (page.locator(".study", has_text=name) for name in ("north", "south"))
        assert "Overdue" in north.inner_text() and "results verified" in north.inner_text()
        assert "does not verify" in south.inner_text() and "'west'" in page.inner_text(".verdict.failed")
        assert north.get_by_text("MLflow", exact=True).get_attribute("href").startswith(server.address)
        north.locator("h3 a").click()
        assert page.locator("#primary .trend").first.locator("circle").count() == 2
        page.get_by_text("What changed").click()
        assert page.url.endswith(f"{first.run_id[:16]}-{second.run_id[:16]}.html")
        assert "Subjects added\n20" in page.inner_text("#data")
    assert not list(Path("empty").rglob("set.parquet"))


def test_a_run_that_is_cancelled_in_prefect_stops_and_keeps_its_sets(study, mlflow, monkeypatch):
    from prefect import get_client
    from prefect.runtime import flow_run
    from prefect.states import Cancelling

    monkeypatch.setattr("imputeflow.flows.cancellation._SECONDS_BETWEEN_LOOKS", 0)
    plan, cancelled = write_plan(study.folder, imputation={"seed": 8}), []

    def progress(step, done=0, total=None):
        if (step, done) == ("Impute", 2):
            cancelled.append(flow_run.id)
            with get_client(sync_client=True) as client:
                client.set_flow_run_state(flow_run.id, Cancelling())

    with pytest.raises(imf.ImputeflowError, match="cancelled in Prefect"):
        launch(Job(load_plan(plan), plan, Workspace.at(), progress=progress))
    stopped = runs_of(study.home)[-1]
    assert (stopped["status"], mlflow.get_run(stopped["run_id"]).info.status) == ("interrupted", "KILLED")
    assert prefect_get("flow_runs", flow_runs={"id": {"any_": cancelled}})[0]["state_type"] == "CANCELLED"
    assert len(list(study.home.glob("staging/*/*/set-*"))) == 2


@pytest.fixture
def guarded(server):
    """The server behind a proxy that demands a password, as a team would run it."""
    expected = "Basic " + base64.b64encode(f"analyst:{PASSWORD}".encode()).decode()

    class Proxy(BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, content = 401, b"Unauthorized"
            if self.headers.get("Authorization") == expected:
                upstream = HTTPConnection("127.0.0.1", server.port)
                upstream.request(
                    self.command, self.path, body, dict(self.headers) | {"Authorization": f"Bearer {TOKEN}"}
                )
                answer = upstream.getresponse()
                status, content = answer.status, answer.read()
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = do_PUT = forward

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{proxy.server_port}"
        proxy.shutdown()


def test_credentials_from_a_block_or_an_address_reach_no_record_and_no_log(
    study, guarded, monkeypatch, caplog
):
    from imputeflow.flows import Tracking, run_plan

    write_plan(study.folder, name="guarded")
    shutil.rmtree(study.home)  # Another test has damaged the server's copy of its study.
    with on_shared_prefect():
        Tracking(uri=f"http://{guarded}", username="analyst", password=PASSWORD).save("team", overwrite=True)
        run_id = run_plan(str(study.plan), tracking="team")
    assert imf.load_run(run_id).manifest["mlflow"]["address"] == f"http://{guarded}"
    assert "MLFLOW_TRACKING_PASSWORD" not in os.environ

    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://analyst:{PASSWORD}@{guarded}")
    commands = [
        cli("run", study.plan, "--force"),
        cli("verify"),
        cli("dashboard", "--out", study.home / "site"),
    ]
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://stranger:{PASSWORD}@{guarded}")
    commands.append(cli("run", study.plan, "--force"))
    assert [done.status for done in commands] == [0, 0, 0, 1] and "401" in commands[-1].err
    assert PASSWORD not in str(commands) + caplog.text
    files = [*study.home.rglob("*"), *PREFECT_WORKSPACE.home.rglob("*")]
    assert [path for path in files if path.is_file() and PASSWORD.encode() in path.read_bytes()] == []


@pytest.mark.parametrize(
    ("variable", "message"),
    [("PREFECT_API_URL", "does not answer"), ("MLFLOW_TRACKING_URI", "Check the server")],
)
def test_a_server_that_does_not_answer_is_a_plain_error(study, monkeypatch, variable, message):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setenv(variable, f"http://127.0.0.1:{silent.getsockname()[1]}/api")
        done = cli("run", study.plan, "--force")
    assert done.status == 1 and message in done.err and len(runs_of(study.home)) == 1
