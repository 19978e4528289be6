"""A recurring run that does not finish is tried again, recorded, announced once and shown."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import pytest

import imputeflow as imf
from imputeflow.flows import run_plan
from imputeflow.record.store.ledger import Ledger
from imputeflow.record.store.standing import serving
from imputeflow.record.store.workspace import Workspace
from imputeflow.tasks import step
from tests.flows.support import cli, on_shared_prefect, runs_of, table, write_plan, write_table


def statuses(study):
    return [run["status"] for run in runs_of(study.home)]


def overview():
    cli("dashboard", "--out", "site")
    return Path("site/index.html").read_text().partition('id="overview"')[2].partition("</main>")[0]


def test_an_outage_is_retried_and_told_once_and_its_end_is_shown(study, notifications, monkeypatch):
    from imputeflow.flows import deployed

    plan, attempts = str(write_plan(study.folder, notify=notifications.section)), []
    monkeypatch.setattr(step, "_RETRY_DELAYS", [0.01] * 4)

    class Counted(deployed.Job):
        def open(self, frame):
            attempts.append(1)
            return super().open(frame)

    with on_shared_prefect():
        run_plan(plan)
        monkeypatch.setattr(deployed, "Job", Counted)
        for outage in (1, 2):
            attempts.clear()
            away = Path("table.csv").rename("away.csv")
            assert all(run_plan(plan, return_state=True).is_failed() for _ in range(2))
            assert len(attempts) == 5 + 1 and "failed" in overview()
            assert len(notifications.received) == statuses(study).count("failed") == outage
            away.rename("table.csv")
            assert run_plan(plan, return_state=True).name == "Skipped" and "failed" not in overview()
        Path(plan).write_text("data: [")
        assert run_plan(plan, return_state=True).is_failed()
    assert "There is no file" in notifications.received[0] and "plan.yaml" in notifications.received[2]
    assert runs_of(study.home)[-1]["name"] == "study" and cli("verify").status == 0


def test_a_notification_that_could_not_be_sent_goes_at_the_next_tick(study, notifications):
    plan = str(write_plan(study.folder, notify=notifications.section))
    write_table(table().drop(columns="w"), Path("table.csv"))
    with on_shared_prefect():
        for notifications.is_down in (True, True, False, False):
            run_plan(plan, return_state=True)
    assert len(notifications.received) == 1 and "rejected" in notifications.received[0]


def test_a_bad_cut_of_a_plan_that_has_run_is_recorded_and_a_slip_in_the_plan_is_not(study, notifications):
    slip = write_plan(study.folder, notify=notifications.section, analyses={"primary": {"formula": "y ~ z"}})
    assert cli("run", slip).status == 2 and statuses(study) == ["finished"]
    plan = write_plan(study.folder, notify=notifications.section)
    write_table(table().drop(columns="w"), Path("table.csv"))
    done = cli("run", plan)
    assert done.status == 2 and "no column 'w'" in done.err and "Recorded as the rejected run" in done.err
    Path("table.csv").unlink()
    with pytest.raises(imf.ImputeflowError, match="There is no file"):
        imf.run(plan)
    assert statuses(study) == ["finished", "rejected", "failed"]
    assert "'w'" in notifications.received[0] and "failed" in notifications.received[1]


@pytest.mark.parametrize("had_begun", [True, False])
def test_a_killed_run_is_reported_frees_its_slot_and_is_tried_once_more(study, notifications, had_begun):
    from prefect import get_client
    from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
    from prefect.client.schemas.filters import DeploymentFilter
    from prefect.states import Running

    from imputeflow.flows.alarms import Alarm
    from imputeflow.flows.schedule import deploy, parse_schedule
    from imputeflow.flows.supervisor import Supervisor
    from imputeflow.plan.load import load_plan

    name, workspace = f"killed {had_begun}", Workspace.at()
    plan = write_plan(study.folder, name=name, notify=notifications.section)
    with on_shared_prefect(), get_client(sync_client=True) as client:
        Alarm.remembering(workspace, plan, load_plan(plan))
        deploy({name: plan}, parse_schedule("0 0 1 1 *", None, "UTC"), workspace, {}, own=False)
        deployment = client.read_deployment_by_name(f"imputeflow/{name}")
        killed = client.create_flow_run_from_deployment(deployment.id)
        client.set_flow_run_state(killed.id, Running(), force=True)
        limit = deployment.global_concurrency_limit.name
        client.update_global_concurrency_limit(limit, GlobalConcurrencyLimitUpdate(active_slots=1))
        if had_begun:
            Ledger(workspace).append("started", name, run_id="ab12", fingerprint="f", cut="table.csv")
        for _ in ("a restart", "another"):
            Supervisor(workspace, plan, deployment.id).look(client)
        assert client.read_deployment(deployment.id).global_concurrency_limit.active_slots == 0
        flow_runs = client.read_flow_runs(deployment_filter=DeploymentFilter(id={"any_": [deployment.id]}))
    assert sorted(run.state.type.value for run in flow_runs) == ["CRASHED", "SCHEDULED"]
    assert statuses(study) == ["finished", "interrupted" if had_begun else "failed"]
    assert len(notifications.received) == 1


def test_the_dashboard_shows_a_schedule_that_has_ended(study):
    with serving(Workspace.at(), "study"):
        assert "schedule" not in overview()
    assert "schedule stopped" in overview()
    with suppress(OSError), serving(Workspace.at(), "study"):
        raise OSError
    assert "schedule died" in overview()


def test_a_second_workspace_in_one_process_gets_its_own_tasks(study, monkeypatch, tmp_path):
    from imputeflow.servers.session import stop_embedded_server

    imf.run(study.plan, force=True)
    monkeypatch.delenv("PREFECT_API_URL")
    imf.run(study.plan, home=tmp_path / "second")
    stop_embedded_server()
    with closing(sqlite3.connect(tmp_path / "second/prefect/prefect.db")) as store:
        assert store.execute("SELECT DISTINCT state_type FROM task_run").fetchall() == [("COMPLETED",)]
