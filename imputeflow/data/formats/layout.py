"""Where the table stands on a page of cells: its header, and the empty rows and columns around it."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from imputeflow.data.dates import looks_like_date
from imputeflow.data.raw import RawTable, Source
from imputeflow.data.words import BLANKS, MISSING_ANYWHERE, UNIT, folded, tidy
from imputeflow.errors import DataError
from imputeflow.events import Event
from imputeflow.plan import limits

SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[-+]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?")
_RULE = re.compile(r"[-=_–—─~:+| ]*[-=_–—─~][-=_–—─~:+| ]*")
_BRACKETED = re.compile(r"[(\[{][^0-9].*[)\]}]|[(\[]\d+ ?[-–/=].*[)\]]|[(\[]10.*[)\]]")
_UNIT = re.compile(
    rf"(?i)(in )?({UNIT})|percent|usd|eur|gbp|ratio"
    r"|text|id|code|date|[dmy]{2,4}([-/.][dmy]{2,4}){2}|hh:mm(:ss)?|[a-z]{1,6}/[a-z]{1,6}"
)
# A REDCap export with labels heads each column with its question, and ends each form with this one.
_REDCAP_STATUS = "Complete?"
_FOOTER = re.compile(r"(?i)(grand )?totals?:?|sum|mean|average|(notes?|source)\b.*:.*|[*#].*|\(?\d+ rows.*")


def find_header(rows: Sequence[Sequence[str]], name: str, source: Source) -> int:
    """The position of the header among the first rows: the first that names most of the columns."""
    filled = [
        set() if is_rule(row) else {j for j, cell in enumerate(row) if cell.strip(BLANKS)} for row in rows
    ]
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


def below_header(
    names: Sequence[str], rows: Sequence[Sequence[str]], declared: int
) -> tuple[int, dict[str, str]]:
    """How many of the rows below the header are no data, and the columns' labels if one of those holds them.

    The plan has `declared` so many. Qualtrics writes each question's text, and in a CSV a row of import keys.
    """
    count, labels = declared, dict[str, str]()
    if not declared and rows:
        has_keys = [
            any(row) and all(cell.startswith('{"ImportId"') for cell in row if cell) for row in rows[:2]
        ]
        if has_keys[1:] == [True] or _restates(names, rows[0], rows[1:]):
            pairs = zip(map(tidy, names), map(tidy, rows[0]), strict=False)
            count, labels = 1, {name: text for name, text in pairs if text and text != name}
        count += any(has_keys)
    return count + _count_subheadings(rows[count:]), labels


def is_a_value(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None or looks_like_date(cell)


def is_a_name(heading: str) -> bool:
    """Whether a column of numbers could not hold it, as it could "NA", "<5" or the blank that we gave a name."""
    is_ours = re.fullmatch(r"row_id|column_\d+", heading)
    return heading[:1].isalpha() and not is_ours and heading.lower() not in MISSING_ANYWHERE


def _restates(names: Sequence[str], row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether the row has no number, and gives a column of numbers or dates its own name again."""
    if any(is_a_value(cell.strip(BLANKS)) for cell in row):
        return False
    for j, (name, cell) in enumerate(zip(names, row, strict=False)):
        if folded(name) and folded(name) == folded(cell):
            others = [each[j].strip(BLANKS) for each in below if j < len(each) and each[j].strip(BLANKS)]
            if others and all(map(is_a_value, others)):
                return True
    return False


def is_rule(row: Sequence[str]) -> bool:
    """Whether the row is a line of dashes. A dash or two alone is a missing value."""
    cells = [cell for cell in (each.strip(BLANKS) for each in row) if cell]
    return all(map(_RULE.fullmatch, cells)) and (len(cells) > 1 or len("".join(cells)) > 2)


def _count_subheadings(rows: Sequence[Sequence[str]]) -> int:
    """How many of the first rows below the header are dashes or units, with any empty rows among them."""
    count = 0
    for position, row in enumerate(rows[:4]):
        below = rows[position + 1 :]
        if (is_rule(row) and not _has_signs(row, below)) or _are_units(row, below):
            count = position + 1
        elif "".join(row).strip(BLANKS):
            break
    return count


def _has_signs(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a dash stands in a column of + and -, where it is a result."""
    return any(
        own.strip() == "-" and other.strip() == "+"
        for each in below
        for own, other in zip(row, each, strict=False)
    )


def _are_units(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Each cell is a unit that its column does not hold again, and one is in brackets or stands over numbers."""
    is_sure = False
    for j, cell in enumerate(each.strip(BLANKS) for each in row):
        if not cell or _RULE.fullmatch(cell) or cell.lower() in MISSING_ANYWHERE:
            continue
        is_bracketed = _BRACKETED.fullmatch(cell) is not None
        if _NUMBER.fullmatch(cell) or not (is_bracketed or _UNIT.fullmatch(cell)):
            return False
        others = [each[j].strip(BLANKS) for each in below if j < len(each) and each[j].strip(BLANKS)]
        if cell in others or (is_bracketed and any(map(_BRACKETED.fullmatch, others[2:]))):
            return False
        is_sure |= (
            is_bracketed or sum(_NUMBER.fullmatch(each) is not None for each in others) > len(others) / 2
        )
    return is_sure and bool(below)


def framed(table: RawTable, name: str, source: Source, titles: int, subheadings: int) -> RawTable:
    """The table without its empty rows and unnamed empty columns, and with every column named."""
    events = table.events
    if titles and source.plan.header_row is None:
        key = source.key_name("header_row")
        message = f"Rows above the header of {name} were skipped. If that is wrong, set {key}."
        events.append(Event("title_rows_skipped", None, message, titles))
    if subheadings:
        message = (
            f"Further headings, units or dashes under the header of {name} were left out. To keep a row, give it "
            "an identifier."
        )
        events.append(Event("unit_rows_skipped", None, message, subheadings))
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
    table.names, table.columns = _numbered(names) if _REDCAP_STATUS in names else names, columns
    is_free_form = source.plan.header_row is None and len(columns) > 1 and len(columns[0]) > 1
    if is_free_form and isinstance(columns[0], pa.Array):
        _refuse_footer(columns[0], name, source)
    return table


def _numbered(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return numbered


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
