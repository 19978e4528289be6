import pytest

from imputeflow.record.store import schemas
from tests.record.store.schemas import MIGRATE, dump, migrated


@pytest.mark.parametrize("package", MIGRATE)
def test_a_shipped_schema_is_what_the_migrations_build(package, tmp_path):
    if not schemas.start_from_schema(package, tmp_path / "shipped.db"):
        pytest.skip(f"No schema is shipped for this release of {package}")

    def parts(database):
        """Alembic writes a table's constraints in no fixed order."""
        return sorted(sorted(line.replace(",", " ").split()) for line in dump(database).splitlines())

    assert parts(tmp_path / "shipped.db") == parts(migrated(package, tmp_path))


def test_another_release_builds_its_own_store(tmp_path, monkeypatch):
    monkeypatch.setattr(schemas, "version", lambda package: "99.0")
    assert not schemas.start_from_schema("mlflow", tmp_path / "mlflow.db") and not list(tmp_path.iterdir())
