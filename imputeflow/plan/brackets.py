"""Splitting a formula's text where no bracket or quote encloses it."""

import re

from imputeflow.errors import PlanError
from imputeflow.plan import limits

QUOTED = r"""'[^']*'|"[^"]*"|`[^`]+`"""
_CLOSER_OF = {"(": ")", "[": "]", "{": "}"}


def split(text: str, operator: str) -> list[tuple[str, str]]:
    """(operator before, piece) for each piece between operators that no bracket or quote encloses."""
    pieces, closers, start, sign = [], [], 0, ""
    for match in re.finditer(rf"{QUOTED}|[(\[{{)\]}}]|(?P<operator>{operator})", text):
        if match[0] in _CLOSER_OF:
            closers.append(_CLOSER_OF[match[0]])
            if len(closers) > limits.NESTING.value:
                raise RecursionError
        elif match[0] in _CLOSER_OF.values():
            if not closers or closers.pop() != match[0]:
                raise PlanError("Its brackets do not match.")
        elif match["operator"] and not closers:
            pieces.append((sign, text[start : match.start()].strip()))
            start, sign = match.end(), match[0]
    if closers:
        raise PlanError("Its brackets do not match.")
    return [*pieces, (sign, text[start:].strip())]


def pieces_of(text: str, operator: str) -> list[str]:
    return [piece for _, piece in split(text, operator)]


def inside(text: str, opener: str = "(") -> str | None:
    """What one pair of brackets around the whole text holds."""
    if not (text.startswith(opener) and text.endswith(_CLOSER_OF[opener])):
        return None
    try:
        split(text[1:-1], ",")
    except PlanError:
        return None
    return text[1:-1]


def arguments_of(text: str, function: str) -> list[str] | None:
    inner = inside(text.removeprefix(function).lstrip()) if text.startswith(function) else None
    return None if inner is None else pieces_of(inner, ",")
