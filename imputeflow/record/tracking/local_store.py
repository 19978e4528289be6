"""MLflow's databases, checked before MLflow opens them. Only the workspace's own is migrated."""

import logging
import re
import sqlite3
import sys
from contextlib import closing
from functools import cache
from importlib.metadata import version
from pathlib import Path
from urllib.parse import quote

from imputeflow.errors import ImputeflowError
from imputeflow.record.store.files import writing
from imputeflow.record.store.mlflow_files import relocate
from imputeflow.record.store.schemas import start_from_schema
from imputeflow.record.store.workspace import Workspace
from imputeflow.system import create_private

_TABLES = {"alembic_version", "experiments", "runs", "metrics", "latest_metrics", "params", "tags"}


class TrackingError(ImputeflowError):
    """MLflow did not answer, or refused."""

    summary = "MLflow's store cannot be used."


class OtherReleaseError(TrackingError):
    """The store is sound, and needs another release of MLflow."""

    is_public = True


def sqlite_uri(path: Path) -> str:
    """SQLAlchemy reads the path as part of a URL, where ? and %20 would name another file."""
    return "sqlite:///" + re.sub(r"\?|%(?=[0-9A-Fa-f]{2})", lambda found: quote(found[0]), str(path))


def prepare(workspace: Workspace, database: Path, folder: Path) -> None:
    """`folder` is where MLflow is to find the runs' files."""
    logging.getLogger("alembic").setLevel(logging.WARNING)
    if not database.exists():
        with workspace.lock("mlflow"):
            if not database.exists() and not start_from_schema("mlflow", database):
                # Built under another name: a store whose migrations were cut short would never open.
                with writing(database) as partial:
                    create_private(partial)
                    _open_once(partial, folder)
    if _revision(database) != (newest := _newest_revision()):
        with workspace.lock_to_read("mlflow"):
            if (revision := _revision(database)) != newest:
                _upgrade(database, revision)
    relocate(workspace, database, folder)
    with closing(sqlite3.connect(database, timeout=60)) as store:
        has_default = store.execute("SELECT 1 FROM experiments WHERE experiment_id = 0").fetchone()
    if not has_default:  # It is new or was purged, and MLflow's client would put it in the working folder.
        _open_once(database, folder)


def require_our_schema(uri: str, address: str) -> None:
    """Of a team's database, which MLflow's client would migrate in place if it lacked a table. An empty one passes."""
    from sqlalchemy import NullPool, create_engine, inspect, make_url

    url = make_url(uri)
    if url.get_backend_name() == "sqlite" and not Path(url.database or "").is_file():
        return
    with create_engine(url, poolclass=NullPool).connect() as connection:
        tables = set(inspect(connection).get_table_names())
        if not tables & _TABLES:
            return
        versions = "SELECT version_num FROM alembic_version"
        found = connection.exec_driver_sql(versions).scalar() if "alembic_version" in tables else None
    if found != _newest_revision():
        raise OtherReleaseError(
            f"The database at {address} has the schema of another release of MLflow than {version('mlflow')}, and "
            "was left as it is. Install the team's release, or have its owner back it up and run `mlflow db upgrade`."
        )


@cache
def _newest_revision() -> str:
    """MLflow loads every migration to find it."""
    from mlflow.store.db.utils import _get_latest_schema_revision

    return str(_get_latest_schema_revision())


def _open_once(database: Path, folder: Path) -> None:
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(sqlite_uri(database), folder.as_uri()).engine.dispose()


def _damaged(database: Path, cause: object) -> TrackingError:
    return TrackingError(
        f"{database} is damaged ({cause}). Restore it from a copy, or move it away to begin a new store. "
        "The record does not depend on it: `imputeflow verify --offline` checks that."
    )


def _revision(database: Path) -> str:
    """MLflow would take an emptied store for a new one, and build its tables without a word."""
    with closing(sqlite3.connect(database, timeout=60)) as store:
        try:
            if lacking := _TABLES - {name for (name,) in store.execute("SELECT name FROM sqlite_master")}:
                raise _damaged(database, f"it has no table {min(lacking)}")
            return str(store.execute("SELECT max(version_num) FROM alembic_version").fetchone()[0])
        except sqlite3.DatabaseError as error:
            if "locked" in str(error):
                raise
            raise _damaged(database, error) from None


def require_sound(database: Path) -> None:
    """Reads every page, and compares each index with its table."""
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
    from alembic.script import ScriptDirectory
    from mlflow.store.db.utils import _get_alembic_config, _upgrade_db
    from sqlalchemy import NullPool, create_engine

    scripts = ScriptDirectory.from_config(_get_alembic_config(""))
    if revision not in {script.revision for script in scripts.walk_revisions()}:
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
            _upgrade_db(create_engine(sqlite_uri(upgraded), poolclass=NullPool))
            copy_store(upgraded, database)
        finally:
            upgraded.unlink(missing_ok=True)
    print(
        f"{database} was migrated for MLflow {version('mlflow')}, and earlier releases cannot open it. "
        f"The store as it was is {before.name}.",
        file=sys.stderr,
    )
