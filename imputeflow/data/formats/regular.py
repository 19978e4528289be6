"""Arrow splits delimited text in which every line is one row, a piece at a time and in threads.

A piece's numbers go to their final place while they are still in the processor's cache.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from imputeflow.data.threads import in_threads

_PIECE_BYTES = 1 << 22
_PIECE_BYTES_PER_COLUMN = 1 << 14
_BLOCK_ROWS = 1200
_SHORT_ROW_BYTES = 200
_LINE_FEED = re.compile(rb"\n")
# For each byte of a validity bitmap, 1 for its present cells and NaN for the others.
_ONE_OR_NAN = np.where(
    np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1, bitorder="little"), 1.0, np.nan
)


class _IrregularError(Exception):
    pass


@dataclass(frozen=True)
class _Piece:
    content: memoryview
    lines: int
    has_quotes: bool


def split_regular(
    body: memoryview, delimiter: str, width: int, decimals: set[int], missing_word: str
) -> list[pa.Array | pd.Series] | None:
    """The columns, as numbers at the positions `decimals` and else as text; None if the text is not regular."""
    types = {
        str(position): pa.float64() if position in decimals else pa.string() for position in range(width)
    }
    conversion = csv.ConvertOptions(
        column_types=types, null_values=[missing_word], strings_can_be_null=not missing_word, check_utf8=False
    )

    def split(number: int) -> tuple[int, dict[int, pa.Array]]:
        table = _parse(pieces[number], delimiter, list(types), conversion)
        if numbers and table.num_rows > pieces[number].lines:  # Some lines end in a bare carriage return.
            raise _IrregularError
        cells = {position: _whole(column) for position, column in enumerate(table.columns)}
        for position, column in numbers.items():
            _copy_numbers(cells.pop(position), column[firsts[number] :])
        return table.num_rows, cells

    try:
        pieces = in_threads(lambda content: _surveyed(content, delimiter), _cut(body, width))
        firsts = np.cumsum([0, *(piece.lines for piece in pieces)]).tolist()
        numbers = {position: np.empty(firsts[-1]) for position in decimals}
        parts = in_threads(split, range(len(pieces)))
    except (_IrregularError, pa.ArrowInvalid):
        return None
    blank_lines = [
        place
        for number, (rows, _) in enumerate(parts)
        for place in range(firsts[number] + rows, firsts[number + 1])
    ]

    def joined(position: int) -> pa.Array | pd.Series:
        if position not in decimals:
            return pa.concat_arrays([cells.pop(position) for _, cells in parts])
        column = numbers.pop(position)
        return pd.Series(np.delete(column, blank_lines) if blank_lines else column, copy=False)

    return in_threads(joined, range(width)) if parts else None


def _cut(body: memoryview, width: int) -> list[memoryview]:
    size = max(_PIECE_BYTES, width * _PIECE_BYTES_PER_COLUMN)
    pieces, start = [], 0
    while start < len(body):
        line_feed = _LINE_FEED.search(body, start + size)
        end = line_feed.end() if line_feed else len(body)
        pieces.append(body[start:end])
        start = end
    return pieces


def _surveyed(content: memoryview, delimiter: str) -> _Piece:
    codes = np.frombuffer(content, np.uint8)
    quotes = np.count_nonzero(codes == ord('"'))
    if quotes % 2 or (quotes and f'{delimiter} "'.encode() in bytes(content)):
        raise _IrregularError
    return _Piece(content, int(np.count_nonzero(codes[:-1] == ord("\n"))) + 1, bool(quotes))


def _parse(piece: _Piece, delimiter: str, names: list[str], conversion: csv.ConvertOptions) -> pa.Table:
    table = csv.read_csv(
        pa.BufferReader(pa.py_buffer(piece.content)),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=min(_block_bytes(piece), 1 << 30)),
        csv.ParseOptions(
            delimiter=delimiter, quote_char=piece.has_quotes and '"', newlines_in_values=piece.has_quotes
        ),
        conversion,
    )
    # A stray quote would swallow the lines up to the next one, or the piece's last line end.
    if piece.has_quotes and (table.num_rows != piece.lines or "\n" in str(table.columns[-1][-1])):
        raise _IrregularError
    return table


def _block_bytes(piece: _Piece) -> int:
    """Arrow converts a block column by column, so a large block of long rows misses the cache."""
    row_bytes = len(piece.content) // piece.lines
    is_cut = row_bytes > _SHORT_ROW_BYTES and not piece.has_quotes
    return row_bytes * _BLOCK_ROWS if is_cut else len(piece.content)


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _copy_numbers(cells: pa.Array, target: np.ndarray) -> None:
    """Arrow's own conversion branches at each cell, and scattered gaps make that slow."""
    count = len(cells)
    validity, buffer = cells.buffers()
    numbers = np.frombuffer(buffer, count=count)
    if cells.null_count:
        factors = _ONE_OR_NAN.take(np.frombuffer(validity, np.uint8), axis=0).ravel()
        np.multiply(numbers, factors[:count], out=target[:count])
    else:
        target[:count] = numbers
