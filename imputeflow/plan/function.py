"""A Python function as an analysis. Only a plan that is written in Python can hold one."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from textwrap import dedent
from typing import Any, Self

from pydantic import PrivateAttr

from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.section import Section

_MODEL = "function"


class PythonFunction(Section):
    """A record keeps its name and its source, which nothing ever runs."""

    name: str
    source: str | None = None
    _call: Callable[..., Any] | None = PrivateAttr(default=None)

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Self:
        inner = function.func if isinstance(function, partial) else function
        inner = inspect.unwrap(
            inner if inspect.isroutine(inner) or hasattr(inner, "__wrapped__") else type(inner)
        )
        source = None
        with suppress(OSError, TypeError):  # Python keeps none of what was typed at its prompt.
            source = dedent(inspect.getsource(inner))
        described = cls(name=inner.__name__, source=source)
        described._call = function
        return described

    def __getstate__(self) -> dict[Any, Any]:
        """Workers that draw sets get the analyses, and a function may hold what cannot be sent to them."""
        return super().__getstate__() | {"__pydantic_private__": {"_call": None}}

    @property
    def call(self) -> Callable[..., Any] | None:
        """None for one that was read from a record, or sent to another process."""
        return self._call


def functions_in(analyses: Mapping[str, AnalysisPlan]) -> list[str]:
    """The names of those that are functions."""
    return [name for name, analysis in analyses.items() if analysis.model == _MODEL]


def with_functions(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a plan or an estimand, with each analysis that is a function written as a model."""
    described = dict(keys)
    for section, describe in (("analyses", as_analysis), ("estimands", with_functions)):
        if isinstance(entries := keys.get(section), Mapping):
            described[section] = {
                name: describe(entry) if isinstance(entry, Mapping) or section == "analyses" else entry
                for name, entry in entries.items()
            }
    return described


def as_analysis(entry: Any) -> Any:
    """A function stands alone, or under `model` beside keys such as `where`."""
    keys = {"model": entry} if callable(entry) else entry
    if isinstance(keys, Mapping) and callable(keys.get("model")):
        return {**keys, "model": _MODEL, "function": PythonFunction.of(keys["model"])}
    return entry
