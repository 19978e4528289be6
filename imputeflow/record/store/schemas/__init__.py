"""The empty SQLite stores that Prefect's and MLflow's migrations leave, which take those seconds to build.

Each file serves the one release that it is named for. `python -m tests.record.store.schemas` writes them anew.
"""

import sqlite3
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from imputeflow.record.store.files import writing
from imputeflow.system import create_private


def schema_file(package: str) -> Path:
    return Path(__file__).with_name(f"{package}-{version(package)}.sql")


def start_from_schema(package: str, database: Path) -> bool:
    """False if there is none for the installed release, which must then build its own."""
    if not (schema := schema_file(package)).exists():
        return False
    with writing(database) as partial:
        create_private(partial)
        with closing(sqlite3.connect(partial)) as store:
            store.executescript(schema.read_text(encoding="utf-8"))
    return True
