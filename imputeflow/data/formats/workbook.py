"""Excel workbooks. A formula counts as the value that the workbook stored for it."""

import io
import re
import warnings
import zipfile
from typing import Any

import openpyxl

from imputeflow.data.formats.layout import SAMPLE_ROWS, find_header, framed
from imputeflow.data.raw import RawTable, Source, cell_text, from_cells
from imputeflow.errors import DataError, name_some, suggest
from imputeflow.events import Event
from imputeflow.plan import limits

_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+[0-9]+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_BYTES_PER_CELL = 32


def read_workbook(content: bytes, name: str, source: Source) -> RawTable:
    with warnings.catch_warnings(action="ignore"):  # About styles and extensions that are not read.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        sheet = _choose_sheet(book, name, source)
        rows = _rows(sheet, name)
    markup = zipfile.ZipFile(io.BytesIO(content)).read(sheet._worksheet_path)
    if uncomputed := [cell.decode() for cell in _UNCOMPUTED.findall(markup)]:
        raise DataError(
            f"{name} holds formulas without their values, in {name_some(uncomputed)}. "
            "Open it in a spreadsheet program and save it."
        )
    width = max(map(len, rows.values()), default=0)
    limits.UNPACKED_BYTES.check_data(len(rows) * width * _BYTES_PER_CELL, name)
    grid = [row + [None] * (width - len(row)) for row in rows.values()]
    header_row = source.plan.header_row
    if header_row is None:
        position = find_header([_texts(row) for row in grid[:SAMPLE_ROWS]], name, source)
    elif header_row in rows:
        position = list(rows).index(header_row)
    else:
        raise source.error(f"Row {header_row} of {name} holds no column names.", "header_row")
    limits.COLUMNS.check_data(width, name)
    columns = [
        from_cells([row[j] for row in grid[position + 1 :]], source.plan.decimal) for j in range(width)
    ]
    table = RawTable(_texts(grid[position]), columns, has_types=False)
    merged = re.findall(rb'<mergeCell ref="[A-Z]+([0-9]+):', markup)
    if count := sum(int(row) > list(rows)[position] for row in merged):
        message = f"{name} has merged cells. Only the first of each holds its value; the rest are missing."
        table.events.append(Event("merged_cells", None, message, count))
    return framed(table, name, source, titles=position)


def _choose_sheet(book: Any, name: str, source: Source) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Some writers record a wrong size.
    wanted = source.plan.sheet
    if wanted is None:
        used = [
            title
            for title, sheet in sheets.items()
            if sheet.sheet_state == "visible"
            and any(cell is not None for row in sheet.values for cell in row)
        ]
        if len(used) > 1:
            key = source.key_name("sheet")
            raise DataError(f"{name} has several sheets: {name_some(used, 20)}. Choose one with {key}.")
        return sheets[used[0]] if used else book.worksheets[0]
    if str(wanted) in sheets:
        return sheets[str(wanted)]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
        return book.worksheets[int(wanted) - 1]
    raise source.error(
        f"{name} has no sheet '{wanted}' (they count from 1). {suggest(wanted, sheets)}", "sheet"
    )


def _rows(sheet: Any, name: str) -> dict[int, list[Any]]:
    """The rows that hold anything, by their number, each without its empty end."""
    rows, cells, most = {}, 0, limits.UNPACKED_BYTES.value / _BYTES_PER_CELL
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells += len(row) + 1
        if cells > most:
            raise DataError(limits.UNPACKED_BYTES.refusal(name))
        values = [_value(cell) for cell in row]
        while values and values[-1] is None:
            values.pop()
        if values:
            rows[number] = values
    return rows


def _value(cell: Any) -> Any:
    """A whole number shown as 007 is an identifier."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return None if cell.value == "" else cell.value


def _texts(row: list[Any]) -> list[str]:
    return [cell_text(cell) or "" for cell in row]
