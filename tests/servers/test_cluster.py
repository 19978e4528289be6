import os
import signal
import socket
from itertools import product

import httpx
import psutil
import pytest

import imputeflow as imf
from imputeflow.analysis.fits import Analysis
from imputeflow.flows.launch import launch
from imputeflow.plan.load import load_plan
from imputeflow.record.runs.job import Job
from imputeflow.record.store.workspace import Workspace
from tests.flows.support import cli, fills_of, listening, tasks_of, write_plan

distributed = pytest.importorskip("distributed")


def test_a_local_cluster_gives_the_same_sets_and_is_closed_to_whoever_lacks_its_certificate(study):
    first, me, opened = imf.load_run(), psutil.Process(), set()
    before = listening(me, *me.children(recursive=True))

    def progress(step, done=0, total=None):
        if (step, done) == ("Impute", 1):
            opened.update(listening(me, *me.children(recursive=True)) - before)
            for address, scheme in product(opened, ("http", "https")):
                with pytest.raises(httpx.TransportError):
                    httpx.get(f"{scheme}://127.0.0.1:{address.port}/health", verify=False, trust_env=False)
            for address in opened:
                with pytest.raises(OSError):
                    distributed.Client(f"tcp://127.0.0.1:{address.port}", timeout=0.2)

    options = {"force": True, "runner": "dask", "workers": 2, "progress": progress}
    on_dask = launch(Job(load_plan(study.plan), study.plan, Workspace.at(), **options))
    assert fills_of(on_dask) == fills_of(first) and on_dask.results["analyses"] == first.results["analyses"]
    # The scheduler's port, and two for each worker.
    assert [each.ip for each in opened] == ["127.0.0.1"] * 5


def test_a_scheduler_gives_the_same_sets_when_a_worker_is_killed(study):
    plan, killed = (
        write_plan(
            study.folder,
            imputation={"m": 12, "seed": 8, "iterations": 150, "defaults": {"continuous": "normal"}},
        ),
        [],
    )
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        # The process's default client belongs to a cluster that the run does not name.
        distributed.LocalCluster(n_workers=0, **options) as other,
        distributed.Client(other),
    ):

        def progress(step, done=0, total=None):
            if (step, done) == ("Impute", 2):
                # The table is in a plugin on each worker, and a task carries nothing but numbers.
                plugins = client.run(
                    lambda dask_worker: [n for n in dask_worker.plugins if "imputeflow" in n]
                )
                assert [len(names) for names in plugins.values()] == [1, 1]
                assert not [name for name in other.scheduler.worker_plugins if "imputeflow" in name]
                busy = next(worker for worker, keys in client.processing().items() if keys)
                killed.append(client.run(os.getpid, workers=[busy])[busy])
                os.kill(killed[0], signal.SIGKILL)

        job = Job(load_plan(plan), plan, Workspace.at(), runner=cluster.scheduler_address, progress=progress)
        on_dask = launch(job)
        assert killed and not [name for name in cluster.scheduler.worker_plugins if "imputeflow" in name]
    assert {task["state_type"] for task in tasks_of(on_dask.manifest["prefect_run_id"])} == {"COMPLETED"}
    assert cli("reproduce", "latest").status == 0


def test_a_scheduler_that_does_not_answer_is_a_plain_error(study, monkeypatch):
    monkeypatch.setattr("imputeflow.servers.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        done = cli("run", study.plan, "--force", "--runner", f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    assert done.status == 1 and "No Dask scheduler answers" in done.err


def test_workers_fit_the_analyses_to_the_same_bits(study, monkeypatch):
    analyses = {
        "primary": {"formula": "y ~ x * site + ns(w, df=3)", "where": "w > -2"},
        "odds": {"model": "logistic", "formula": "I(y > 1) ~ x + site", "margins": {"risk": {"by": "site"}}},
        "median": {"model": "quantile", "formula": "y ~ x + w"},
    }
    plan = write_plan(study.folder, imputation={"m": 6}, analyses=analyses)
    here, fitted_here, fit_each = imf.run(plan), [], Analysis.fit_each
    monkeypatch.setattr(Analysis, "fit_each", lambda *given: fitted_here.append(1) or fit_each(*given))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        there = imf.run(plan, force=True, runner=cluster.scheduler_address)
    assert there.results["analyses"] == here.results["analyses"] and not fitted_here
