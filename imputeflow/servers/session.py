"""Which Prefect server a flow runs on, and waiting until that server has recorded every task."""

import atexit
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import getproxies_environment, proxy_bypass
from uuid import UUID

from imputeflow.progress import is_in_a_notebook
from imputeflow.record.store.credentials import public_address
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.tracker import switch_off_telemetry
from imputeflow.servers.access import USER, Door
from imputeflow.servers.child import LOOPBACK
from imputeflow.servers.processes import PrefectServer, ServerError

_RECORDING_SECONDS = 60
_SENDING_SECONDS = 10
_PORTS = {"http": 80, "https": 443}
# Where a session collects the ids of task runs, to wait until Prefect has recorded them.
TASK_RUNS: ContextVar[set[UUID] | None] = ContextVar("task_runs", default=None)
# A start costs seconds, so a process keeps the embedded server of the workspace that it used last.
_embedded: dict[Path, PrefectServer] = {}
# That server, and Prefect's connection for events, are the process's. Threads therefore take turns.
_one_session = threading.RLock()


@atexit.register
def stop_embedded_server() -> None:
    while _embedded:
        _embedded.popitem()[1].stop()


def _embedded_server(workspace: Workspace) -> PrefectServer:
    if workspace.home in _embedded and (workspace.home / "prefect" / "migrated").exists():
        with suppress(ServerError):
            _embedded[workspace.home].require_alive()
            return _embedded[workspace.home]
    stop_embedded_server()
    _embedded[workspace.home] = server = PrefectServer(workspace)
    server.warm_up()
    return server


def is_inside_a_flow() -> bool:
    context = sys.modules.get("prefect.context")
    return bool(context and (context.FlowRunContext.get() or context.TaskRunContext.get()))


def running_server(workspace: Workspace) -> tuple[str, Door | None] | None:
    """The API that PREFECT_API_URL names, or else that of `imputeflow up`; with its door, if it is `up`'s."""
    named, up = os.environ.get("PREFECT_API_URL"), workspace.servers().get("prefect")
    if up and (not named or named.rstrip("/").replace("//localhost:", f"//{LOOPBACK}:") == f"{up}/api"):
        return f"{up}/api", Door(workspace.secret())
    return (named, None) if named else None


def start_early(workspace: Workspace) -> None:
    """Start the embedded server that a session would need, where the workspace has had one before."""
    is_needed = not (is_inside_a_flow() or running_server(workspace))
    if is_needed and (workspace.home / "prefect" / "migrated").exists():
        with _one_session:
            _embedded_server(workspace)


