"""The workspace's own Prefect server, MLflow UI and dashboard, on loopback."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from http import HTTPStatus
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, BinaryIO

from filelock import Timeout

from imputeflow.errors import ImputeflowError
from imputeflow.record.audit.overview import write_dashboard
from imputeflow.record.store.files import UsageError, read_json, write_json
from imputeflow.record.store.workspace import Workspace
from imputeflow.servers.access import Admits, Door
from imputeflow.servers.child import LOOPBACK
from imputeflow.servers.processes import PrefectServer, listen, start_mlflow


@contextmanager
def servers_up(
    workspace: Workspace, prefect_port: int, mlflow_port: int, dashboard_port: int, admits: Admits
) -> Iterator[tuple[dict[str, str], Callable[[], None]]]:
    """Yields the owner's links, and a check that raises when a server has died."""
    registry = workspace.home / "servers.json"
    with ExitStack() as stack:
        try:
            stack.enter_context(workspace.lock_file("up").acquire(timeout=1))
        except Timeout:
            addresses = ", ".join(workspace.servers().values()) or "still starting"
            raise UsageError(f"This workspace's servers are up already ({addresses}).") from None
        registry.unlink(missing_ok=True)
        for what, port in (("prefect", prefect_port), ("mlflow", mlflow_port)):
            listen(port, what).close()
        door = Door(workspace.secret(), admits)
        dashboard = stack.enter_context(_serve_dashboard(workspace, dashboard_port, door))
        prefect = PrefectServer(workspace, prefect_port, embedded=False, admits=admits)
        stack.callback(prefect.stop)
        mlflow = start_mlflow(workspace, mlflow_port, admits)
        stack.callback(mlflow.stop)
        prefect.wait()
        mlflow.wait()
        addresses_by_name = {"prefect": prefect.address, "mlflow": mlflow.address, "dashboard": dashboard}
        write_json(registry, {"addresses": addresses_by_name, "admits": admits})
        stack.callback(registry.unlink, missing_ok=True)

        def require_alive() -> None:
            prefect.require_alive()
            mlflow.require_alive()

        doors = {"prefect": prefect.door, "mlflow": mlflow.door, "dashboard": door}
        yield {name: doors[name].link(each) for name, each in addresses_by_name.items()}, require_alive


def door_of_up(workspace: Workspace) -> Door:
    """That of the servers which are up. The first release's admit anyone."""
    return Door(workspace.secret(), read_json(workspace.home / "servers.json").get("admits", "anyone"))


@contextmanager
def _serve_dashboard(workspace: Workspace, port: int, door: Door) -> Iterator[str]:
    folder, writing = workspace.home / "dashboard", threading.Lock()

    class Handler(SimpleHTTPRequestHandler):
        def __init__(self, *args: Any) -> None:
            super().__init__(*args, directory=str(folder))

        def send_head(self) -> BinaryIO | None:
            headers = {name.lower(): value for name, value in self.headers.items()}
            if answer := door.answer(self.path, headers, self.client_address, self.connection.getsockname()):
                self.send_response(answer.status)
                for name, value in {**answer.headers, "Content-Length": "0"}.items():
                    self.send_header(name, value)
                self.end_headers()
                return None
            del self.headers["If-Modified-Since"]
            if Path(self.translate_path(self.path)) in (folder, folder / "index.html"):
                try:
                    with writing:
                        write_dashboard(workspace, folder, workspace.servers().get("mlflow"))
                except (ImputeflowError, OSError) as error:
                    self.send_error(HTTPStatus.INTERNAL_SERVER_ERROR, explain=str(error))
                    return None
            return super().send_head()

        def log_message(self, *_: Any) -> None:
            """Requests are not worth a line in the terminal."""

    with ThreadingHTTPServer((LOOPBACK, port), Handler, bind_and_activate=False) as server:
        server.socket.close()
        server.socket = listen(port, "dashboard")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{server.socket.getsockname()[1]}"
        finally:
            server.shutdown()
