"""A study report's pages, before they have a format. A long table is split here, so that each page is whole."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

FONT, POINTS = "Times New Roman", 9
# Letter paper, in landscape, in inches.
WIDTH, HEIGHT, MARGIN = 11.0, 8.5, 1.0
TEXT_WIDTH = WIDTH - 2 * MARGIN
_LINES = 43
_CHARACTERS_PER_INCH = 18
# Digits are wider than the letters of a sentence.
_DIGITS_PER_INCH = 15
_PADDING = 0.16
# That of the first column, which names the rows.
_NARROWEST_STUB, _WIDEST_STUB = 1.6, 3.0


@dataclass(frozen=True)
class Picture:
    png: bytes
    width: float
    height: float


@dataclass(frozen=True)
class Row:
    cells: Sequence[str]
    is_heading: bool = False


@dataclass(frozen=True)
class Page:
    """A table, a picture or paragraphs, under titles and above footnotes. Paragraphs are rows of one cell."""

    titles: Sequence[str]
    heads: Sequence[str] = ()
    rows: Sequence[Row] = ()
    footnotes: Sequence[str] = ()
    picture: Picture | None = None
    # Of a table's columns, in inches. `split` sets them.
    widths: Sequence[float] = ()


def lines_of(text: str, inches: float = TEXT_WIDTH) -> int:
    return sum(math.ceil(max(len(line), 1) / (inches * _CHARACTERS_PER_INCH)) for line in text.split("\n"))


def is_long(footnote: str) -> bool:
    return lines_of(footnote) > 1


def picture_room(page: Page) -> float:
    """The height in inches that the titles and footnotes leave."""
    return (HEIGHT - 2 * MARGIN) * (1 - (3 + sum(map(lines_of, [*page.titles, *page.footnotes]))) / _LINES)


def split(table: Page) -> Iterator[Page]:
    """Across, so that no number breaks; then down, at a heading where it can be. Long footnotes stand on page one."""
    brief = [note for note in table.footnotes if not is_long(note)]
    if len(brief) < len(table.footnotes):
        brief.append("Further footnotes are on the table's first page.")
    titles, footnotes = table.titles, table.footnotes
    for panel in _panels(table):
        rows = list(panel.rows)
        while rows:
            page = replace(panel, titles=titles, footnotes=footnotes)
            own, rows = _filling(page, rows)
            yield replace(page, rows=own)
            titles, footnotes = [f"{table.titles[0]} (continued)", *table.titles[1:]], brief


def _panels(table: Page) -> Iterator[Page]:
    """The first column, with as many of the others as fit. Each is as wide as the longest word of any."""
    cells = [*table.heads[1:], *(cell for row in table.rows for cell in row.cells[1:])]
    longest = max((len(word) for cell in cells for word in re.split("[ \n]", cell)), default=0)
    least, others = longest / _DIGITS_PER_INCH + _PADDING, range(1, len(table.heads))
    panels = math.ceil(len(others) / max((TEXT_WIDTH - _NARROWEST_STUB) // least, 1)) or 1
    across = math.ceil(len(others) / panels) or 1
    stub = _WIDEST_STUB if across <= 5 and across * least <= TEXT_WIDTH - _WIDEST_STUB else _NARROWEST_STUB
    for start in range(panels):
        shown = [0, *others[start * across : (start + 1) * across]]
        rows = [row if row.is_heading else Row([row.cells[at] for at in shown]) for row in table.rows]
        widths = [stub, *((TEXT_WIDTH - stub) / (len(shown) - 1) for _ in shown[1:])]
        yield replace(table, heads=[table.heads[at] for at in shown], rows=rows, widths=widths)


def _filling(page: Page, rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows that fit on this page, and the rest. A block that is cut has its heading again."""

    def height(cells: Sequence[str]) -> int:
        return max(lines_of(text, width - _PADDING) for text, width in zip(cells, page.widths, strict=False))

    room = max(_LINES - 2 - sum(map(lines_of, [*page.titles, *page.footnotes])) - height(page.heads), 8)
    used, end = 0, 0
    while end < len(rows) and (not end or used + height(rows[end].cells) <= room):
        used, end = used + height(rows[end].cells), end + 1
    starts = [at for at in range(1, end + 1) if at == len(rows) or rows[at].is_heading]
    cut = starts[-1] if starts else end
    headings = [row for row in rows[:cut] if row.is_heading][-1:] if not starts and cut > 1 else []
    return rows[:cut], [*headings, *rows[cut:]]
