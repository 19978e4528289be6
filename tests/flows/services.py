"""What a team runs beside Prefect, each on loopback: PostgreSQL, MLflow's server, and a stand-in for S3."""

import logging
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import pytest

from imputeflow.record.store.workspace import Workspace
from imputeflow.servers.processes import Server

TOKEN = "the-secret-of-the-teams-server"
needs_postgresql = pytest.mark.skipif(
    not list(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or not find_spec("psycopg2"),
    reason="needs PostgreSQL",
)


@contextmanager
def s3_bucket(name, monkeypatch):
    """Yields a client. Every library in this process and in its children is pointed at the stand-in."""
    pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.server")
    import boto3

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    for variable in [each for each in os.environ if each.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(variable)
    for variable, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ALLOW_HTTP": "true",
        "AWS_EC2_METADATA_DISABLED": "true",
    }.items():
        monkeypatch.setenv(variable, value)
    try:
        client = boto3.Session().client("s3")
        client.create_bucket(Bucket=name)
        yield client
    finally:
        server.stop()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def postgresql():
    folders = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
    user = "postgres" if os.getuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def call(program, *arguments):
            command = [folders[-1] / program, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        port = free_port()
        call("initdb", "-U", "mlflow", "-A", "trust", "-E", "UTF8", "--no-sync")
        call("pg_ctl", "-w", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder} -F", "start")
        try:
            yield f"postgresql+psycopg2://mlflow@127.0.0.1:{port}/postgres"
        finally:
            call("pg_ctl", "-m", "immediate", "stop")


class TeamServer:
    def __init__(self, folder, store, artifacts=None):
        self.folder, self.store, self.port = folder, store, free_port()
        Workspace(folder).secret_file.write_text(TOKEN)
        self.artifacts, self.address = artifacts or folder / "served", f"http://127.0.0.1:{self.port}"

    def start(self):
        """MLflow's application as `mlflow server --artifacts-destination` sets it up, without its launcher."""
        from mlflow.server import constants

        environment = {
            constants.SERVE_ARTIFACTS_ENV_VAR: "true",
            constants.ARTIFACTS_DESTINATION_ENV_VAR: str(self.artifacts),
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        }
        arguments = ["mlflow", self.store, "mlflow-artifacts:/"]
        self.process = Server(Workspace(self.folder), arguments, environment, self.port)
        self.process.wait()

    def stop(self):
        self.process.stop()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
