"""A run's tables, figures and methods on the pages of a study report."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from imputeflow.blocks import Plot
from imputeflow.context import Context
from imputeflow.number_formats import FORMATS
from imputeflow.report.pages import TEXT_WIDTH, Page, Picture, Row, is_long, picture_room, split
from imputeflow.study.exhibits import Numbered
from imputeflow.study.methods import methods_blocks
from imputeflow.tables import ResultTable
from imputeflow.wording import listed


def pages_of(whole: Context, exhibits: Sequence[Numbered], lock_statement: str | None) -> Iterator[Page]:
    """A long footnote stands once. Later exhibits point to it."""
    printed_at: dict[str, str] = {}
    for exhibit in exhibits:
        content = exhibit.content
        own = content.footnotes if isinstance(content, ResultTable) else ()
        notes = [*exhibit.footnotes, *(note for note in own if note not in printed_at)]
        if earlier := list(dict.fromkeys(printed_at[note] for note in own if note in printed_at)):
            notes.append(f"See also the footnotes to {listed(earlier)}.")
        printed_at = {note: exhibit.number for note in own if is_long(note)} | printed_at
        page = Page(
            [f"{exhibit.number}: {exhibit.titles[0]}", *exhibit.titles[1:]],
            footnotes=list(map(_unbroken, notes)),
        )
        if isinstance(content, ResultTable):
            yield from split(_with_table(page, content))
        else:
            yield _with_figure(page, content)
    yield _methods_page(whole, lock_statement)


def _unbroken(text: str) -> str:
    """No line ends within "p < 0.001"."""
    return re.sub(r"\bp [<=>] ", lambda found: found[0].replace(" ", "\N{NO-BREAK SPACE}"), text)


def _with_table(page: Page, table: ResultTable) -> Page:
    rows = [
        Row([str(first.value)], True)
        if first.is_heading
        else Row([str(cell.value) for cell in (first, *others)])
        for first, *others in table.rows(FORMATS)
    ]
    return replace(page, heads=[column.heading for column in table.columns], rows=rows)


def _with_figure(page: Page, plot: Plot) -> Page:
    page = replace(page, footnotes=[*page.footnotes, plot.caption])
    width, height = plot.image.inches
    scale = min(TEXT_WIDTH / width, picture_room(page) / height)
    return replace(page, picture=Picture(plot.image.png(), width * scale, height * scale))


def _methods_page(whole: Context, lock_statement: str | None) -> Page:
    rows = [
        Row([_unbroken(block)]) if isinstance(block, str) else Row([block.title], True)
        for block in methods_blocks(whole)
    ]
    if lock_statement:
        rows += [Row(["The plan"], True), Row([lock_statement])]
    if whole.results.verdict and whole.results.verdict.findings:
        rows.append(Row(["To check before relying on these results"], True))
        for finding in whole.results.verdict.findings:
            text = f"{finding['problem']} {finding['remedy']}"
            rows.append(Row([f"{finding['column']}: {text}" if finding["column"] else text]))
    return Page(["Statistical Methods"], rows=rows)
