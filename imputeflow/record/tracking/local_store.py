"""MLflow's databases, checked before MLflow opens them. Only the workspace's own is migrated."""

import logging
import os
import re
import sqlite3
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from importlib.metadata import version
from pathlib import Path
from urllib.parse import quote

from imputeflow.errors import ImputeflowError
from imputeflow.record.store.files import writing
from imputeflow.record.store.mlflow_files import relocate
from imputeflow.record.store.mlflow_tables import TABLES, Tables, known_revisions
from imputeflow.record.store.workspace import Workspace
from imputeflow.system import create_private


class TrackingError(ImputeflowError):
    """MLflow did not answer, or refused."""

    summary = "MLflow's store cannot be used."


class OtherReleaseError(TrackingError):
    """The store is sound, and needs another release of MLflow."""

    is_public = True


def sqlite_uri(path: Path) -> str:
    """SQLAlchemy reads the path as part of a URL, where ? and %20 would name another file."""
    return "sqlite:///" + re.sub(r"\?|%(?=[0-9A-Fa-f]{2})", lambda found: quote(found[0]), str(path))


@contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[None]:
    """MLflow takes many settings only from the environment. None unsets a variable."""

    def apply(wanted: Mapping[str, str | None]) -> None:
        for name, value in wanted.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in values}
    try:
        apply(values)
        yield
    finally:
        apply(before)


def prepare(workspace: Workspace, database: Path, folder: Path) -> None:
    """`folder` is where MLflow is to find the runs' files."""
    logging.getLogger("alembic").setLevel(logging.WARNING)
    if not database.exists():
        with workspace.lock("mlflow"):
            if not database.exists():
                # Built under another name: a store whose migrations were cut short would never open.
                with writing(database) as partial:
                    create_private(partial)
                    migrate(partial)
    newest = known_revisions()[0]
    if _revision(database) != newest:
        with workspace.lock_to_read("mlflow"):
            if (revision := _revision(database)) != newest:
                _upgrade(database, revision)
    relocate(workspace, database, folder)


def migrate(database: Path) -> None:
    """`mlflow db upgrade`, which also builds an empty store. It keeps no connection, so the file can be moved."""
    from mlflow.db import commands

    with environment({"MLFLOW_SQLALCHEMYSTORE_POOLCLASS": "NullPool"}):
        commands.main(["upgrade", sqlite_uri(database)], standalone_mode=False)


def place_default_experiment(database: Path, folder: Path) -> None:
    """MLflow's client makes that experiment where it is lacking, with its files in the working folder."""
    with closing(sqlite3.connect(database, timeout=60)) as store, store:
        if Tables(store).experiment_places().get(0, "").endswith("mlruns/0"):
            Tables(store).place_experiment(0, f"{folder.as_uri()}/0")


def require_our_schema(uri: str, address: str) -> None:
    """Of a team's database, which MLflow's client would migrate in place if it lacked a table. An empty one passes."""
    from sqlalchemy import NullPool, create_engine, inspect, make_url

    url = make_url(uri)
    if url.get_backend_name() == "sqlite" and not Path(url.database or "").is_file():
        return
    with create_engine(url, poolclass=NullPool).connect() as connection:
        names = set(inspect(connection).get_table_names())
        if not names & TABLES:
            return
        is_ours = names >= TABLES and Tables(connection).revision() == known_revisions()[0]
    if not is_ours:
        raise OtherReleaseError(
            f"The database at {address} has the schema of another release of MLflow than {version('mlflow')}, and "
            "was left as it is. Install the team's release, or have its owner back it up and run `mlflow db upgrade`."
        )


def _damaged(database: Path, cause: object) -> TrackingError:
    return TrackingError(
        f"{database} is damaged ({cause}). Restore it from a copy, or move it away to begin a new store. "
        "The record does not depend on it: `imputeflow verify --offline` checks that."
    )


def _revision(database: Path) -> str:
    """MLflow would take an emptied store for a new one, and build its tables without a word."""
    with closing(sqlite3.connect(database, timeout=60)) as store:
        try:
            if lacking := TABLES - {name for (name,) in store.execute("SELECT name FROM sqlite_master")}:
                raise _damaged(database, f"it has no table {min(lacking)}")
            return Tables(store).revision()
        except sqlite3.DatabaseError as error:
            if "locked" in str(error):
                raise
            raise _damaged(database, error) from None


def require_sound(database: Path) -> None:
    """Reads every page, and compares each index with its table."""
    _revision(database)
    with closing(sqlite3.connect(database, timeout=60)) as store:
        (finding,) = store.execute("PRAGMA integrity_check(1)").fetchone()
    if finding != "ok":
        raise _damaged(database, " ".join(finding.split()))


def copy_store(source: Path, target: Path) -> None:
    """In one transaction, and into the same file, which other processes may have open."""
    create_private(target)
    with (
        closing(sqlite3.connect(f"{source.as_uri()}?mode=ro", uri=True, timeout=60)) as reader,
        closing(sqlite3.connect(target, timeout=60)) as writer,
    ):
        reader.backup(writer)


def _upgrade(database: Path, revision: str) -> None:
    """MLflow's migrations are not atomic, so they run on a copy. The store as it was is kept beside it."""
    if revision not in known_revisions():
        raise OtherReleaseError(
            f"{database} has a schema ({revision[:40]}) that MLflow {version('mlflow')} does not know. "
            "Install the newer MLflow that wrote it. `imputeflow verify --offline` checks the record without it."
        )
    before = database.with_name(f"mlflow-{revision}.db")
    with writing(before) as kept:
        copy_store(database, kept)
        upgraded = kept.with_suffix(".upgraded")
        try:
            copy_store(kept, upgraded)
            migrate(upgraded)
            copy_store(upgraded, database)
        finally:
            upgraded.unlink(missing_ok=True)
    print(
        f"{database} was migrated for MLflow {version('mlflow')}, and earlier releases cannot open it. "
        f"The store as it was is {before.name}.",
        file=sys.stderr,
    )
