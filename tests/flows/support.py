"""A small study, and the real servers that the flow's tests share. A Prefect start costs seconds."""

import atexit
import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import certifi
import httpx
import numpy as np
import pandas as pd
import psutil
import yaml

from imputeflow.cli import main
from imputeflow.record.store.ledger import Ledger, runs_in
from imputeflow.record.store.shared import merged, shared_ledgers
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking import local_store
from imputeflow.record.tracking.tracker import switch_off_telemetry
from imputeflow.servers.processes import PrefectServer

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "imputeflow"]
SCRATCH = Path(tempfile.mkdtemp(prefix="imputeflow-tests-"))
atexit.register(shutil.rmtree, SCRATCH, ignore_errors=True)

# No test may reach the servers, the workspace or the key of whoever runs it.
for variable in [name for name in os.environ if name.startswith(("PREFECT_", "MLFLOW_", "IMPUTEFLOW_"))]:
    if variable != "IMPUTEFLOW_REFERENCE_DATA":
        del os.environ[variable]
os.environ["PREFECT_HOME"] = str(SCRATCH / "prefect-client")
PREFECT_WORKSPACE = Workspace(SCRATCH / "prefect-server").create()
PASSWORD = ("imputeflow", PREFECT_WORKSPACE.secret())
os.environ["PREFECT_API_AUTH_STRING"] = ":".join(PASSWORD)
switch_off_telemetry()
# No server here speaks TLS, yet each of Prefect's many clients would spend 0.1 s on reading every authority.
(SCRATCH / "one.pem").write_text("".join(certifi.contents().partition("-----END CERTIFICATE-----")[:2]))
os.environ["PREFECT_API_SSL_CERT_FILE"] = str(SCRATCH / "one.pem")
HTTP = httpx.Client(timeout=60, trust_env=False, limits=httpx.Limits(max_keepalive_connections=0))


@cache
def _empty_mlflow_store(migrate=local_store.migrate):
    migrate(SCRATCH / "empty-mlflow.db")
    return SCRATCH / "empty-mlflow.db"


def migrate_from_template(database, migrate=local_store.migrate):
    """MLflow's migrations take seconds, so the tests of one process build an empty store once."""
    if database.exists() and database.stat().st_size:
        migrate(database)
    else:
        shutil.copyfile(_empty_mlflow_store(), database)


local_store.migrate = migrate_from_template


def table(rows=60, seed=0):
    """Later rows leave the earlier ones as they were, like the cuts of a study."""
    z = np.random.default_rng(seed).normal(size=(rows, 6))
    frame = pd.DataFrame({"id": np.arange(1, rows + 1), "x": z[:, 0].round(3)})
    frame["site"] = np.where(z[:, 1] > 0, "north", "south")
    frame["w"] = (z[:, 0] + z[:, 2]).round(3)
    frame["y"] = (1 + z[:, 0] + z[:, 3]).round(3)
    frame.loc[z[:, 4] > 0.7, "y"] = np.nan
    frame.loc[z[:, 5] > 1, "w"] = np.nan
    frame.loc[z[:, 5] < -1.5, "site"] = None
    return frame


def backdated(path, seconds=60):
    """A file that was written just now is watched for a while before it is read."""
    os.utime(path, (time.time() - seconds,) * 2)
    return path


def write_table(frame, path, age=60):
    frame.to_csv(path, index=False)
    return backdated(path, age)


def write_plan(folder, file="plan.yaml", **sections):
    """The study's plan, with its table unless one is there. A section given here updates the usual one."""
    folder.mkdir(parents=True, exist_ok=True)
    plan = {
        "name": "study",
        "data": {"path": "table.csv", "id": "id"},
        "imputation": {"m": 3, "seed": 7, "iterations": 4},
        "analyses": {"primary": {"model": "linear", "formula": "y ~ x + w"}},
    }
    for key, section in sections.items():
        plan[key] = plan.get(key, {}) | section if isinstance(section, dict) else section
    plan = {key: section for key, section in plan.items() if section is not None}
    if plan["data"]["path"] == "table.csv" and not (folder / "table.csv").exists():
        write_table(table(), folder / "table.csv")
    (folder / file).write_text(yaml.safe_dump(plan, sort_keys=False))
    return folder / file


def cli(*arguments):
    """A command, in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), mock.patch.dict(os.environ):
        status = main([str(argument) for argument in arguments])
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def cli_json(*arguments, status=0):
    done = cli(*arguments, "--json")
    assert done.status == status, done.err
    return json.loads(done.out)


def spawn(*arguments, **options):
    """A command, as a process of its own."""
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.Popen(
        command, text=True, **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    )


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.25)
    return found


def alive(processes):
    def is_alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if is_alive(process)]


def listening(*processes):
    """The addresses on which these processes listen."""
    return {
        each.laddr for p in processes for each in p.net_connections() if each.status == psutil.CONN_LISTEN
    }


def runs_of(home):
    workspace = Workspace.at(home)
    return runs_in(merged([Ledger(workspace), *shared_ledgers(workspace)]))


def fills_of(run):
    return [{name: values.tobytes() for name, values in draw.fills.items()} for draw in run.sets.draws]


@cache
def prefect_api():
    """One real Prefect server for all tests of this process."""
    server = PrefectServer(PREFECT_WORKSPACE)
    atexit.register(server.stop)
    server.wait()
    return f"{server.address}/api"


def on_shared_prefect():
    from prefect.settings import PREFECT_API_URL, temporary_settings

    return temporary_settings({PREFECT_API_URL: prefect_api()})


def prefect_get(route, api=None, **body):
    answer = HTTP.post(f"{api or prefect_api()}/{route}/filter", json=body, auth=PASSWORD)
    return answer.raise_for_status().json()


def tasks_of(flow_run_id, api=None):
    return prefect_get("task_runs", api, flow_runs={"id": {"any_": [flow_run_id]}})


@cache
def _finished_study():
    import imputeflow as imf

    folder = SCRATCH / "finished"
    with mock.patch.dict(os.environ, PREFECT_API_URL=prefect_api()):
        return folder, imf.run(write_plan(folder), home=folder / "home", reason="the first cut").run_id


def copy_of_finished_study(folder):
    """A folder with the study's plan, its table, and a workspace that holds one finished run."""
    original, run_id = _finished_study()
    shutil.copytree(original, folder)
    home = folder / "home"
    files = home / "artifacts" / run_id / "artifacts"
    return SimpleNamespace(folder=folder, home=home, plan=folder / "plan.yaml", run_id=run_id, files=files)
