"""Tables for spreadsheets, in which no text becomes a formula."""

import os
import re
from typing import IO, Any

import numpy as np
import pandas as pd

from imputeflow.data.kinds import kind_of

_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str] | IO[str]) -> None:
    """UTF-8 CSV without the index. Text that a spreadsheet would compute gets a leading apostrophe."""
    safe = frame.copy(deep=False)
    for position, (_, values) in enumerate(frame.items()):
        if kind_of(values) not in ("number", "boolean", "date"):
            codes, distinct = pd.factorize(values.astype("str"))
            safe.isetitem(position, np.array([*map(_inert, distinct), None], dtype=object)[codes])
    safe.columns = [_inert(name) for name in frame.columns]
    # With this line end, a cell that holds a bare carriage return is quoted, and so starts no new row.
    safe.to_csv(path, index=False, lineterminator="\r\n")


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and _FORMULA_START.match(cell) and not _PLAIN_NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell
