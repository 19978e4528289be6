"""The Prefect block for a team's MLflow server. Prefect imports this module at every start: keep it light."""

from collections.abc import Iterator
from contextlib import contextmanager

from prefect.blocks.core import Block
from pydantic import Field, SecretStr


class Tracking(Block):
    """Where imputeflow's runs are tracked, and with which credentials."""

    _block_type_name = "imputeflow tracking"
    _block_type_slug = "imputeflow-tracking"

    uri: SecretStr = Field(title="Tracking URI", description="An MLflow server's address, or a database's.")
    username: str | None = None
    password: SecretStr | None = None
    token: SecretStr | None = None

    @contextmanager
    def _applied(self) -> Iterator[None]:
        """MLflow takes credentials only from the environment. Those of another server must not be sent."""
        values = {}
        for name in ("uri", "username", "password", "token"):
            value = getattr(self, name)
            text = value.get_secret_value() if isinstance(value, SecretStr) else value
            values[f"MLFLOW_TRACKING_{name.upper()}"] = text or None
        from imputeflow.record.tracking.local_store import environment

        with environment(values):
            yield
