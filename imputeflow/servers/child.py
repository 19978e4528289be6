"""A server process that ends with the process that started it, even when that one is killed outright."""

import gc
import os
import sys
import threading
from typing import Any

from imputeflow.servers.access import Door, behind
from imputeflow.system import end_own_group_with, listening_socket

# Every account can read a process's arguments, but not its environment.
SECRET_VARIABLE = "IMPUTEFLOW_SERVER_SECRET"
LOOPBACK = "127.0.0.1"


def _prefect(port: int) -> Any:
    os.environ["PREFECT_API_URL"] = f"http://{LOOPBACK}:{port}/api"
    os.environ["PREFECT_SERVER_CORS_ALLOWED_ORIGINS"] = f"http://{LOOPBACK}:{port},http://localhost:{port}"
    from prefect.server.api.server import create_app

    return create_app(final=True)


def _mlflow(store: str, artifacts: str) -> Any:
    """What `mlflow server` would serve, in a process that no door could be put before."""
    from mlflow.server import constants

    os.environ[constants.BACKEND_STORE_URI_ENV_VAR] = os.environ[constants.REGISTRY_STORE_URI_ENV_VAR] = store
    os.environ[constants.ARTIFACT_ROOT_ENV_VAR] = artifacts
    from mlflow.server.fastapi_app import app
    from mlflow.server.handlers import initialize_backend_stores

    initialize_backend_stores(store, store, artifacts)
    return app


def main(parent: str, port: str, program: str, *arguments: str) -> None:
    threading.Thread(target=end_own_group_with, args=[int(parent)], daemon=True).start()
    # The parent learns the port only once it is ours, so it never sends the secret to another program.
    listener = listening_socket(LOOPBACK, int(port))
    print(listener.getsockname()[1], flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    door = Door(os.environ.pop(SECRET_VARIABLE))
    # Start-up makes millions of lasting objects; collecting among them is a good part of its time.
    gc.disable()
    import uvicorn

    app = behind(door, _prefect(listener.getsockname()[1]) if program == "prefect" else _mlflow(*arguments))
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()
    config = uvicorn.Config(
        app, log_level="error", lifespan="on", timeout_graceful_shutdown=2, proxy_headers=False
    )
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    main(*sys.argv[1:])
