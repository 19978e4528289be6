"""Builds the empty stores by Prefect's and MLflow's own migrations. Run it to write the shipped schemas anew."""

import os
import re
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from imputeflow.record.store.schemas import schema_file
from imputeflow.record.tracking.tracker import NO_TELEMETRY

MIGRATE = {
    "prefect": "import asyncio, prefect.server.api.server; "
    "from prefect.server.database import provide_database_interface as database; "
    "asyncio.run(database().create_db())",
    "mlflow": "from mlflow.store.db.utils import _initialize_tables as build; "
    "from sqlalchemy import create_engine; build(create_engine('sqlite:///mlflow.db'))",
}


def migrated(package, folder):
    settings = {
        name: value for name, value in os.environ.items() if not name.startswith(("PREFECT_", "MLFLOW_"))
    }
    settings |= NO_TELEMETRY | {"PREFECT_HOME": str(folder)}
    subprocess.run(
        [sys.executable, "-c", MIGRATE[package]], cwd=folder, env=settings, check=True, capture_output=True
    )
    return Path(folder, f"{package}.db")


def dump(database):
    """A statement to a line."""
    with closing(sqlite3.connect(database)) as store:
        return "".join(re.sub(r"\s*\n\s*", " ", statement) + "\n" for statement in store.iterdump())


if __name__ == "__main__":
    for package in MIGRATE:
        with tempfile.TemporaryDirectory() as folder:
            text = dump(migrated(package, folder))
        for old in schema_file(package).parent.glob(f"{package}-*.sql"):
            old.unlink()
        schema_file(package).write_text(text)
