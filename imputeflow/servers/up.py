"""The workspace's own Prefect server, MLflow UI and dashboard, on loopback."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import urlsplit

from filelock import Timeout

from imputeflow.errors import ImputeflowError, UsageError
from imputeflow.record.audit.overview import Site
from imputeflow.record.store.files import write_json
from imputeflow.record.store.workspace import Workspace
from imputeflow.record.tracking.links import Addresses
from imputeflow.servers.access import Door
from imputeflow.servers.child import LOOPBACK
from imputeflow.servers.processes import PrefectServer, listen, start_mlflow

_PAGE_HEADERS = {"Content-Type": "text/html; charset=utf-8", "Cache-Control": "no-store"}


@contextmanager
def servers_up(
    workspace: Workspace, prefect_port: int, mlflow_port: int, dashboard_port: int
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
        door = Door(workspace.secret())
        dashboard = stack.enter_context(_serve_dashboard(workspace, dashboard_port, door))
        prefect = PrefectServer(workspace, prefect_port, embedded=False)
        stack.callback(prefect.stop)
        mlflow = start_mlflow(workspace, mlflow_port)
        stack.callback(mlflow.stop)
        prefect.wait()
        mlflow.wait()
        addresses_by_name = {"prefect": prefect.address, "mlflow": mlflow.address, "dashboard": dashboard}
        write_json(registry, {"addresses": addresses_by_name})
        stack.callback(registry.unlink, missing_ok=True)

        def require_alive() -> None:
            prefect.require_alive()
            mlflow.require_alive()

        yield {name: door.link(each) for name, each in addresses_by_name.items()}, require_alive


@contextmanager
def _serve_dashboard(workspace: Workspace, port: int, door: Door) -> Iterator[str]:
    """Each page comes from the record at each visit, so there is no copy that could be edited."""

    def page_at(link: str) -> bytes | None:
        links = {name: door.link(address) for name, address in workspace.servers().items()}
        return Site({workspace: Addresses(links.get("mlflow"), links.get("prefect"))}).page(link)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            headers = {name.lower(): value for name, value in self.headers.items()}
            if answer := door.answer(self.path, headers):
                self._send(answer.status, answer.headers, b"")
                return
            try:
                page = page_at(urlsplit(self.path).path.removeprefix("/"))
            except (ImputeflowError, OSError) as error:
                self.send_error(HTTPStatus.INTERNAL_SERVER_ERROR, explain=str(error))
                return
            if page is None:
                self.send_error(HTTPStatus.NOT_FOUND)
            else:
                self._send(HTTPStatus.OK, _PAGE_HEADERS, page)

        def _send(self, status: HTTPStatus, headers: Mapping[str, str], body: bytes) -> None:
            self.send_response(status)
            for name, value in {**headers, "Content-Length": str(len(body))}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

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
