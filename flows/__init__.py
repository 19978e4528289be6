"""Prefect flows: the order of the steps."""

from importlib import import_module
from typing import Any

_HOME_OF = {
    "load_plan": "plan.load",
    "recording": "flows.own_flow",
    "run_plan": "flows.deployed",
    "Tracking": "flows.blocks",
}

__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'imputeflow.flows' has no attribute {name!r}")
    return getattr(import_module(f"imputeflow.{_HOME_OF[name]}"), name)
