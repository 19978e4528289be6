"""Pages as Rich Text Format 1.9."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path

from imputeflow.report.pages import FONT, HEIGHT, MARGIN, POINTS, TEXT_WIDTH, WIDTH, Page

_RULE = r"\brdrs\brdrw10"
_PLAIN = rf"\pard\plain\f0\fs{2 * POINTS}"


def _twips(inches: float) -> int:
    return round(1440 * inches)


def escaped(text: str) -> str:
    """Anything but printable ASCII goes as signed 16-bit units."""

    def one(character: str) -> str:
        if character == "\n":
            return r"\line "
        if character == "\N{NO-BREAK SPACE}":
            return r"\~"
        if character.isascii() and character.isprintable():
            return ("\\" if character in "\\{}" else "") + character
        units = (character if character.isprintable() else " ").encode("utf-16-be")
        return "".join(
            rf"\u{int.from_bytes(units[at : at + 2], signed=True)}?" for at in range(0, len(units), 2)
        )

    return "".join(map(one, text))


def write_rtf(pages: Sequence[Page], study: str, source: str, path: Path) -> None:
    margins = "".join(rf"\marg{side}{_twips(MARGIN)}" for side in "lrtb")
    page, pages_in_all = (rf"{{\field{{\*\fldinst {name}}}{{\fldrslt 1}}}}" for name in ("PAGE", "NUMPAGES"))
    lines = [
        rf"{{\rtf1\ansi\ansicpg1252\uc1\deff0{{\fonttbl{{\f0\froman {FONT};}}}}",
        rf"\paperw{_twips(WIDTH)}\paperh{_twips(HEIGHT)}{margins}\landscape\sectd\lndscpsxn",
        rf"{{\header{_PLAIN}\tqr\tx{_twips(TEXT_WIDTH)} {escaped(study)}\tab Page {page} of {pages_in_all}\par}}",
        rf"{{\footer{_PLAIN} {escaped(source)}\par}}",
        *(line for at, each in enumerate(pages) for line in _page(each, starts_anew=at > 0)),
        "}",
    ]
    path.write_text("\n".join(lines) + "\n", encoding="ascii", newline="")


def _page(page: Page, starts_anew: bool) -> Iterator[str]:
    for at, title in enumerate(page.titles):
        style = r"\sa120" if at == len(page.titles) - 1 else ""
        if at == 0:
            style = (r"\pagebb\b" if starts_anew else r"\b") + style
        yield rf"{_PLAIN}\qc{style} {escaped(title)}\par"
    if picture := page.picture:
        size = rf"\picwgoal{_twips(picture.width)}\pichgoal{_twips(picture.height)}"
        yield rf"{_PLAIN}\qc{{\pict\pngblip{size}" + "\n" + picture.png.hex("\n", 60) + r"}\par"
    if page.heads:
        yield _row(page.heads, page.widths, rf"\clvertalb\clbrdrt{_RULE}\clbrdrb{_RULE}", True, r"\trhdr")
    for at, row in enumerate(page.rows, 1):
        if page.heads:
            widths = [TEXT_WIDTH] if row.is_heading else page.widths
            yield _row(row.cells, widths, rf"\clbrdrb{_RULE}" if at == len(page.rows) else "", row.is_heading)
        else:
            style = r"\b\keepn" if row.is_heading else ""
            yield rf"{_PLAIN}\sa120{style} {escaped(row.cells[0])}\par"
    for at, note in enumerate(page.footnotes):
        style = r"\sb60" if at == 0 else ""
        yield rf"{_PLAIN}\fs{2 * POINTS - 2}{style} {escaped(note)}\par"


def _row(cells: Sequence[str], widths: Sequence[float], borders: str, is_bold: bool, kind: str = "") -> str:
    edges = "".join(rf"{borders}\cellx{_twips(edge)}" for edge in accumulate(widths))
    styles = [(r"\qc" if at else r"\ql") + (r"\b" if is_bold else "") for at in range(len(cells))]
    texts = "".join(
        rf"{_PLAIN}\intbl{style} {escaped(text)}\cell" for style, text in zip(styles, cells, strict=True)
    )
    return rf"\trowd\trgaph60\trkeep{kind}{edges}{texts}\row"
