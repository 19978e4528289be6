"""What all workbooks share: the choice of a sheet, and the table on it."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

from imputeflow.data.formats.layout import SAMPLE_ROWS, below_header, find_header, framed
from imputeflow.data.raw import RawTable, Source, cell_text, from_cells
from imputeflow.errors import DataError, name_some, suggest
from imputeflow.events import Event
from imputeflow.plan import limits

BYTES_PER_CELL = 32


class Area(NamedTuple):
    """Merged cells. Rows and columns count from 1, and both ends are included."""

    left: int
    top: int
    right: int
    bottom: int

    def rows_in(self, numbers: list[int]) -> range:
        return range(bisect_left(numbers, self.top), bisect_right(numbers, self.bottom))

    def columns_in(self, width: int) -> range:
        return range(self.left - 1, min(self.right, width))


def choose_sheet(titles: Sequence[str], is_in_use: Callable[[int], bool], name: str, source: Source) -> int:
    """Its position. A sheet is in use if it is visible and has cells."""
    wanted = source.plan.sheet
    if wanted is None:
        used = list(filter(is_in_use, range(len(titles))))
        if len(used) > 1:
            listed = name_some((titles[position] for position in used), 20)
            raise DataError(
                f"{name} has several sheets: {listed}. Choose one with {source.key_name('sheet')}."
            )
        return used[0] if used else 0
    if str(wanted) in titles:
        return titles.index(str(wanted))
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
        return int(wanted) - 1
    raise source.error(
        f"{name} has no sheet '{wanted}' (they count from 1). {suggest(wanted, titles)}", "sheet"
    )


def table_on(cells: Iterable[list[Any]], merged: Iterable[Area], name: str, source: Source) -> RawTable:
    """`cells` has every row from the sheet's first, with None for an empty cell."""
    rows = _filled_rows(cells, name)
    width = max(map(len, rows.values()), default=0)
    limits.COLUMNS.check_data(width, name)
    limits.UNPACKED_BYTES.check_data(len(rows) * width * BYTES_PER_CELL, name)
    numbers, grid = list(rows), [row + [None] * (width - len(row)) for row in rows.values()]
    areas = [area for area in merged if area.top in rows and area.left <= width]
    limits.UNPACKED_BYTES.check_data(
        sum(len(area.rows_in(numbers)) * len(area.columns_in(width)) for area in areas) * BYTES_PER_CELL, name
    )
    # A name may be merged down the rows of a header. A title is merged across, and must stay one cell.
    _spread([area for area in areas if area.left == area.right], numbers, grid)
    headings = source.plan.heading_rows
    if not headings:
        position = find_header([_texts(row) for row in grid[:SAMPLE_ROWS]], name, source)
    elif headings[0] in rows:
        position = numbers.index(headings[0])
    else:
        raise source.error(f"Row {headings[0]} of {name} holds no column names.", "header_row")
    names, body = _texts(grid[position]), grid[position + 1 :]
    declared = sum(number in headings[1:] for number in numbers[position:])
    subheadings, labels = below_header(names, [_texts(row) for row in body[:SAMPLE_ROWS]], declared)
    in_body = [area for area in areas if area.top > numbers[position + subheadings]]
    _spread(in_body, numbers, grid)
    columns = [from_cells([row[j] for row in body[subheadings:]], source.plan.decimal) for j in range(width)]
    table = RawTable(names, columns, has_types=False, labels=labels)
    if in_body:
        message = f"Merged cells of {name} were given their value in each row and column that they cover."
        table.events.append(Event("merged_cells", None, message, len(in_body)))
    return framed(table, name, source, position, subheadings)


def _spread(areas: list[Area], numbers: list[int], grid: list[list[Any]]) -> None:
    """A row that has nothing but the lower part of merged cells is no record, and is not in the grid."""
    # pandas writes an .ods whose areas run on into the next, so the values are taken first.
    values = [grid[area.rows_in(numbers)[0]][area.left - 1] for area in areas]
    for area, value in zip(areas, values, strict=True):
        for i, j in product(area.rows_in(numbers), area.columns_in(len(grid[0]))):
            grid[i][j] = value


def with_shown_zeros(value: Any, number_format: str | None) -> Any:
    """A whole number shown as 007 is an identifier."""
    if type(value) is int and number_format and len(number_format) > 1 and not number_format.strip("0"):
        return str(value).zfill(len(number_format))
    return None if value == "" else value


def uncomputed_error(name: str, places: Iterable[str]) -> DataError:
    return DataError(
        f"{name} holds formulas without their values, in {name_some(places)}. "
        "Open it in a spreadsheet program, recalculate it and save it."
    )


def _filled_rows(cells: Iterable[list[Any]], name: str) -> dict[int, list[Any]]:
    """The rows that hold anything, by their number, each without its empty end."""
    rows, size, most = {}, 0, limits.UNPACKED_BYTES.value
    for number, row in enumerate(cells, 1):
        size += BYTES_PER_CELL * (len(row) + 1) + sum(len(cell) for cell in row if type(cell) is str)
        if size > most:
            raise DataError(limits.UNPACKED_BYTES.refusal(name))
        while row and row[-1] is None:
            row.pop()
        if row:
            rows[number] = row
    return rows


def _texts(row: list[Any]) -> list[str]:
    return [cell_text(cell) or "" for cell in row]
