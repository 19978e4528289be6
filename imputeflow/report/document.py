"""A run's tables, figures and methods on the pages of a study report."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from imputeflow.blocks import Plot
from imputeflow.context import Context
from imputeflow.number_formats import FORMATS
from imputeflow.report.pages import TEXT_WIDTH, Page, Picture, Row, picture_room, split
from imputeflow.study.exhibits import numbered_exhibits
from imputeflow.study.methods import methods_blocks
from imputeflow.tables import ResultTable


def pages_of(whole: Context, lock_statement: str | None) -> Iterator[Page]:
    for exhibit in numbered_exhibits(whole):
        if isinstance(exhibit.content, ResultTable):
            yield from split(_table_page(exhibit.titles, exhibit.content))
        else:
            yield _figure_page(exhibit.titles, exhibit.content)
    yield _methods_page(whole, lock_statement)


def _table_page(titles: Sequence[str], table: ResultTable) -> Page:
    rows = [
        Row([str(first.value)], True)
        if first.is_heading
        else Row([str(cell.value) for cell in (first, *others)])
        for first, *others in table.rows(FORMATS)
    ]
    return Page(titles, [column.heading for column in table.columns], rows, table.footnotes)


def _figure_page(titles: Sequence[str], plot: Plot) -> Page:
    page = Page(titles, footnotes=[plot.caption])
    width, height = plot.image.inches
    scale = min(TEXT_WIDTH / width, picture_room(page) / height)
    return replace(page, picture=Picture(plot.image.png(), width * scale, height * scale))


def _methods_page(whole: Context, lock_statement: str | None) -> Page:
    rows = [
        Row([block]) if isinstance(block, str) else Row([block.title], True)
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
