"""Parquet and Feather."""

from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
from pyarrow import feather, parquet

from imputeflow.data.raw import RawTable, Source
from imputeflow.plan import limits


def read_parquet(content: bytes, name: str, source: Source) -> RawTable:
    file = parquet.ParquetFile(pa.BufferReader(content))
    about = file.metadata
    limits.COLUMNS.check_data(about.num_columns, name)
    stored = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    limits.UNPACKED_BYTES.check_data(max(stored, 8 * about.num_rows * about.num_columns), name)
    # Repeated text is stored once, so its size shows only as it is read.
    return _from_batches(file.schema_arrow, file.iter_batches(batch_size=16_384), name)


def read_feather(content: bytes, name: str, source: Source) -> RawTable:
    if content.startswith(b"FEA1"):
        table = feather.read_table(pa.BufferReader(content))
        return _from_batches(table.schema, table.to_batches(), name)
    file = pa.ipc.open_file(pa.BufferReader(content))
    limits.COLUMNS.check_data(len(file.schema), name)
    return _from_batches(file.schema, map(file.get_batch, range(file.num_record_batches)), name)


def _from_batches(schema: pa.Schema, batches: Iterable[pa.RecordBatch], name: str) -> RawTable:
    kept, size = [], 0
    for batch in batches:
        size += batch.nbytes
        limits.UNPACKED_BYTES.check_data(size, name)
        kept.append(batch)
    table = pa.Table.from_batches(kept, schema)
    raw = RawTable([], [])
    for field, column in zip(schema, table.columns, strict=True):
        if not field.name.startswith("__index_level_"):  # The unnamed index of a pandas frame.
            raw.names.append(field.name)
            raw.columns.append(_column(column))
            if label := (field.metadata or {}).get(b"label"):
                raw.labels[field.name] = label.decode(errors="replace")
    return raw


def _column(column: pa.ChunkedArray) -> pa.Array | pd.Series:
    kind = column.type
    if pa.types.is_dictionary(kind) and not kind.ordered and _is_text(kind.value_type):
        kind = kind.value_type
    if _is_text(kind):
        return column.cast(pa.string()).combine_chunks()
    if pa.types.is_integer(kind):
        return column.to_pandas(types_mapper=pd.ArrowDtype)
    if pa.types.is_nested(kind) or pa.types.is_binary(kind):
        return pd.Series([None if cell is None else str(cell) for cell in column.to_pylist()], dtype=object)
    return column.to_pandas()


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())