@contextmanager
def prefect_session(workspace: Workspace, meanwhile: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Run flows on the caller's server, PREFECT_API_URL's, that of `imputeflow up`, or an embedded one.

    `meanwhile` runs while an embedded server starts. The caller's settings come back afterwards.
    """
    switch_off_telemetry()
    if is_inside_a_flow():
        meanwhile()
        yield
        return
    with _one_session:
        server = None
        if not (found := running_server(workspace)):
            server = _embedded_server(workspace)
            found = f"{server.address}/api", server.door
        try:
            meanwhile()
            if server:
                server.wait()
        except BaseException:
            stop_embedded_server()
            raise
        with connected(*found), _own_connections(), _quiet_in_a_notebook(), recorded_tasks():
            yield


@contextmanager
def _own_connections() -> Iterator[None]:
    """Prefect sends events through one connection for the process, to whichever server it met first."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    def send_all_and_close() -> None:
        # In a notebook's thread, which has an event loop, these would not wait.
        with ThreadPoolExecutor(1) as thread:
            for worker in (EventsWorker, APILogWorker):
                thread.submit(worker.drain_all, _SENDING_SECONDS).result()

    send_all_and_close()
    try:
        yield
    finally:
        send_all_and_close()


@contextmanager
def _quiet_in_a_notebook() -> Iterator[None]:
    """There each line of Prefect's log would be an output of its own. The server still gets them all."""
    from prefect.logging.handlers import PrefectConsoleHandler

    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    is_wanted = is_in_a_notebook() and "PREFECT_LOGGING_LEVEL" not in os.environ
    loggers = [
        logging.getLogger(name) for name in (None, "prefect", "prefect.flow_runs", "prefect.task_runs")
    ]
    consoles = [
        each
        for one in loggers
        for each in one.handlers
        if is_wanted and isinstance(each, PrefectConsoleHandler)
    ]
    with ExitStack() as stack:
        for console in consoles:
            console.addFilter(is_warning)
            stack.callback(console.removeFilter, is_warning)
        yield


@contextmanager
def connected(api: str, door: Door | None) -> Iterator[None]:
    """Prefect's client talks to this server. `door` is given where the server is one of ours."""
    from prefect import settings

    # A recording that is in no flow has tasks whose logs belong to none.
    updates: dict[Any, Any] = {
        settings.PREFECT_API_URL: api,
        settings.PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW: "ignore",
    }
    if door:
        updates[settings.PREFECT_API_AUTH_STRING] = f"{USER}:{door.secret}"
        # Some of its websockets send the password only after they have been let in.
        updates[settings.PREFECT_CLIENT_CUSTOM_HEADERS] = {"Authorization": door.authorization}
    _bypass_proxy(api, is_ours=door is not None)
    with settings.temporary_settings(updates):
        _require_prefect(api)
        yield


def _bypass_proxy(api: str, is_ours: bool) -> None:
    """Task states travel by websocket, which takes HTTPS_PROXY even where the other requests go direct."""
    proxies, address = getproxies_environment(), urlsplit(api)
    goes_direct = is_ours or not {address.scheme, "all"} & set(proxies)
    if goes_direct and set(proxies) - {"no"} and not proxy_bypass(str(address.hostname)):
        # It stays: Prefect's event thread outlives the session, and may connect again.
        host = (
            address.hostname
            if is_ours
            else f"{address.hostname}:{address.port or _PORTS.get(address.scheme)}"
        )
        if host not in (listed := proxies.get("no", "")).split(","):
            os.environ["no_proxy"] = f"{listed},{host}".lstrip(",")


def _require_prefect(api: str) -> None:
    from prefect import get_client

    try:
        with get_client(sync_client=True) as client:
            client.read_flow_runs(limit=1)
    except Exception as error:
        status = getattr(getattr(error, "response", None), "status_code", None)
        raise ServerError(
            f"Prefect at {public_address(api)} {f'answers {status}' if status else 'does not answer'}. "
            "Check PREFECT_API_URL and its credentials, or unset it to use the embedded server."
        ) from None


@contextmanager
def recorded_tasks() -> Iterator[None]:
    """Task states reach the server later, as events. A process that left at once would lose them."""
    ids: set[UUID] = set()
    token, patience = TASK_RUNS.set(ids), _RECORDING_SECONDS
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        patience = 3
        raise
    finally:
        TASK_RUNS.reset(token)
        with suppress(Exception):  # The record is sealed, whatever has become of Prefect.
            _wait_for(ids, patience)


def _wait_for(ids: set[UUID], seconds: float) -> None:
    from prefect import get_client
    from prefect.client.schemas.filters import TaskRunFilter, TaskRunFilterId

    deadline = time.monotonic() + seconds
    with get_client(sync_client=True) as client:
        while ids and time.monotonic() < deadline:
            found = client.read_task_runs(
                task_run_filter=TaskRunFilter(id=TaskRunFilterId(any_=list(ids)[:200]))
            )
            if ids := ids - {run.id for run in found if run.state and run.state.is_final()}:
                time.sleep(0.03)
    if ids and seconds == _RECORDING_SECONDS:
        logging.getLogger(__name__).warning(
            "Prefect has not recorded %d task(s). They reach it by websocket: check any proxy before it. "
            "imputeflow's own record is not affected.",
            len(ids),
        )
