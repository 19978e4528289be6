"""Excel workbooks (.xlsx). A formula counts as the value that the workbook stored for it."""

import io
import re
import warnings
import zipfile
from typing import Any

import openpyxl
from openpyxl.utils import column_index_from_string, range_boundaries

from imputeflow.data.formats.sheets import (
    BYTES_PER_CELL,
    Area,
    choose_sheet,
    table_on,
    uncomputed_error,
    with_shown_zeros,
)
from imputeflow.data.formats.unpack import open_archive
from imputeflow.data.raw import RawTable, Source
from imputeflow.events import Event
from imputeflow.plan import limits

# A cell's attributes, and what follows its formula. Tags may have a prefix.
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^>/]*)>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*</(?:\w+:)?f>)\s*(?:<(?:\w+:)?(v|is)\b[^>]*>([^<]*))?"
)
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")
_PLACE = re.compile(rb"""\br=["']([A-Z]+)([0-9]+)""")
_ASKS_FOR_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def read_workbook(content: bytes, name: str, source: Source) -> RawTable:
    archive = open_archive(content, name)
    with warnings.catch_warnings(action="ignore"):  # About styles and extensions that are not read.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        sheets = book.worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # Some writers record a wrong size.
        sheet = sheets[
            choose_sheet([each.title for each in sheets], lambda at: _is_in_use(sheets[at]), name, source)
        ]
        markup = archive.read(sheet._worksheet_path)
        # A row is read from column A on, however few cells it has.
        far = {row: column for column, row in re.findall(rb' r="([A-Z]{3})([0-9]+)"', markup)}
        cells = sum(column_index_from_string(column.decode()) for column in far.values())
        limits.UNPACKED_BYTES.check_data(cells * BYTES_PER_CELL, name)
        events = _check_formulas(markup, archive, name)
        rows = ([_value(cell) for cell in row] for row in sheet.iter_rows())
        merged = [Area(*range_boundaries(each.decode())) for each in _MERGED.findall(markup)]
        table = table_on(rows, merged, name, source)
    table.events += events
    return table


def _value(cell: Any) -> Any:
    # Looking up a format is slow, and only a whole number's matters.
    return with_shown_zeros(cell.value, cell.number_format if type(cell.value) is int else None)


def _is_in_use(sheet: Any) -> bool:
    return sheet.sheet_state == "visible" and any(cell is not None for row in sheet.values for cell in row)


def _check_formulas(markup: bytes, archive: zipfile.ZipFile, name: str) -> list[Event]:
    """A program that cannot compute stores no value; or it stores 0, and asks that all be computed on opening."""
    absent: list[str] = []
    placeholders: dict[str, list[str]] = {}
    computed: set[str] = set()
    for attributes, tag, value in _FORMULA.findall(markup):
        found = _PLACE.search(attributes)
        column, place = (found[1].decode(), (found[1] + found[2]).decode()) if found else ("", "a cell")
        if not tag or (tag == b"v" and not value and not re.search(rb"""\bt=["']str""", attributes)):
            absent.append(place)
        elif tag == b"v" and value.strip() in (b"", b"0", b"0.0"):
            placeholders.setdefault(column, []).append(place)
        else:
            computed.add(column)
    doubtful = [
        place for column, places in placeholders.items() if column not in computed for place in places
    ]
    parts = archive.namelist()
    if doubtful and any(
        _ASKS_FOR_CALCULATION.search(archive.read(part)) for part in parts if part.endswith("workbook.xml")
    ):
        absent += doubtful
    if absent:
        raise uncomputed_error(name, absent)
    # Excel leaves a record of the order in which it computed.
    if doubtful and not computed and "xl/calcChain.xml" not in parts:
        message = f"Every formula of {name} holds 0 or nothing. If it was never computed, recalculate it and save it."
        return [Event("formulas_all_zero", None, message, len(doubtful))]
    return []
