"""Tables of results, with no markup. The report, the terminal, RTF and Word each have one renderer for them."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

_MOST_DECIMALS = 7


@dataclass(frozen=True)
class Cell:
    """A value with a label below it, that stands out, or has a form of its own. Other cells are bare values."""

    value: object
    label: str = ""
    stands_out: bool = False
    form: str = ""
    # In the first column, it heads the rows below it, and the rest of its row is empty.
    is_heading: bool = False


@dataclass(frozen=True)
class ResultColumn:
    """`form` gives the type of each value in a cell: "{p}", or "{number} to {number}" for a pair.

    The types are the keys of `number_formats.FORMATS`. What follows a line break is the cell's label, which the
    terminal leaves out. Neighbours that share a `group` stand under it. A column's fractions all get the decimals
    that `precision` would; by default, those of its lower quartile.
    """

    heading: str
    cells: Sequence[object]
    form: str = "{text}"
    role: Literal["", "key", "aside", "share"] = ""
    group: str = ""
    in_terminal: bool = True
    precision: float | None = None

    def _aligned(self, show: Callable[[Any], str], kind: str) -> Callable[[Any], str]:
        bare = (each.value if isinstance(each, Cell) else each for each in self.cells)
        values = (value for each in bare for value in (each if isinstance(each, tuple) else [each]))
        sizes = sorted(abs(each) for each in values if isinstance(each, float) and 0 < abs(each) < math.inf)
        if not sizes or sizes[-1] >= 1e9:
            return show
        examples = [
            show(each) for each in (sizes if kind == "ratio" else [self.precision or sizes[len(sizes) // 4]])
        ]
        decimals = max(len(text.partition(".")[2]) for text in examples)
        if decimals > _MOST_DECIMALS or any("e" in text for text in examples):
            return show

        def aligned(value: Any) -> str:
            if not isinstance(value, float) or not math.isfinite(value):
                return show(value)
            is_lost = value and not round(value, decimals) and self.precision is None
            return show(value) if is_lost else f"{value:z,.{decimals}f}".replace("-", show(-1)[0])

        return aligned

    def shown(self, formats: Mapping[str, Callable[[Any], str]]) -> list[Cell]:
        formats = {
            **formats,
            **{kind: self._aligned(formats[kind], kind) for kind in ("number", "ratio", "rough")},
        }

        def show(cell: Cell) -> Cell:
            values = iter(cell.value if isinstance(cell.value, tuple) else [cell.value])
            form = "{text}" if cell.value is None else cell.form or self.form
            text = re.sub(r"{(\w+)}", lambda kind: formats[kind[1]](next(values)), form)
            text, _, label = text.partition("\n") if "\n" in form else (text, "", cell.label)
            return Cell(text, label, cell.stands_out, is_heading=cell.is_heading)

        return [show(cell if isinstance(cell, Cell) else Cell(cell)) for cell in self.cells]


@dataclass(frozen=True)
class ResultTable:
    """The first column names the rows. Of a `folded` table the terminal prints the first rows alone."""

    title: str
    columns: Sequence[ResultColumn]
    footnotes: Sequence[str] = ()
    subtitle: str = ""
    in_terminal: bool = True
    folded: bool = False

    @classmethod
    def of_rows(
        cls, headings: Sequence[str], rows: Sequence[Sequence[str] | str], footnotes: Sequence[str] = ()
    ) -> "ResultTable":
        """From rows of text. A row that is one text heads those below it."""
        blanks = [""] * (len(headings) - 1)
        cells = [[Cell(row, is_heading=True), *blanks] if isinstance(row, str) else row for row in rows]
        columns = [ResultColumn(heading, [row[at] for row in cells]) for at, heading in enumerate(headings)]
        return cls("", columns, footnotes)

    def rows(self, formats: Mapping[str, Callable[[Any], str]]) -> list[tuple[Cell, ...]]:
        """With each value as text."""
        return list(zip(*(column.shown(formats) for column in self.columns), strict=True))
