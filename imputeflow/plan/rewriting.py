"""Writing into a formula's text what only the table can say: each basis's numbers, and the terms of `.`."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from imputeflow.errors import PlanError
from imputeflow.plan import limits
from imputeflow.plan.bases import ARGUMENTS, Call
from imputeflow.plan.brackets import QUOTED, inside, pieces_of
from imputeflow.plan.formula import Formula, parse_formula
from imputeflow.section import Key


def fix_bases(
    text: str, observed: Callable[[str], np.ndarray], key: Key = (), functions: Iterable[str] = ARGUMENTS
) -> str:
    """The formula with a `fixed` argument in each basis, worked out from the values of its first argument."""
    pieces, done = [], 0
    for match in re.finditer(rf"{QUOTED}|(?<![\w.])(?P<function>{'|'.join(functions)})\s*\(", text):
        ends = (at for at in range(match.end(), len(text)) if text[at] == ")")
        if not match["function"] or match.start() < done:
            continue
        try:
            end = next((at for at in ends if inside(text[match.end() - 1 : at + 1]) is not None), None)
            if end is None:
                continue
            call = Call.read(match["function"], pieces_of(text[match.end() : end], ","))
            if "fixed" not in call.settings:
                pieces += [text[done:end], f", fixed={call.fixed_from(observed(call.of))!r}"]
                done = end
        except RecursionError:
            raise PlanError(limits.NESTING.refusal("The formula"), key) from None
        except PlanError as error:
            raise PlanError(f"The formula '{text}' is wrong. {error.message}", key) from None
    return "".join([*pieces, text[done:]])


def has_dot(text: str) -> bool:
    return with_dot(text, []) != text


def with_dot(text: str, terms: Sequence[str]) -> str:
    """The formula with these terms in place of each `.`."""
    written = f"({' + '.join(terms)})" if terms else "(`.` + `..`)"
    return re.sub(
        rf"{QUOTED}|(?P<dot>(?<![\w.])\.(?![\w.]))",
        lambda match: written if match["dot"] else match[0],
        text,
    )


def outline_of(text: str, key: Key = ()) -> Formula:
    """Where there is no table yet: its syntax is checked, and its response and groups are right, but not its terms."""
    return parse_formula(with_dot(fix_bases(text, lambda _: np.linspace(-1e12, 1e12, 99), key), []), key)
