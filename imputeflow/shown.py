"""How a notebook shows an object. The renderers lie in `report/`, and load only when one is asked for."""

from importlib import import_module
from typing import Any

from imputeflow import builtins


def renderer(name: str) -> Any:
    return getattr(import_module(builtins.NOTEBOOK), name)
