"""OpenDocument spreadsheets (.ods)."""

import io
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import IO, Any
from xml.parsers import expat

import pandas as pd
from openpyxl.utils import get_column_letter
from python_calamine import CalamineWorkbook, SheetVisibleEnum

from imputeflow.data.formats.sheets import BYTES_PER_CELL, Area, choose_sheet, table_on, uncomputed_error
from imputeflow.data.formats.unpack import open_archive
from imputeflow.data.raw import RawTable, Source
from imputeflow.errors import DataError
from imputeflow.plan import limits


@dataclass
class _Sheet:
    """What the library does not tell of a sheet, or tells only once it has taken the memory."""

    height: int = 0
    width: int = 0
    text_bytes: int = 0
    uncomputed: list[str] = field(default_factory=list)
    merged: list[Area] = field(default_factory=list)
    exact: dict[tuple[int, int], str | timedelta] = field(default_factory=dict)


def read_ods(content: bytes, name: str, source: Source) -> RawTable:
    archive = open_archive(content, name)
    if b"encryption-data" in archive.read("META-INF/manifest.xml"):
        raise DataError(f"{name} is protected by a password. Save it without one.")
    with archive.open("content.xml") as markup:
        sheets = _Survey(name).of(markup)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    def is_in_use(position: int) -> bool:
        return (
            book.sheets_metadata[position].visible == SheetVisibleEnum.Visible and sheets[position].height > 0
        )

    position = choose_sheet(book.sheet_names, is_in_use, name, source)
    sheet = sheets[position]
    if sheet.uncomputed:
        raise uncomputed_error(name, sheet.uncomputed)
    rows = book.get_sheet_by_index(position).to_python(skip_empty_area=False)
    cells = (
        [sheet.exact.get((i, j), _value(cell)) for j, cell in enumerate(row)] for i, row in enumerate(rows)
    )
    return table_on(cells, sheet.merged, name, source)


def _value(cell: Any) -> Any:
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if type(cell) is date:
        return datetime.combine(cell, time())
    return None if cell == "" else cell


class _Survey:
    """One pass over the markup, in which a cell or a row may stand for a million like it."""

    def __init__(self, name: str) -> None:
        self.name, self.most = name, limits.UNPACKED_BYTES.value
        self.sheets: list[_Sheet] = []
        self.earlier_bytes = 0
        self.row = self.column = self.rows = self.columns = 0
        self.is_number = False

    def of(self, markup: IO[bytes]) -> list[_Sheet]:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.CharacterDataHandler = self.start, self.text
        parser.ParseFile(markup)
        return self.sheets

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self.earlier_bytes = self.size()
            self.sheets.append(_Sheet())
            self.row = self.rows = 0
        elif tag == "table:table-row":
            self.row, self.rows = self.row + self.rows, int(attributes.get("table:number-rows-repeated", 1))
            self.column = self.columns = 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self.column += self.columns
            self.columns = int(attributes.get("table:number-columns-repeated", 1))
            self.cell(self.sheets[-1], attributes)

    def cell(self, sheet: _Sheet, attributes: dict[str, str]) -> None:
        self.is_number = "office:value" in attributes
        down, across = (
            int(attributes.get(f"table:number-{side}-spanned", 1)) or 1 for side in ("rows", "columns")
        )
        if down * across > 1:
            # Neighbours that are alike are written once.
            sheet.merged += [
                Area(left + 1, self.row + 1, left + across, self.row + down)
                for left in range(self.column, self.column + min(self.columns, limits.COLUMNS.value))
            ]
        if self.is_number or "office:value-type" in attributes:
            sheet.height, sheet.width = self.row + self.rows, max(sheet.width, self.column + self.columns)
            self.check_size()
            written = attributes.get("office:time-value")
            if written and (span := pd.Timedelta(written).to_pytimedelta()).days:
                self.keep(span)
        elif "table:formula" in attributes:
            sheet.uncomputed.append(f"{get_column_letter(self.column + 1)}{self.row + 1}")

    def text(self, shown: str) -> None:
        if self.sheets and shown.strip():
            sheet = self.sheets[-1]
            sheet.text_bytes += len(shown) * self.rows * self.columns
            self.check_size()
            if self.is_number and len(shown) > 1 and shown[0] == "0" and shown.isdecimal():
                self.keep(shown)

    def keep(self, value: str | timedelta) -> None:
        """The library drops leading zeros, and leaves a duration of a day or more as text."""
        rows, columns = range(self.row, self.row + self.rows), range(self.column, self.column + self.columns)
        self.sheets[-1].exact |= {(i, j): value for i in rows for j in columns}

    def size(self) -> int:
        last = self.sheets[-1] if self.sheets else _Sheet()
        return self.earlier_bytes + last.height * last.width * BYTES_PER_CELL + last.text_bytes

    def check_size(self) -> None:
        if self.size() > self.most:
            raise DataError(limits.UNPACKED_BYTES.refusal(self.name))
