"""One imputed set on disk: a Parquet row for each filled cell, with the chain's traces as metadata.

`value` is coded as in `imputation/coding.py`: a number is itself and a level is its position. Where analyses needed
models of their own, their values follow as `value_2`, `value_3` and so on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, overload

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from imputeflow.events import Event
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


def write_set(path: Path, cells: Mapping[str, np.ndarray], draw: Draw) -> None:
    counts = {name: len(rows) for name, rows in cells.items()}
    codes = np.repeat(np.arange(len(cells), dtype=np.int32), np.array(list(counts.values()), dtype=int))
    table = pa.table(
        {
            "column": pa.DictionaryArray.from_arrays(codes, pa.array(list(cells), pa.string())),
            "row": np.concatenate([np.empty(0, np.int64), *cells.values()]),
            **{
                f"value_{number}" if number > 1 else "value": np.concatenate(
                    [np.empty(0), *(fills[n] for n in cells)]
                )
                for number, fills in enumerate((draw.fills, *draw.separate), 1)
            },
        }
    )
    # A staged set is checked before it is resumed, and waits for the disk when it is recorded.
    with writing(path, waits=False) as partial:
        pq.write_table(
            with_metadata(table, {"counts": counts, **diagnostics_of(draw)}),
            partial,
            use_dictionary=["column"],
            column_encoding={"row": "DELTA_BINARY_PACKED"},
            write_statistics=False,
            write_page_checksum=True,
        )


def _read(path: Path, prefix: str) -> tuple[list[dict[str, np.ndarray]], dict[str, Any]]:
    """Each field whose name starts so, by column."""
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        metadata = metadata_of(file.schema_arrow, path)
        fields = file.read(
            [name for name in file.schema_arrow.names if name.startswith(prefix)], use_threads=False
        )
    counts = metadata["counts"]
    ends = np.cumsum(list(counts.values()), dtype=int)
    return [
        dict(zip(counts, np.split(each.to_numpy(), ends), strict=False)) for each in fields.columns
    ], metadata


def read_cells(path: Path) -> dict[str, np.ndarray]:
    return _read(path, "row")[0][0]


def read_set(path: Path) -> Draw:
    (fills, *separate), metadata = _read(path, "value")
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
