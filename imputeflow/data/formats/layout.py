"""Where the table stands on a page of cells: its header, and the empty rows and columns around it."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from imputeflow.data.raw import RawTable, Source
from imputeflow.data.words import BLANKS, tidy
from imputeflow.errors import DataError
from imputeflow.events import Event
from imputeflow.plan import limits

SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?")
_FOOTER = re.compile(r"(?i)(grand )?totals?:?|sum|mean|average|(notes?|source)\b.*:.*|[*#].*|\(?\d+ rows.*")


def find_header(rows: Sequence[Sequence[str]], name: str, source: Source) -> int:
    """The position of the header among the first rows: the first that names most of the columns."""
    filled = [{j for j, cell in enumerate(row) if cell.strip(BLANKS)} for row in rows]
    present = [i for i, cells in enumerate(filled) if cells]
    if not present:
        raise DataError(f"{name} is empty. Export the table again.")
    limits.COLUMNS.check_data(max(map(len, filled)), name)
    usual = Counter(len(rows[i]) for i in reversed(present)).most_common(1)[0][0]
    used = {j for cells in filled for j in cells if j < usual}

    def is_full(i: int) -> bool:
        return used - {0} <= filled[i]

    def numbers(i: int) -> set[int]:
        return {j for j in filled[i] if _NUMBER.fullmatch(rows[i][j].strip(BLANKS))}

    wide = [i for i in present if is_full(i) or len(filled[i]) > len(used) / 2] or present
    numeric = {
        j for j, count in Counter(j for i in wide[1:] for j in numbers(i)).items() if count >= len(wide) / 3
    }
    header = wide[0]
    if numeric and not is_full(header):  # A long title, or headings over groups of columns.
        above_data = wide[: next(place for place, i in enumerate(wide) if place and numbers(i))]
        header = next((i for i in above_data if is_full(i)), header)
    if numbers(header) and numeric & filled[header] <= numbers(header):
        raise DataError(
            f"{name} seems to have no header: where the column names should be, there are numbers. Add a "
            f"row of names, or set {source.key_name('header_row')} to the line that holds them."
        )
    return header


def framed(table: RawTable, name: str, source: Source, titles: int) -> RawTable:
    """The table without its empty rows and unnamed empty columns, and with every column named."""
    events = table.events
    if titles and source.plan.header_row is None:
        key = source.key_name("header_row")
        message = f"Rows above the header of {name} were skipped. If that is wrong, set {key}."
        events.append(Event("title_rows_skipped", None, message, titles))
    # A row that spells out its gaps is a row, not an empty line.
    empty = np.array([]) if table.missing_word else _empty_rows(table.columns)
    if len(empty):
        kept = np.delete(np.arange(len(table.columns[0])), empty)
        table.columns = [_take(column, kept) for column in table.columns]
        events.append(Event("empty_rows_dropped", None, f"Empty rows of {name} were dropped.", len(empty)))
    names, columns = list[str](), []
    for position, (given, column) in enumerate(zip(map(tidy, table.names), table.columns, strict=True)):
        if not given and _is_blank(column).all():
            continue
        if not given and not names and _counts_rows(column):
            message = f"The first column of {name} has no name and numbers the rows, so it was dropped."
            events.append(Event("row_numbers_dropped", None, message))
            continue
        if not given:
            given = f"column_{position + 1}" if position else "row_id"
            events.append(Event("column_named", given, f"Column {position + 1} of {name} had no name."))
        names.append(given)
        columns.append(column)
    table.names, table.columns = names, columns
    is_free_form = source.plan.header_row is None and len(columns) > 1 and len(columns[0]) > 1
    if is_free_form and isinstance(columns[0], pa.Array):
        _refuse_footer(columns[0], name, source)
    return table


def _refuse_footer(first_column: pa.Array, name: str, source: Source) -> None:
    last = first_column[-1].as_py() or ""
    if _FOOTER.fullmatch(tidy(last)):
        head = [tidy(cell or "") for cell in first_column[:-1][:SAMPLE_ROWS].to_pylist()]
        if sum(_FOOTER.fullmatch(cell) is not None for cell in head) <= len(head) / 10:
            raise DataError(
                f"The last row of {name} looks like a total or a note. Delete it; or, if it is data, set "
                f"{source.key_name('header_row')}, which takes every row below the header as it is."
            )


def _take(column: pa.Array | pd.Series, rows: np.ndarray) -> pa.Array | pd.Series:
    if isinstance(column, pa.Array):
        return column.take(rows)
    return pd.Series(column.array.take(rows), dtype=column.dtype, copy=False)


def _is_blank(column: pa.Array | pd.Series) -> np.ndarray:
    if isinstance(column, pd.Series):
        return np.asarray(column.isna())
    return np.asarray(pc.fill_null(pc.equal(pc.utf8_trim(column, BLANKS), ""), True))


def _empty_rows(columns: Sequence[pa.Array | pd.Series]) -> np.ndarray:
    # Numbers go first, because their gaps are quicker to find.
    first, *others = sorted(columns, key=lambda column: isinstance(column, pa.Array))
    rows = np.flatnonzero(_is_blank(first))
    for column in others:
        if len(rows):
            rows = rows[_is_blank(_take(column, rows))]
    return rows


def _counts_rows(column: pa.Array | pd.Series) -> bool:
    numbers = pd.to_numeric(column if isinstance(column, pd.Series) else column.to_pandas(), errors="coerce")
    return any(np.array_equal(numbers, np.arange(len(numbers)) + first) for first in (0, 1))
