"""Serves a Prefect deployment for each plan."""

import asyncio
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from imputeflow.errors import UsageError
from imputeflow.flows.alarms import Alarm
from imputeflow.flows.launch import checked_plan
from imputeflow.plan.load import load_plan
from imputeflow.record.store.rhythm import note_look, rhythm_of
from imputeflow.record.store.standing import serving
from imputeflow.record.store.workspace import Workspace
from imputeflow.servers.access import Door
from imputeflow.servers.processes import PrefectServer
from imputeflow.servers.session import connected, running_server

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_SECONDS_BETWEEN_LOOKS = 5
_LOG = logging.getLogger(__name__)


def find_plans(path: Path) -> dict[str, Path]:
    """The plan, or each plan in the folder, by name. Their data need not have arrived."""
    files = sorted(each for each in path.iterdir() if _is_plan_file(each)) if path.is_dir() else [path]
    if not files:
        raise UsageError(f"The folder {path} holds no plan (.yaml).")
    plans: dict[str, Path] = {}
    for file in files:
        plan, _ = checked_plan(file)
        if (other := plans.setdefault(str(plan.name), file.absolute())) != file.absolute():
            raise UsageError(f"{other.name} and {file.name} have the same name. Give each plan its own.")
    return plans


def _is_plan_file(path: Path) -> bool:
    return (
        path.suffix.lower() in (".yaml", ".yml")
        and path.name != "prefect.yaml"
        and not path.name.startswith(".")
    )


def parse_schedule(cron: str | None, every: str | None, timezone: str) -> Any:
    from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule

    if (cron is None) == (every is None):
        raise UsageError('Give either --cron, such as "0 6 * * 1", or --every, such as 15m.')
    try:
        if cron is not None:
            return CronSchedule(cron=cron, timezone=timezone)
        found = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*([smhdw]?)", every or "")
        if not found or (seconds := float(found[1]) * _UNITS[found[2]]) < 1:
            raise UsageError("--every takes a number and a unit, from 1s: 30s, 15m, 6h, 1d or 1w.")
        return IntervalSchedule(interval=timedelta(seconds=seconds), timezone=timezone)
    except (ValueError, OverflowError):
        raise UsageError(
            'The schedule cannot be read. --cron takes five fields, such as "0 6 * * 1", '
            "and --timezone a name such as Europe/Oslo."
        ) from None


@contextmanager
def _scheduler(workspace: Workspace) -> Iterator[tuple[str, Door | None, Callable[[], None]]]:
    """A real server's address; its door if it is ours; and a check that raises if we started it and it died."""
    if found := running_server(workspace):
        yield *found, lambda: None
        return
    server = PrefectServer(workspace, embedded=False)  # The embedded one has no scheduler.
    try:
        server.wait()
        yield f"{server.address}/api", server.door, server.require_alive
    finally:
        server.stop()


def deploy(
    plans: Mapping[str, Path], schedule: Any, workspace: Workspace, parameters: Mapping[str, Any], own: bool
) -> tuple[Any, dict[str, str]]:
    """Prefect's runner for the plans, and each plan's deployment. `own` says whose the server is."""
    from prefect import get_client
    from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
    from prefect.runner import Runner
    from prefect.types.entrypoint import EntrypointType

    from imputeflow.flows.deployed import run_plan
    from imputeflow.flows.deployments import find_place, in_its_rhythm, taking_turns, workspace_tag

    # A tick that comes during a run is dropped: the next one finds whatever is newest by then.
    one_at_a_time = ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW)
    runner, names = Runner(pause_on_shutdown=True, limit=None, query_seconds=2, prefetch_seconds=0), {}
    with get_client(sync_client=True) as client:
        for name, path in plans.items():
            with taking_turns(client):
                names[name], earlier = find_place(client, name, path, workspace, own)
                rhythm, is_due = in_its_rhythm(client, schedule, earlier)
                deployment: Any = run_plan.to_deployment(
                    names[name],
                    schedules=[rhythm],
                    parameters={"plan": str(path), "home": str(workspace.home), **parameters},
                    concurrency_limit=one_at_a_time,
                    tags=["imputeflow", workspace_tag(workspace)],
                    entrypoint_type=EntrypointType.MODULE_PATH,
                )
                deployment_id: Any = runner.add_deployment(deployment)
            if is_due:
                client.create_flow_run_from_deployment(deployment_id)
    return runner, names


def serve_plans(
    plans: Mapping[str, Path],
    schedule: Any,
    workspace: Workspace,
    parameters: Mapping[str, Any],
    on_ready: Callable[[str, Door | None, Mapping[str, str]], None],
) -> None:
    """Runs until it is stopped, and pauses the schedules then."""
    with ExitStack() as stack:
        api, door, require_alive = stack.enter_context(_scheduler(workspace))
        stack.enter_context(connected(api, door))
        from prefect import get_client
        from prefect.exceptions import TerminationSignal

        from imputeflow.flows.deployed import tracking_block
        from imputeflow.flows.supervisor import Supervisor

        tracking_block(parameters["tracking"])
        for name, path in plans.items():
            stack.enter_context(serving(workspace, name))
            note_look(workspace, name, [rhythm_of(schedule)])
            Alarm.remembering(workspace, path, load_plan(path))
        runner, names = deploy(plans, schedule, workspace, parameters, own=door is not None)
        client = stack.enter_context(get_client(sync_client=True))
        supervisors = [
            Supervisor(workspace, path, client.read_deployment_by_name(f"imputeflow/{names[name]}").id)
            for name, path in plans.items()
        ]

        def look() -> None:
            require_alive()
            for supervisor in supervisors:
                try:
                    supervisor.look(client)
                except Exception as error:  # The server may be back by the next look.
                    _LOG.warning(
                        "Could not check on the runs of %s (%s).", supervisor.plan.name, type(error).__name__
                    )

        look()
        on_ready(api, door, names)
        with suppress(KeyboardInterrupt, TerminationSignal):
            asyncio.run(_serve(runner, look))


async def _serve(runner: Any, look: Callable[[], None]) -> None:
    running = asyncio.create_task(runner.start())
    try:
        while not (await asyncio.wait([running], timeout=_SECONDS_BETWEEN_LOOKS))[0]:
            await asyncio.to_thread(look)
        running.result()
    finally:
        running.cancel()
        await asyncio.wait([running])
