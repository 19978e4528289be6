"""Prefect tasks, usable in a flow of your own. They change no Prefect or MLflow setting."""

from importlib import import_module
from typing import Any

__all__ = ["analyse", "describe", "impute", "pool", "read_data", "validate_data", "validate_sets"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'imputeflow.tasks' has no attribute {name!r}")
    return getattr(import_module("imputeflow.tasks.statistics"), name)
