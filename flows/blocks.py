"""The Prefect block for a team's MLflow server. Prefect imports this module at every start: keep it light."""

import os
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
        values = {
            f"MLFLOW_TRACKING_{name.upper()}": value.get_secret_value()
            if isinstance(value, SecretStr)
            else value
            for name in ("uri", "username", "password", "token")
            for value in [getattr(self, name)]
        }
        before = {name: os.environ.get(name) for name in values}
        try:
            _set_environment(values)
            yield
        finally:
            _set_environment(before)


def _set_environment(values: dict[str, str | None]) -> None:
    for name, value in values.items():
        if value:
            os.environ[name] = value
        else:
            os.environ.pop(name, None)
