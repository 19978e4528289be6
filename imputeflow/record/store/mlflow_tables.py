"""The three things that we need of an MLflow database, and for which MLflow has no public interface.

- Correcting an artifact location. MLflow stores absolute paths, which are wrong once a workspace has moved.
- Its schema's revision. MLflow's client would migrate a team's database without asking.
- Reading every metric's history at once, for `verify`. The client takes a call for each metric of each run.

No other module names MLflow's tables.
"""

import sqlite3
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from typing import Any

TABLES = {"alembic_version", "experiments", "runs", "metrics", "latest_metrics", "params", "tags"}
_IDS_AT_ONCE = 500


@cache
def known_revisions() -> list[str]:
    """Those of the installed MLflow, the newest first."""
    from alembic.script import ScriptDirectory

    migrations = ScriptDirectory(str(files("mlflow") / "store" / "db_migrations"))
    return [script.revision for script in migrations.walk_revisions()]


class Tables:
    """Of a SQLAlchemy connection, or of one by sqlite3, which spares a command the import."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection

    def _execute(self, statement: str, **values: Any) -> list[Any]:
        if isinstance(self._connection, sqlite3.Connection):
            return self._connection.execute(statement, values).fetchall()
        from sqlalchemy import text

        result = self._connection.execute(text(statement), values)
        return list(result) if result.returns_rows else []

    def _select_among(self, statement: str, among: Iterable[str]) -> list[Any]:
        """`statement` ends with IN."""
        wanted, rows = list(among), []
        for first in range(0, len(wanted), _IDS_AT_ONCE):
            values = {f"v{at}": value for at, value in enumerate(wanted[first : first + _IDS_AT_ONCE])}
            rows += self._execute(f"{statement} ({', '.join(f':{name}' for name in values)})", **values)
        return rows

    def revision(self) -> str:
        return str(self._execute("SELECT max(version_num) FROM alembic_version")[0][0])

    def experiment_places(self) -> dict[int, str]:
        found = self._execute("SELECT experiment_id, artifact_location FROM experiments")
        return {number: str(location) for number, location in found}

    def run_places(self, root: str = "") -> list[tuple[str, int, str]]:
        """The id, experiment and artifact location of each run whose location begins so."""
        statement = "SELECT run_uuid, experiment_id, artifact_uri FROM runs WHERE artifact_uri LIKE :start"
        return [
            (run_id, number, str(uri)) for run_id, number, uri in self._execute(statement, start=f"{root}%")
        ]

    def place_run(self, run_id: str, uri: str) -> None:
        self._execute("UPDATE runs SET artifact_uri = :uri WHERE run_uuid = :run", uri=uri, run=run_id)

    def place_experiment(self, number: int, uri: str) -> None:
        statement = "UPDATE experiments SET artifact_location = :uri WHERE experiment_id = :number"
        self._execute(statement, uri=uri, number=number)

    def metric_points(self, run_ids: Iterable[str]) -> list[Any]:
        """Every value that was ever logged for a metric of these runs."""
        return self._select_among("SELECT * FROM metrics WHERE run_uuid IN", run_ids)

    def runs_tagged(self, key: str, values: Iterable[str]) -> list[str]:
        """The runs, in any experiment, whose tag has one of the values."""
        found = self._select_among("SELECT * FROM tags WHERE value IN", values)
        return [row.run_uuid for row in found if row.key == key]
