"""Parquet and Feather."""

import json
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import feather, parquet

from imputeflow.data.raw import RawTable, Source
from imputeflow.plan import limits

_FRAME_STARTS = (0x184D2204, 0xFD2FB528)  # Of LZ4 and zstd.
# The key in a column's metadata under which we write its value labels, as pairs in JSON.
VALUE_LABELS = b"imputeflow.value_labels"


def read_parquet(content: bytes, name: str, source: Source) -> RawTable:
    file = parquet.ParquetFile(pa.BufferReader(content))
    limits.COLUMNS.check_data(file.metadata.num_columns, name)
    _check_parquet_size(file, content, name)
    return _from_batches(file.schema_arrow, file.iter_batches(batch_size=16_384), name)


def _check_parquet_size(file: parquet.ParquetFile, content: bytes, name: str) -> None:
    """Repeated text is stored once. Where it could pass the limit, it is measured without being written out."""
    about = file.metadata
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = [(file.schema.column(j), group.column(j)) for group in groups for j in range(about.num_columns)]
    size = sum(
        max(each.total_uncompressed_size, each.num_values * max(8, column.length)) for column, each in chunks
    )
    limits.UNPACKED_BYTES.check_data(size, name)
    texts = [each for _, each in chunks if each.physical_type == "BYTE_ARRAY"]
    if sum(each.num_values * each.total_uncompressed_size for each in texts) > limits.UNPACKED_BYTES.value:
        coded = list({each.path_in_schema for each in texts if each.has_dictionary_page})
        names = list({each.path_in_schema for each in texts})
        size = 0
        for batch in parquet.ParquetFile(pa.BufferReader(content), read_dictionary=coded).iter_batches(
            16_384, columns=names
        ):
            size += sum(map(_written_out, batch.columns))
            limits.UNPACKED_BYTES.check_data(size, name)


def read_feather(content: bytes, name: str, source: Source) -> RawTable:
    if content.startswith(b"FEA1"):
        table = feather.read_table(pa.BufferReader(content))
        return _from_batches(table.schema, table.to_batches(), name)
    file = pa.ipc.open_file(pa.BufferReader(content))
    limits.COLUMNS.check_data(len(file.schema), name)
    limits.UNPACKED_BYTES.check_data(_declared_size(content), name)
    return _from_batches(file.schema, map(file.get_batch, range(file.num_record_batches)), name)


def _declared_size(content: bytes) -> float:
    """Each compressed buffer starts at a multiple of 8 bytes, with its unpacked length and then its frame."""
    words = np.frombuffer(content, "<i8", len(content) // 8)
    starts = words.view("<u4")[2::2]
    lengths = words[:-1][(starts == _FRAME_STARTS[0]) | (starts == _FRAME_STARTS[1])]
    # Neither format packs tighter than this, so a greater length is a cell that happens to stand there.
    return float(lengths[(lengths > 0) & (lengths < 50_000 * len(content))].sum(dtype=float))


def _written_out(column: pa.Array) -> int:
    """Its bytes, with each category's text in every cell."""
    if pa.types.is_dictionary(column.type) and (
        _is_text(column.type.value_type) or pa.types.is_binary(column.type.value_type)
    ):
        lengths = pc.binary_length(column.dictionary.cast(pa.large_binary())).take(column.indices)
        return 8 * len(column) + int(pc.sum(lengths).as_py() or 0)
    if pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
        return 8 * len(column) + _written_out(column.flatten())
    return max(int(column.nbytes), 8 * len(column))


def _from_batches(schema: pa.Schema, batches: Iterable[pa.RecordBatch], name: str) -> RawTable:
    kept, size = [], 0
    for batch in batches:
        size += sum(map(_written_out, batch.columns))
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
            if pairs := (field.metadata or {}).get(VALUE_LABELS):
                raw.value_labels[field.name] = dict(json.loads(pairs))
    # pandas stores a consecutive index as its two ends, in the metadata.
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("name") is not None and str(index["name"]) not in raw.names:
            numbers = pd.RangeIndex(index["start"], index["stop"], index["step"])
            if len(numbers) == len(table):
                raw.names.append(str(index["name"]))
                raw.columns.append(pd.Series(numbers))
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
