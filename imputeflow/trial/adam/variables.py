"""A dataset's variables, and one pass over its rows that measures them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

VariableType = Literal["text", "integer", "float", "date", "datetime"]
# What a block holds where a value is missing, if that is not NaN.
EMPTY = {
    "text": np.array("", dtype=object),
    "date": np.datetime64("NaT", "us"),
    "datetime": np.datetime64("NaT", "us"),
}


@dataclass(frozen=True)
class Variable:
    """`origin` and `derivation` are as define.xml has them. `length` is in bytes."""

    name: str
    label: str
    type: VariableType
    origin: Literal["Predecessor", "Derived", "Assigned"]
    derivation: str
    length: int = 8
    key: int | None = None
    # The least and the greatest magnitude, apart from 0.
    extremes: tuple[float, float] = (1.0, 1.0)
    is_ascii: bool = True


@dataclass(frozen=True, eq=False)
class Stream:
    """`blocks` gives the rows anew at each call, so that they are never all in memory.

    In a block, text is "" where it is missing, and a number or a date is NaN or NaT.
    """

    name: str
    label: str
    study: str
    time: str
    variables: Sequence[Variable]
    blocks: Callable[[], Iterator[pd.DataFrame]]
    records: int = 0

    def measured(self) -> "Stream":
        variables = {
            each.name: replace(each, length=1) if each.type == "text" else each for each in self.variables
        }
        records = 0
        for block in self.blocks():
            records += len(block)
            for name, each in variables.items():
                if each.type == "text":
                    texts = set(block[name].tolist())
                    longest = max(each.length, *(len(text.encode()) for text in texts))
                    is_ascii = each.is_ascii and all(map(str.isascii, texts))
                    variables[name] = replace(each, length=longest, is_ascii=is_ascii)
                elif each.type == "float":
                    sizes = np.abs(block[name].to_numpy())
                    sizes = np.append(sizes[sizes > 0], each.extremes)
                    variables[name] = replace(each, extremes=(sizes.min(), sizes.max()))
        return replace(self, variables=list(variables.values()), records=records)

    def described(self) -> pd.DataFrame:
        """A row for each variable, with what define.xml needs."""
        keys = ("name", "label", "type", "length", "key", "origin", "derivation")
        rows = [{"dataset": self.name} | {key: getattr(each, key) for key in keys} for each in self.variables]
        return pd.DataFrame(rows).astype({"key": "Int64"})
