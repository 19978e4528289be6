"""A study report's pages, before they have a format. A long table is split here, so that each page is whole."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

FONT, POINTS = "Times New Roman", 9
# Letter paper, in landscape, in inches.
WIDTH, HEIGHT, MARGIN = 11.0, 8.5, 1.0
TEXT_WIDTH = WIDTH - 2 * MARGIN
_LINES = 43
_CHARACTERS_PER_INCH = 18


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

    @property
    def widths(self) -> list[float]:
        """In inches. The first column names the rows."""
        others = len(self.heads) - 1
        first = 3.0 if others <= 5 else 1.6
        return [first, *[(TEXT_WIDTH - first) / max(others, 1)] * others]


def lines_of(text: str, inches: float = TEXT_WIDTH) -> int:
    return sum(math.ceil(max(len(line), 1) / (inches * _CHARACTERS_PER_INCH)) for line in text.split("\n"))


def picture_room(page: Page) -> float:
    """The height in inches that the titles and footnotes leave."""
    return (HEIGHT - 2 * MARGIN) * (1 - (3 + sum(map(lines_of, [*page.titles, *page.footnotes]))) / _LINES)


def split(page: Page) -> Iterator[Page]:
    """At a heading where it can be."""

    def height(cells: Sequence[str]) -> int:
        return max(lines_of(text, width - 0.15) for text, width in zip(cells, page.widths, strict=False))

    room = max(_LINES - 2 - sum(map(lines_of, [*page.titles, *page.footnotes])) - height(page.heads), 8)
    rows, titles = list(page.rows), page.titles
    while rows:
        used, end = 0, 0
        while end < len(rows) and (not end or used + height(rows[end].cells) <= room):
            used, end = used + height(rows[end].cells), end + 1
        starts = [at for at in range(1, end + 1) if at == len(rows) or rows[at].is_heading]
        cut = starts[-1] if starts else end
        yield replace(page, titles=titles, rows=rows[:cut])
        headings = [row for row in rows[:cut] if row.is_heading][-1:] if not starts and cut > 1 else []
        rows, titles = [*headings, *rows[cut:]], [f"{page.titles[0]} (continued)", *page.titles[1:]]
