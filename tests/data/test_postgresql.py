import pandas as pd
import pytest
import sqlalchemy

from imputeflow.data.read import read_table
from imputeflow.errors import PlanError
from tests.data.forms import CLEAN
from tests.flows.services import needs_postgresql, postgresql


@needs_postgresql
def test_a_server_gives_the_clean_table_and_is_only_read(monkeypatch):
    with postgresql() as address:
        engine = sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool)
        CLEAN.to_sql(
            "visits", engine, index=False, dtype={"seen": sqlalchemy.Date, "cost": sqlalchemy.Numeric}
        )
        with engine.begin() as connection:
            connection.exec_driver_sql("CREATE SEQUENCE counter")
        monkeypatch.setenv("STUDY_DB", address)
        table = read_table("env:STUDY_DB", query="SELECT * FROM visits WHERE city LIKE '%' ORDER BY subject")
        pd.testing.assert_frame_equal(table, CLEAN)
        with pytest.raises(PlanError, match="read-only"):
            read_table("env:STUDY_DB", query="SELECT nextval('counter')")
        with pytest.raises(PlanError, match="does not fit its type") as refusal:
            read_table("env:STUDY_DB", query="SELECT city::int FROM visits")
        assert "Zürich" not in str(refusal.value)
    with pytest.raises(PlanError, match="cannot be reached"):
        read_table("env:STUDY_DB", query="SELECT 1")
