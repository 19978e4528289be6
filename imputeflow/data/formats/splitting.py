"""Arrow splits the rows of delimited text. What it would pass over in silence is refused here."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from imputeflow.data.raw import Source
from imputeflow.data.threads import in_threads
from imputeflow.data.words import BLANKS
from imputeflow.errors import DataError, name_some

# Arrow converts a block column by column, which is quickest while the block stays in the cache.
_BLOCK_BYTES = 1 << 19
_BLOCK_BYTES_PER_COLUMN = 1 << 14


@dataclass(frozen=True)
class Body:
    """The text below a file's header, whose rows have `width` cells. The first `named` have names."""

    content: memoryview
    delimiter: str
    width: int
    named: int
    lines_above: int
    file: str
    source: Source

    def ragged_error(self, places: str) -> DataError:
        return DataError(
            f"The header of {self.file} (line {self.lines_above}) has {self.named} columns, but {places} more or "
            "fewer. Give each row a cell for every column, and put quotes around a value that holds the delimiter; "
            f"or set {self.source.key_name('delimiter')} or {self.source.key_name('header_row')}."
        )


def split(body: Body, decimals: set[int], missing_word: str) -> tuple[list[pa.Array | pd.Series], bool]:
    """The columns, and whether those at the positions `decimals` are numbers. All others are text."""
    content = body.content
    has_quotes = _count(content, '"') > 0
    if has_quotes and f'{body.delimiter} "'.encode() in bytes(content):
        content = _with_tight_quotes(body)
    try:
        table = _read(body, content, has_quotes, decimals, missing_word)
    except pa.ArrowInvalid:
        table, decimals = _read_naming_faults(body, _with_tight_quotes(body)), set()
    else:
        if has_quotes and _may_have_open_quote(content, table.num_rows):
            _with_tight_quotes(body)

    columns = dict(enumerate(table.columns))
    del table  # Each column's blocks are freed as it is joined, and serve for the next.

    def joined(position: int) -> pa.Array | pd.Series:
        column = columns.pop(position)
        return pd.Series(column.to_numpy(), copy=False) if position in decimals else column.combine_chunks()

    return in_threads(joined, range(body.width)), bool(decimals)


def _read(
    body: Body, content: memoryview, has_quotes: bool, decimals: set[int], missing_word: str
) -> pa.Table:
    types = {str(j): pa.float64() if j in decimals else pa.string() for j in range(body.width)}
    return csv.read_csv(
        pa.BufferReader(pa.py_buffer(content)),
        csv.ReadOptions(
            column_names=list(types),
            block_size=min(max(_BLOCK_BYTES, body.width * _BLOCK_BYTES_PER_COLUMN), 1 << 30),
        ),
        csv.ParseOptions(
            delimiter=body.delimiter, quote_char=has_quotes and '"', newlines_in_values=has_quotes
        ),
        csv.ConvertOptions(
            column_types=types,
            null_values=[missing_word],
            strings_can_be_null=not missing_word,
            check_utf8=False,
        ),
    )


def _read_naming_faults(body: Body, content: memoryview) -> pa.Table:
    """All as text, and in one thread, so that rows of another width are met in order."""
    ragged: set[str] = set()

    def note(row: csv.InvalidRow) -> str:
        if row.text.strip(f'{BLANKS}{body.delimiter}"'):
            ragged.add(row.text)
        return "skip"

    types = {str(j): pa.string() for j in range(body.width)}
    table = csv.read_csv(
        pa.BufferReader(pa.py_buffer(content or b"\n")),
        csv.ReadOptions(
            column_names=list(types), use_threads=False, block_size=min(len(content) + 1, 1 << 30)
        ),
        csv.ParseOptions(delimiter=body.delimiter, newlines_in_values=True, invalid_row_handler=note),
        csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True),
    )
    if ragged:
        firsts = {text.encode().splitlines()[0] for text in ragged}
        numbered = enumerate(bytes(content).splitlines(), body.lines_above + 1)
        lines = [number for number, line in numbered if line in firsts]
        raise body.ragged_error(
            f"line {lines[0]} has" if len(lines) == 1 else f"lines {name_some(lines)} have"
        )
    return table


def _count(content: memoryview, character: str) -> int:
    codes = np.frombuffer(content, np.uint8)
    blocks = (codes[start : start + _BLOCK_BYTES] for start in range(0, len(codes), _BLOCK_BYTES))
    return sum(int(np.count_nonzero(block == ord(character))) for block in blocks)


def _may_have_open_quote(content: memoryview, rows: int) -> bool:
    """It swallows the lines below it, unless it is on the last."""
    lines = 1 + max(_count(content[:-2], "\r"), _count(content[:-1], "\n"))
    return bool(rows < lines or bytes(content[-_BLOCK_BYTES:]).splitlines()[-1].count(b'"') % 2)


def _with_tight_quotes(body: Body) -> memoryview:
    """The text without spaces around its quoted cells, which Arrow would take for unquoted ones."""
    ends = rb"\r\n" + re.escape(body.delimiter).encode()
    spaces = b"" if body.delimiter == " " else b" *+"
    quoted = rb'(?<![^%b])%b(?:("(?:[^"]++|"")*+")%b(?![^%b])|")' % (ends, spaces, spaces, ends)

    def tight(found: re.Match[bytes]) -> bytes:
        if found[1] is None:
            line = body.lines_above + len(bytes(body.content[: found.end()]).splitlines())
            raise DataError(
                f"Line {line} of {body.file} opens a quote that is not closed at the end of its cell. Close it, "
                "and double any quote inside a quoted value."
            )
        return found[1]

    return memoryview(re.sub(quoted, tight, body.content))
