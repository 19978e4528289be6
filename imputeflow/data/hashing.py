"""SHA-256 of a file's bytes, and of a table's content whatever its format or dtypes."""

import hashlib
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from imputeflow.data.kinds import as_arrow_text, kind_of
from imputeflow.data.threads import in_threads

# Records hold these hashes, so a change to what is hashed needs a new version beside this one.
_VERSION = "imputeflow table 1"
_STRETCH = 1 << 16


def file_sha256(path: str | os.PathLike[str]) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def table_sha256(frame: pd.DataFrame) -> str:
    """The hash of the column names, the order of rows and columns, and every cell.

    The index and the storage type do not count: 1, 1.0 and True are one value, and a category is its text.
    """
    digests = in_threads(_column_sha256, [values for _, values in frame.items()])
    columns = list(zip(map(str, frame.columns), digests, strict=True))
    return hashlib.sha256(json.dumps([_VERSION, len(frame), columns]).encode()).hexdigest()


def _column_sha256(values: pd.Series) -> str:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if values.dtype == "float64":
        return _floats_sha256(values.to_numpy())
    missing = values.isna().to_numpy()
    observed = pd.Series(values.array[~missing], dtype=values.dtype, copy=False) if missing.any() else values
    digest = hashlib.sha256(np.packbits(missing).tobytes())
    if len(observed):
        for part in _canonical(observed):
            digest.update(part)
    return digest.hexdigest()


def _floats_sha256(numbers: np.ndarray) -> str:
    """The same hash as any other numbers get, by stretches that stay in the processor's cache."""
    missing = np.isnan(numbers)
    digest = hashlib.sha256(np.packbits(missing).tobytes() + (b"" if missing.all() else b"number"))
    for first in range(0, len(numbers), _STRETCH):
        observed = numbers[first : first + _STRETCH].compress(~missing[first : first + _STRETCH])
        observed += 0.0
        digest.update(observed.astype("<f8", copy=False).data)
    return digest.hexdigest()


def _canonical(observed: pd.Series) -> list[bytes | memoryview]:
    kind = kind_of(observed)
    if kind in ("number", "boolean"):
        numbers = observed.to_numpy(dtype="<f8") + 0.0  # Adding zero turns -0.0 into 0.0.
        if not types.is_integer_dtype(observed) or np.abs(numbers).max() < 2**53:
            return [b"number", numbers.data]
    if kind == "date":
        moments = pd.DatetimeIndex(pd.to_datetime(observed, utc=True, cache=False))
        microseconds = moments.as_unit("us").asi8.astype("<i8", copy=False).ravel()
        nanoseconds = moments.nanosecond if moments.unit == "ns" else np.zeros(len(moments), "<i2")
        return [b"date", microseconds.data, np.asarray(nanoseconds, "<i2").data]
    text = as_arrow_text(observed)
    ends = np.frombuffer(text.buffers()[1], dtype=np.int64)[text.offset : text.offset + len(text) + 1]
    return [
        b"text",
        np.diff(ends).astype("<i8", copy=False).data,
        memoryview(text.buffers()[2])[ends[0] : ends[-1]],
    ]
