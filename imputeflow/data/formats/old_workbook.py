"""Workbooks of Excel 97 to 2003 (.xls). Unlike calamine, xlrd gives the format that shows 7 as 007."""

import io
from datetime import timedelta
from typing import Any

import xlrd

from imputeflow.data.formats.sheets import Area, choose_sheet, table_on, with_shown_zeros
from imputeflow.data.raw import RawTable, Source
from imputeflow.errors import DataError


def read_xls(content: bytes, name: str, source: Source) -> RawTable:
    try:
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
    except xlrd.XLRDError as error:
        # An .xlsx with a password is wrapped in the old format's container.
        if "encrypted" in str(error) or "EncryptedPackage".encode("utf-16-le") in content:
            raise DataError(f"{name} is protected by a password. Save it without one.") from None
        raise
    sheets = book.sheets()

    def is_in_use(position: int) -> bool:
        sheet = sheets[position]
        return not sheet.visibility and any(cell.value != "" for row in sheet.get_rows() for cell in row)

    sheet = sheets[choose_sheet(book.sheet_names(), is_in_use, name, source)]
    rows = ([_value(cell, book) for cell in row] for row in sheet.get_rows())
    merged = [Area(left + 1, top + 1, right, bottom) for top, bottom, left, right in sheet.merged_cells]
    return table_on(rows, merged, name, source)


def _value(cell: Any, book: Any) -> Any:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#N/A")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype not in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
        return cell.value or None
    found = book.format_map.get(book.xf_list[cell.xf_index].format_key)
    shown = (found and found.format_str) or ""
    if cell.ctype == xlrd.XL_CELL_NUMBER:
        return with_shown_zeros(int(cell.value) if cell.value.is_integer() else cell.value, shown)
    if shown.lower().startswith(("[h", "[m", "[s")):
        return timedelta(milliseconds=round(cell.value * 86_400_000))
    moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
    return moment.time() if cell.value < 1 else moment
