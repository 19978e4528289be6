"""CSV and its kin. The first lines show the delimiter and the header, and Arrow splits the rest."""

import csv
import io
import re
from collections import Counter
from itertools import islice

import numpy as np

from imputeflow.data.formats.decoding import as_utf8
from imputeflow.data.formats.layout import SAMPLE_ROWS, below_header, find_header, framed
from imputeflow.data.formats.splitting import Body, split
from imputeflow.data.names import is_named_as_code
from imputeflow.data.raw import RawTable, Source
from imputeflow.data.words import BLANKS, tidy
from imputeflow.errors import DataError
from imputeflow.plan import limits

# In order of preference: a comma is the likeliest to stand inside a value.
_DELIMITERS = "\t;|,"
_ONE_COLUMN = "\x1f"
_SEP_LINE = re.compile(rb'(?i)"?sep=([^\r\n"])"?[,;\t ]*(?=[\r\n])')
_ONE_NUMBER = re.compile(r"\s*(-?[0-9]+,[0-9]+|[^,;|\t]*)\s*")
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_SURE_DECIMAL = re.compile(r"(?!-?[1-9][0-9]{0,2}\.[0-9]{3}$)-?[0-9]+\.[0-9]+([eE][-+]?[0-9]+)?")
_SAMPLE_BYTES = 4_000_000
_SAMPLE_LINES = 20 * SAMPLE_ROWS  # A heading may hold line breaks.


def read_delimited(saved: bytes | memoryview, name: str, source: Source) -> RawTable:
    text, events = as_utf8(saved, name, source)
    content = memoryview(bytes(text).rstrip(b"\x1a\0") if text[-1:] in (b"\x1a", b"\0") else text)
    has_nul = np.frombuffer(content, np.uint8).min(initial=1) == 0
    if has_nul or re.match(rb"(?i)\s*<(\?xml|!doctype|html|table)", content):
        raise DataError(f"{name} is not a table in a format that can be read. Export it as CSV or Parquet.")
    csv.field_size_limit(2**31 - 1)
    declared = _SEP_LINE.match(content)
    headings = source.plan.heading_rows
    skipped = headings[0] - 1 if headings else 1 if declared else 0
    lines = _first_lines(content, skipped + _SAMPLE_LINES)
    delimiter = source.plan.delimiter or (
        declared[1].decode() if declared else _find_delimiter(lines[skipped : skipped + SAMPLE_ROWS])
    )
    reader = csv.reader(lines[skipped:], delimiter=delimiter, skipinitialspace=True)
    sample = [(row, skipped + reader.line_num) for row in islice(reader, SAMPLE_ROWS)]
    rows = [row for row, _ in sample]
    if headings and not (len(rows) >= len(headings) and _is_filled(rows[0])):
        raise source.error(f"Line {headings[0]} of {name} holds no column names above data.", "header_row")
    position = 0 if headings else find_header(rows, name, source)
    names = rows[position]
    subheadings, labels = below_header(names, rows[position + 1 :], len(headings[1:]))
    lines_above, first_rows = sample[position + subheadings][1], rows[position + subheadings + 1 :]
    named = max(place for place, given in enumerate(names, 1) if given.strip(BLANKS))
    # Rows, or the header, may end in spare delimiters.
    widths = Counter(len(row) for row in first_rows if _is_filled(row) and not _is_filled(row[len(names) :]))
    width = max(named, max(sorted(widths), key=widths.__getitem__, default=0))
    limits.COLUMNS.check_data(width, name)
    start = len("".join(lines[:lines_above]).encode())
    body = Body(content[start:], delimiter, width, named, lines_above, name, source)
    decimals, missing_word = _decimal_columns(names[:width], first_rows, source)
    columns, has_decimals = split(body, decimals, missing_word if decimals else "")
    if any(any(map(tidy, spare.drop_null().unique().to_pylist())) for spare in columns[len(names) :]):
        raise body.ragged_error("some lines have")
    table = RawTable(names[:width], columns[: len(names)], False, delimiter, labels=labels, events=events)
    if has_decimals:
        table.decimal, table.missing_word = ".", missing_word
    return framed(table, name, source, sum(map(_is_filled, rows[:position])), subheadings)


def _is_filled(cells: list[str]) -> bool:
    return bool("".join(cells).strip(BLANKS))


def _decimal_columns(names: list[str], rows: list[list[str]], source: Source) -> tuple[set[int], str]:
    """The columns whose first cells can only be numbers with a decimal point, and their word for a gap.

    Arrow parses these as it splits, which halves the time. Should a later cell not fit, all are read as text.
    """
    if source.plan.decimal == ",":
        return set(), ""
    rows = [row for row in rows if len(row) == len(names)]
    gaps = {
        position: {cell for cell in cells if not _PLAIN.fullmatch(cell)}
        for position, cells in enumerate(zip(*rows, strict=True))
        if tidy(names[position]) not in source.special_columns
        and not is_named_as_code(names[position])
        and any(map(_SURE_DECIMAL.fullmatch, cells))
    }
    word = "NA" if {"NA"} in gaps.values() else ""
    return {position for position, words in gaps.items() if words <= {word}}, word


def _first_lines(content: memoryview, count: int) -> list[str]:
    return list(islice(io.TextIOWrapper(io.BytesIO(content[:_SAMPLE_BYTES]), "utf-8", "ignore", ""), count))


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that gives the most lines one and the same number of cells.

    csv.Sniffer misses it in ordinary files, and DuckDB's sniffer drops the rows above a ragged one in silence.
    """

    def agreeing(delimiter: str) -> float:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        widths = [len(row) for row in rows if "".join(row).strip(BLANKS + _DELIMITERS)]
        split = Counter(width for width in widths if width > 1)
        is_header_split = bool(widths) and widths[0] > 1
        if not split or (split.total() <= len(widths) / 2 and not is_header_split):
            return 0
        return (split.total() + max(split.values()) / 2) / len(widths)

    if (
        lines
        and not set(lines[0]) & set(_DELIMITERS)
        and all(_ONE_NUMBER.fullmatch(line) for line in lines[1:])
    ):
        return _ONE_COLUMN
    scores = {delimiter: agreeing(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else _ONE_COLUMN
