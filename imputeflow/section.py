"""The base of every part of a plan, and its translation of mistakes into plain messages."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from imputeflow.errors import PlanError, suggest

Key = Sequence[str | int]
# What mice, PROC MI and pandas call our keys. By spelling alone, maxit would be taken for max_m.
_OUR_KEYS = {
    **dict.fromkeys(("maxit", "max_iter", "maxiter", "niter", "nbiter"), ("iterations",)),
    **dict.fromkeys(("nimpute", "n_imputations"), ("m",)),
    "predictorMatrix": ("predictors",),
    "visitSequence": ("visit_order",),
    **dict.fromkeys(("defaultMethod", "defaults_version"), ("defaults",)),
    "random_state": ("seed",),
    "sep": ("delimiter",),
    "sheet_name": ("sheet",),
    **dict.fromkeys(("skiprows", "skip", "header"), ("header_row",)),
    "dayfirst": ("date_order",),
    "dtype": ("columns",),
    "subset": ("where",),
}


def one_or_many(given: Any) -> Any:
    """Lets a key that takes a list take a single value too."""
    return (given,) if isinstance(given, str | int | float | dict) else given


class _UnknownKey(ValueError):
    def __init__(self, name: object, known: Sequence[str]) -> None:
        ours = [key for key in _OUR_KEYS.get(str(name), ()) if key in known]
        super().__init__(f"This key is unknown. {f'Use {ours[0]}.' if ours else suggest(name, known)}")
        self.name = str(name)


class Section(BaseModel):
    """A frozen group of plan keys. Engines and models declare their options as subclasses."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and cls.model_config.get("extra") == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for name in given:
                if name not in known:
                    raise _UnknownKey(name, known)
        return given


class OpenSection(Section):
    """A section whose other keys are the options of the engine or model that it names."""

    model_config = ConfigDict(extra="allow", frozen=True)

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    def parse_options(self, options_class: "type[S]", key: Key) -> "S":
        """The other keys, checked against the class that declares them."""
        known = [*options_class.model_fields, *type(self).model_fields]
        for name in self.options:
            if name not in known:
                raise PlanError(str(_UnknownKey(name, known)), (*key, name))
        return parse_section(options_class, self.options, key)


S = TypeVar("S", bound=Section)


def parse_section(section_class: type[S], given: object, key: Key = ()) -> S:
    """Validate `given`, raising a PlanError that names the first wrong key."""
    try:
        return section_class.model_validate(given)
    except ValidationError as error:
        problem = max(error.errors(include_url=False), key=lambda each: len(_path(given, each["loc"])))
        path = _path(given, problem["loc"])
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, _UnknownKey):
            raise PlanError(str(cause), (*key, *path, cause.name)) from None
        if problem["type"] == "missing":
            raise PlanError("This key is required; add it.", (*key, *path, problem["loc"][-1])) from None
        if problem["type"] in ("model_type", "dict_type"):
            raise PlanError("This must hold keys with values, as in {key: value}.", (*key, *path)) from None
        message = str(cause) if cause else problem["msg"].replace("Input should", "This should") + "."
        raise PlanError(message, (*key, *path)) from None


def _path(given: Any, location: Key) -> list[str | int]:
    """The steps of pydantic's location that are real keys; the rest name branches of a union."""
    path: list[str | int] = []
    for step in location:
        is_item = isinstance(given, list | tuple) and isinstance(step, int) and step < len(given)
        if is_item or (isinstance(given, Mapping) and step in given):
            given = given[step]
            path.append(step)
    return path
