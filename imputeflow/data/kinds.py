"""What a column holds, whichever of pandas' many dtypes stores it."""

from typing import Literal

import pandas as pd
import pyarrow as pa
from pandas.api import types

Kind = Literal["number", "boolean", "date", "string", "category", "mixed", "empty", "other"]

_KIND_OF_OBJECTS: dict[str, Kind] = {
    "integer": "number",
    "floating": "number",
    "mixed-integer-float": "number",
    "decimal": "number",
    "boolean": "boolean",
    "date": "date",
    "datetime": "date",
    "datetime64": "date",
    "string": "string",
    "empty": "empty",
}


def kind_of(values: pd.Series) -> Kind:
    """`mixed` is words and numbers in one column; `other` is lists, durations and the like."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if types.is_bool_dtype(dtype):
        return "boolean"
    if types.is_numeric_dtype(dtype):
        return "other" if types.is_complex_dtype(dtype) else "number"
    if types.is_datetime64_any_dtype(dtype):
        return "date"
    if isinstance(dtype, pd.StringDtype):
        return "string"
    observed = values.dropna().astype(object)
    inferred = types.infer_dtype(observed)
    if inferred.startswith("mixed") and inferred not in _KIND_OF_OBJECTS:
        return (
            "mixed" if all(isinstance(cell, str) or types.is_number(cell) for cell in observed) else "other"
        )
    return _KIND_OF_OBJECTS.get(inferred, "other")


def as_arrow_text(values: pd.Series) -> pa.Array:
    """The cells as one Arrow array of text, null where missing."""
    text = pa.array(values.astype("str"), pa.large_string(), from_pandas=True)
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
