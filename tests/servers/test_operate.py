"""`up` and `schedule`, as the processes that a team would leave running."""

import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest
import yaml

import imputeflow as imf
from imputeflow.record.store.workspace import slug
from tests.flows.support import (
    PASSWORD,
    ROOT,
    alive,
    cli,
    copy_of_finished_study,
    listening,
    prefect_get,
    runs_of,
    spawn,
    table,
    tasks_of,
    wait_until,
    write_plan,
    write_table,
)
from tests.report.pages import chromium

ANY_PORTS = ("--prefect-port", 0, "--mlflow-port", 0, "--dashboard-port", 0)


def get(url, **options):
    return httpx.get(url, timeout=60, trust_env=False, auth=PASSWORD, **options)


def stop(process, number):
    family = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(number)
    _, errors = process.communicate(timeout=120)
    wait_until(lambda: not alive(family), 30)
    return errors


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    study = copy_of_finished_study(tmp_path_factory.mktemp("up") / "study")
    (study.home / "secret").write_text(PASSWORD[1])
    process = spawn("up", *ANY_PORTS, "--home", study.home)
    try:
        links = [process.stdout.readline().split()[1] for _ in range(3)]
        prefect, mlflow, dashboard = (f"http://127.0.0.1:{httpx.URL(link).port}" for link in links)
        notice = process.stdout.readline() + process.stdout.readline()
        yield SimpleNamespace(
            notice=notice,
            links=links,
            **vars(study),
            api=f"{prefect}/api",
            mlflow=mlflow,
            dashboard=dashboard,
            pid=process.pid,
        )
        errors = stop(process, signal.SIGTERM)
        assert process.returncode == 0 and "Traceback" not in errors
        assert not (study.home / "servers.json").exists()
    finally:
        process.kill()


def test_up_serves_three_pages_on_loopback_only(up):
    family = [psutil.Process(up.pid), *psutil.Process(up.pid).children(recursive=True)]
    assert {each.ip for each in listening(*family)} == {"127.0.0.1"} and len(listening(*family)) == 3
    assert "<html" in get(up.api.removesuffix("api"), follow_redirects=True).text.lower()
    assert get(f"{up.api}/block_types/slug/slack-webhook").status_code == 200
    report = get(f"{up.mlflow}/get-artifact", params={"path": "report.html", "run_uuid": up.run_id})
    assert report.content == (up.files / "report.html").read_bytes()
    assert f"{up.links[1]}/#/experiments/1/runs/{up.run_id}" in get(up.dashboard).text
    assert get(f"{up.dashboard}/reports/{up.run_id}.html").content == report.content
    assert get(f"{up.dashboard}/reports/{'0' * 32}.html").status_code == 404
    again = cli("up", *ANY_PORTS, "--home", up.home)
    assert again.status == 2 and up.dashboard in again.err


def test_the_printed_links_open_in_a_browser(up):
    printed = cli("run", up.plan, "--home", up.home).out.partition("MLflow:")[2].split()[0]
    with chromium() as browser:
        page = browser.new_page()
        for link, text in (
            (printed, "Open the report"),
            (up.links[0], "Deployments"),
            (up.links[2], "Studies"),
        ):
            page.goto(link)
            page.get_by_text(text).first.wait_for(timeout=60_000)
            assert PASSWORD[1] not in page.url


@pytest.mark.skipif(
    os.geteuid() != 0 or not shutil.which("curl"),
    reason="needs curl, and root to act as another account",
)
def test_another_account_gets_in_only_with_the_secret(up):
    def status(url, *options):
        command = ["curl", "-q", "-s", "--noproxy", "*", "-w", "%{http_code}", *options, url]
        return subprocess.run(command, user=23456, cwd="/", capture_output=True, text=True).stdout

    assert "Only a request with the secret" in up.notice and (up.home / "secret").stat().st_mode & 0o077 == 0
    password = f"imputeflow:{(up.home / 'secret').read_text()}"
    for url in (
        f"{up.api}/health",
        f"{up.mlflow}/get-artifact?path=report.html&run_uuid={up.run_id}",
        up.dashboard,
    ):
        assert status(url) == status(url, "-u", "imputeflow:wrong") == "401"
        assert status(url, "-u", password).endswith("200")


def test_a_run_uses_the_servers_that_are_up_and_every_task_is_completed_when_it_exits(up):
    process = spawn("run", up.plan, "--force", "--home", up.home)
    assert any(line == "Open the record\n" for line in process.stderr)
    assert not [child for child in psutil.Process(process.pid).children() if "prefect" in child.cmdline()]
    output, _ = process.communicate(timeout=240)
    tasks = tasks_of(imf.load_run(home=up.home).manifest["prefect_run_id"], up.api)
    assert process.returncode == 0 and up.links[1] in output
    assert len(tasks) == 14 and {task["state_type"] for task in tasks} == {"COMPLETED"}


def test_a_schedule_takes_a_new_cut_skips_an_unchanged_one_and_rejects_a_corrupt_one(up):
    plans, cuts = up.folder / "plans", up.folder / "cuts"
    cuts.mkdir()
    write_plan(plans, data={"path": "../cuts/*.csv"})
    write_table(table(), cuts / "week-1.csv", age=90)
    write_table(table(70), cuts / "week-2.csv", age=60)

    def flow_runs(*states):
        found = prefect_get("flow_runs", up.api, flow_runs={"state": {"name": {"any_": list(states)}}})
        return [run for run in found if run["deployment_id"]]

    before = len(runs_of(up.home))
    with (up.folder / "schedule.log").open("w") as log:
        process = spawn("schedule", plans, "--every", "3s", "--home", up.home, stderr=log)
    try:
        wait_until(lambda: flow_runs("Skipped"))
        write_table(table(80).assign(id=1), up.folder / "arriving", age=30).rename(cuts / "week-3.csv")
        wait_until(lambda: flow_runs("Failed"))
        stop(process, signal.SIGTERM)
    finally:
        process.kill()
    finished, rejected = runs_of(up.home)[before:]
    assert [(run["cut"], run["status"]) for run in (finished, rejected)] == [
        ("week-2.csv", "finished"),
        ("week-3.csv", "rejected"),
    ]
    assert any(finished["run_id"] in run["state"]["message"] for run in flow_runs("Skipped"))
    spans = sorted(
        (run["start_time"], run["end_time"]) for run in flow_runs("Completed", "Skipped", "Failed")
    )
    assert all(earlier[1] <= later[0] for earlier, later in zip(spans, spans[1:], strict=False))
    page = get(f"{up.dashboard}/studies/{slug('study')}.html").text
    assert all(
        text in page
        for text in ("week-2.csv", "so skipped", "week-3.csv", "expect_column_values_to_be_unique")
    )
    (deployment,) = prefect_get("deployments", up.api)
    assert deployment["name"] == "study" and deployment["paused"]
    assert cli("verify", "--home", up.home).status == 0


def test_the_deployed_flow_records_an_unreadable_cut_once(study):
    from imputeflow.errors import DataError
    from imputeflow.flows import run_plan
    from tests.flows.support import backdated, on_shared_prefect

    Path("cut.parquet").write_bytes(b"PAR1 and then nothing")
    backdated(Path("cut.parquet"))
    plan = str(write_plan(study.folder, data={"path": "cut.parquet"}))
    with on_shared_prefect():
        with pytest.raises(DataError):
            run_plan(plan)
        assert run_plan(plan, return_state=True).name == "Skipped"
    assert [run["status"] for run in runs_of(study.home)] == ["finished", "rejected"]


def test_prefect_finds_our_block_and_the_work_pool_deployment():
    import tomllib

    from prefect.flows import load_flow_from_entrypoint

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["entry-points"]["prefect.collections"] == {"imputeflow": "imputeflow.flows.blocks"}
    on_a_disk, without = yaml.safe_load((ROOT / "prefect.yaml").read_text())["deployments"]
    for deployment in (on_a_disk, without):
        flow = load_flow_from_entrypoint(deployment["entrypoint"])
        assert (ROOT / flow.validate_parameters(deployment["parameters"])["plan"]).is_file()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "either --cron"),
        (["--cron", "often"], "five fields"),
        (["--every", "fortnight"], "number and a unit"),
        (["--every", "1h", "--timezone", "Moon/Base"], "Europe/Oslo"),
    ],
)
def test_a_bad_schedule_is_refused_before_a_server_starts(tmp_path, options, message):
    done = cli("schedule", write_plan(tmp_path), *options, "--home", tmp_path / "home")
    assert done.status == 2 and message in done.err and not (tmp_path / "home").exists()


def test_a_port_that_is_taken_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = cli(
            "up", "--prefect-port", 0, "--mlflow-port", port, "--dashboard-port", 0, "--home", tmp_path / "h"
        )
    assert done.status == 2 and "--mlflow-port" in done.err
