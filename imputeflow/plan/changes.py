"""A change to a plan in a reader's words, and whether it changes what is estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from imputeflow.endpoint import ENDPOINTS, Aspect
from imputeflow.endpoint import KEY as ENDPOINT_KEY
from imputeflow.wording import counted

_ASPECTS = {
    "data.where": Aspect.ROWS,
    "data.query": Aspect.ROWS,
    "data.sheet": Aspect.ROWS,
    "imputation.after_dropout": Aspect.ASSUMPTION,
    "imputation.mnar": Aspect.ASSUMPTION,
}
_ASPECTS_OF_AN_ANALYSIS = {"where": Aspect.ROWS, "responder": Aspect.OUTCOME}
# These keys of an analysis leave its estimates what they are.
_OF_THE_INFERENCE = ("confidence", "df", "tests", "margin", "superiority", "reweight")
_SECTIONS = {
    "data": "the reading of the data",
    ENDPOINT_KEY: "the trial's design",
    "imputation": "the imputation",
    "analyses": "the analysis",
    "sensitivity": "the sensitivity analysis",
    "multiplicity": "the testing strategy",
    "primary": "the choice of the primary result",
    "gates": "the gates",
    "estimands": "the estimands",
}


@dataclass(frozen=True)
class PlanChange:
    """`key` is a path, such as `estimands.mar.trial.outcome`."""

    key: str
    before: Any
    after: Any

    @property
    def _path(self) -> list[str]:
        """Within its estimand, where it has one."""
        steps = self.key.partition(" (")[0].split(".")
        if steps[0] == "estimands":
            sections = (at for at in range(2, len(steps)) if steps[at] in _SECTIONS)
            return steps[next(sections, 0) :]
        return steps

    @property
    def aspect(self) -> Aspect | None:
        """What it redefines. With None, the same quantity is estimated as before."""
        section, *keys = self._path
        if section == ENDPOINT_KEY:
            return _endpoint_aspects().get(keys[0]) if keys else Aspect.OUTCOME
        if section == "analyses":
            if len(keys) < 2 or not set(keys[1:]).isdisjoint(_OF_THE_INFERENCE):
                return None
            if keys[-1] == "formula" and _response(self.before) != _response(self.after):
                return Aspect.OUTCOME
            return _ASPECTS_OF_AN_ANALYSIS.get(keys[-1], Aspect.MODEL)
        return _ASPECTS.get(".".join(self._path[:2]))

    @property
    def subject(self) -> str:
        """Such as "the outcome"."""
        return self.aspect or _SECTIONS.get(self._path[0], "the plan")

    def __str__(self) -> str:
        before, after = (_in_words(value, self._path[-1]) for value in (self.before, self.after))
        opening = f"{self.subject[0].upper()}{self.subject[1:]} changed: {self.key}"
        if before == after:
            return f"{opening} is still {after}, but with other content."
        return f"{opening} was {before}, and is {after}."


def _response(formula: str | None) -> str:
    return "".join((formula or "").partition("~")[0].split())


@cache
def _endpoint_aspects() -> dict[str, Aspect]:
    return {key: aspect for each in ENDPOINTS.in_order() for key, aspect in each.defining_keys.items()}


@cache
def _keys_of_tables() -> set[str]:
    return {key for each in ENDPOINTS.in_order() for key in each.file_keys}


def _in_words(value: Any, key: str) -> str:
    """A table that is written into the plan holds subjects' rows, so only its size is given."""
    if value is None or value in ([], {}):
        return "not set"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name}: {_in_words(each, name)}" for name, each in value.items()) + "}"
    if isinstance(value, list):
        if key in _keys_of_tables():
            return f"a table of {counted(len(value), 'row')}"
        return "[" + ", ".join(_in_words(each, key) for each in value) + "]"
    return f"“{value}”" if isinstance(value, str) else str(value).lower()
