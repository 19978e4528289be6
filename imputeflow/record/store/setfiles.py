"""One imputed set on disk: a Parquet row for each filled cell, with the chain's traces as metadata.

A cell's value is in `value` if it is a number or a truth value, and else in `text`, where a date has the form of
ISO 8601. `code` has the cell as `imputation/coding.py` codes it, wherever that is not `value` itself. Where analyses
needed models of their own, their cells follow as `value_2`, `text_2`, `code_2` and so on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from numbers import Real
from pathlib import Path
from typing import Any, overload

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from imputeflow.data.dataset import Dataset
from imputeflow.events import Event
from imputeflow.imputation.coding import with_fills
from imputeflow.imputation.engine import Draw
from imputeflow.record.store.files import writing
from imputeflow.record.store.snapshots import metadata_of, with_metadata

_BYTES_HELD = 32_000_000


def diagnostics_of(draw: Draw) -> dict[str, Any]:
    return {
        "events": [asdict(event) | {"count": int(event.count)} for event in draw.events],
        "traces": {
            column: {
                statistic: np.asarray(values, dtype=float).tolist() for statistic, values in traces.items()
            }
            for column, traces in draw.traces.items()
        },
    }


def write_set(path: Path, dataset: Dataset, cells: Mapping[str, np.ndarray], draw: Draw) -> None:
    counts = {name: len(rows) for name, rows in cells.items()}
    codes = np.repeat(np.arange(len(cells), dtype=np.int32), np.array(list(counts.values()), dtype=int))
    fields = {
        "column": pa.DictionaryArray.from_arrays(codes, pa.array(list(cells), pa.string())),
        "row": np.concatenate([np.empty(0, np.int64), *cells.values()]),
    }
    for number, by_column in enumerate((draw.fills, *draw.separate), 1):
        coded = np.concatenate([np.empty(0), *(by_column[name] for name in cells)])
        decoded = [_decoded(dataset, name, rows, by_column[name]) for name, rows in cells.items()]
        values = np.concatenate([np.empty(0), *(numbers for numbers, _ in decoded)])
        fields |= {
            _field("value", number): values,
            _field("text", number): pa.chunked_array([texts for _, texts in decoded], pa.string()),
            _field("code", number): pa.array(coded, mask=coded.view(np.int64) == values.view(np.int64)),
        }
    table = pa.table(fields)
    # A staged set is checked before it is resumed, and waits for the disk when it is recorded.
    with writing(path, waits=False) as partial:
        pq.write_table(
            with_metadata(table, {"counts": counts, **diagnostics_of(draw)}),
            partial,
            use_dictionary=[name for name in fields if name.startswith(("column", "text", "code"))],
            column_encoding={"row": "DELTA_BINARY_PACKED"},
            write_statistics=False,
            write_page_checksum=True,
        )


def _field(name: str, model: int) -> str:
    return f"{name}_{model}" if model > 1 else name


def _decoded(dataset: Dataset, name: str, rows: np.ndarray, coded: np.ndarray) -> tuple[np.ndarray, pa.Array]:
    """The cells as the completed set has them: those that are numbers, and those that are text."""
    column, no_text = dataset.columns[name], pa.nulls(len(rows), pa.string())
    if column.is_categorical:
        # The last stands for a cell that a skip pattern leaves empty.
        levels, at = [*column.levels, np.nan], np.nan_to_num(coded, nan=-1).astype(int)
        is_number = [isinstance(level, Real | np.bool_) for level in levels]
        numbers = [float(level) if is_so else np.nan for level, is_so in zip(levels, is_number, strict=True)]
        texts = [None if is_so else str(level) for level, is_so in zip(levels, is_number, strict=True)]
        return np.array(numbers)[at], pa.array(texts, pa.string()).take(at % len(levels))
    values = dataset.frame[name]
    if values.dtype == np.float64:
        return np.asarray(coded, dtype=float), no_text
    completed = with_fills(values, column, rows, coded).take(rows)
    if column.type == "date":
        dates = [None if pd.isna(each) else each.isoformat() for each in completed]
        return np.full(len(rows), np.nan), pa.array(dates, pa.string())
    return completed.to_numpy(dtype=float, na_value=np.nan), no_text


def _read(path: Path, *prefixes: str) -> tuple[pa.Table, dict[str, Any]]:
    """The fields whose names start so."""
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        names = [name for name in file.schema_arrow.names if name.startswith(prefixes)]
        return file.read(names, use_threads=False), metadata_of(file.schema_arrow, path)


def _by_column(field: pa.ChunkedArray, counts: Mapping[str, int]) -> dict[str, np.ndarray]:
    ends = np.cumsum(list(counts.values()), dtype=int)
    return dict(zip(counts, np.split(field.to_numpy(), ends), strict=False))


def read_cells(path: Path) -> dict[str, np.ndarray]:
    fields, metadata = _read(path, "row")
    return _by_column(fields["row"], metadata["counts"])


def read_set(path: Path) -> Draw:
    fields, metadata = _read(path, "value", "code")
    coded = []
    for name in (each for each in fields.column_names if each.startswith("value")):
        code = name.replace("value", "code")
        has_codes = code in fields.column_names and fields[code].null_count < len(fields)
        coded.append(pc.coalesce(fields[code], fields[name]) if has_codes else fields[name])
    fills, *separate = (_by_column(each, metadata["counts"]) for each in coded)
    traces = {
        column: {statistic: np.array(values, dtype=float) for statistic, values in stored.items()}
        for column, stored in metadata["traces"].items()
    }
    return Draw(fills, tuple(Event(**event) for event in metadata["events"]), traces, tuple(separate))


def differing_columns(first: Draw, second: Draw) -> list[str]:
    """The columns whose fills differ in any bit."""

    def bits(draw: Draw, name: str) -> list[bytes]:
        every = (draw.fills, *draw.separate)
        return [np.asarray(fills[name], dtype=float).tobytes() for fills in every if name in fills]

    return [name for name in first.fills | second.fills if bits(first, name) != bits(second, name)]


class StoredDraws(Sequence[Draw]):
    """Sets that are read when they are asked for, so that memory does not grow with m. The first few megabytes stay."""

    def __init__(self, paths: Sequence[Path], keep: object = None) -> None:
        self.paths = list(paths)
        self._keep = keep  # An unpacked export's folder lasts only while something refers to it.
        self._held: dict[Path, Draw] = {}
        self._room = _BYTES_HELD

    def __len__(self) -> int:
        return len(self.paths)

    @overload
    def __getitem__(self, index: int) -> Draw: ...
    @overload
    def __getitem__(self, index: slice) -> "StoredDraws": ...
    def __getitem__(self, index: int | slice) -> "Draw | StoredDraws":
        if isinstance(index, slice):
            return StoredDraws(self.paths[index], self._keep)
        if (draw := self._held.get(path := self.paths[index])) is None:
            draw = read_set(path)
            arrays = [
                *(values for fills in (draw.fills, *draw.separate) for values in fills.values()),
                *(values for each in draw.traces.values() for values in each.values()),
            ]
            if (room := self._room - sum(values.nbytes + 200 for values in arrays)) > 0:
                self._held[path], self._room = draw, room
        return draw
