"""Prefect and MLflow servers on a workspace, as child processes on loopback."""

import http.client
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path

from imputeflow.errors import ImputeflowError, UsageError
from imputeflow.record.store.files import write_text
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.tracker import NO_TELEMETRY, Tracker
from imputeflow.servers.access import Door
from imputeflow.servers.child import LOOPBACK, SECRET_VARIABLE
from imputeflow.system import end_group, listening_socket, start_group

_START_SECONDS = 300


class ServerError(ImputeflowError):
    """A server did not start, or does not answer."""

    is_public = True


def listen(port: int, what: str) -> socket.socket:
    """Port 0 is any free one."""
    try:
        return listening_socket(LOOPBACK, port)
    except (OSError, OverflowError):
        raise UsageError(f"Port {port} is taken or not allowed. Choose another with --{what}-port.") from None


class Server:
    """Started at once; `wait` returns when it answers."""

    def __init__(
        self,
        workspace: Workspace,
        arguments: Sequence[str],
        environment: Mapping[str, str],
        port: int,
    ) -> None:
        listen(port, arguments[0]).close()
        self._program, self.door = arguments[0], Door(workspace.secret())
        self._hearing, self._heard = threading.Lock(), 0
        self._log = workspace.folder("logs") / f"{self._program}.log"
        # Settings meant for a team's servers must not steer the workspace's own. They come from the
        # environment, and from .env, prefect.toml and pyproject.toml in the working folder.
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.upper().startswith(("PREFECT_", "MLFLOW_", "_MLFLOW_"))
        }
        if search_path := inherited.get("PYTHONPATH"):
            folders = (str(Path(each).absolute()) for each in search_path.split(os.pathsep))
            inherited["PYTHONPATH"] = os.pathsep.join(folders)
        child = [sys.executable, "-P", "-m", "imputeflow.servers.child"]
        with self._log.open("ab") as log:
            # Ctrl-C must not reach the server before the run has told it how it ended.
            self._process = start_group(
                [*child, str(os.getpid()), str(port), *arguments],
                cwd=self._log.parent,
                env={**inherited, **NO_TELEMETRY, **environment, SECRET_VARIABLE: self.door.secret},
                stdout=subprocess.PIPE,
                stderr=log,
            )

    @property
    def _port(self) -> int:
        assert self._process.stdout is not None
        with self._hearing:
            if not self._process.stdout.closed:
                with self._process.stdout as said:
                    self._heard = next((int(line) for line in said if line.strip().isdigit()), 0)
        if self._heard:
            return self._heard
        raise ServerError(f"The {self._program} server did not start. Its log is in {self._log}.")

    @property
    def address(self) -> str:
        return f"http://{LOOPBACK}:{self._port}"

    def require_alive(self) -> None:
        if self._process.poll() is not None:
            raise ServerError(f"The {self._program} server stopped. Its log is in {self._log}.")

    def _serves(self, method: str, route: str) -> bool:
        with closing(http.client.HTTPConnection(LOOPBACK, self._port, timeout=2)) as connection:
            try:
                connection.request(method, route, headers={"Authorization": self.door.authorization})
                return connection.getresponse().status == 200
            except (OSError, http.client.HTTPException):
                return False

    def _answers(self) -> bool:
        return self._serves("GET", "/api/health" if self._program == "prefect" else "/health")

    def wait(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not self._answers():
            self.require_alive()
            if time.monotonic() > deadline:
                raise ServerError(f"The {self._program} server did not start in time. See {self._log}.")
            time.sleep(0.05)

    def stop(self) -> None:
        end_group(self._process)


class PrefectServer(Server):
    """An embedded server has no scheduler and no UI."""

    def __init__(self, workspace: Workspace, port: int = 0, embedded: bool = True) -> None:
        home = workspace.folder("prefect")
        self._migrated = home / "migrated"
        # Two first starts would race in the migrations, and one that was killed leaves half a schema.
        self._first_start = workspace.lock_file("prefect")
        self._first_start.acquire()
        is_current = self._migrated.exists() and self._migrated.read_text() == version("prefect")
        if is_current and (home / "prefect.db").exists():
            self._first_start.release()
        elif self._migrated.exists() and (home / "prefect.db").exists():
            releases = f"from Prefect {self._migrated.read_text()} to {version('prefect')}"
            print(f"Migrating {home / 'prefect.db'} {releases}.", file=sys.stderr)
        elif not self._migrated.exists():
            for leftover in (*home.glob("prefect.db*"), *home.glob("memo_store.toml")):
                leftover.unlink()
        environment = {
            "PREFECT_HOME": str(home),
            "PREFECT_SERVER_DATABASE_TIMEOUT": "60",
            "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": str(self._first_start.is_locked),
            # The catalogue of block types is for the UI, and takes seconds to write.
            "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": str(not embedded),
            # Or Prefect would note the catalogue as written, and a later full server would skip it.
            "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": str(not embedded),
            "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "1",
            "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "15",
            "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
            "PREFECT_SERVER_UI_API_URL": "/api",
        }
        if embedded:
            environment |= {"PREFECT__SERVER_EPHEMERAL": "1", "PREFECT_SERVER_UI_ENABLED": "false"}
        super().__init__(workspace, ["prefect"], environment, port)

    def warm_up(self) -> None:
        """Its first answers take half a second longer, which can pass while the caller is still importing."""

        def ask() -> None:
            with suppress(ServerError):
                Server.wait(self)
                for kind in ("flow_runs", "flows", "task_runs", "artifacts", "flow_runs/unknown"):
                    self._serves("POST", f"/api/{kind}/filter")

        threading.Thread(target=ask, daemon=True).start()

    def wait(self) -> None:
        super().wait()
        if self._first_start.is_locked:
            write_text(self._migrated, version("prefect"))
        self._first_start.release(force=True)

    def stop(self) -> None:
        super().stop()
        self._first_start.release(force=True)


def start_mlflow(workspace: Workspace, port: int) -> Server:
    tracker = Tracker(workspace, Tracker(workspace).local_uri)
    tracker.connect()
    arguments = ["mlflow", tracker.local_uri, tracker.folder.as_uri()]
    return Server(workspace, arguments, {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}, port)
