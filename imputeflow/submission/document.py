"""The tables, figures and methods of a run, numbered as section 14 of a study report has them (ICH E3)."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from imputeflow.record.store.outputs import write_together
from imputeflow.record.store.plans import lock_statement
from imputeflow.report.analyses import forest_plot
from imputeflow.report.follow_up import curves_plot
from imputeflow.report.methods_text import methods_blocks
from imputeflow.report.page import Plot
from imputeflow.report.sensitivity import sensitivity_plots
from imputeflow.report.subgroups import subgroup_plots
from imputeflow.report.trial import dropout_plot
from imputeflow.study.multiplicity import Multiplicity
from imputeflow.study.steps import results_by_step
from imputeflow.submission.ard import Ard
from imputeflow.submission.pages import TEXT_WIDTH, Page, Picture, Row, picture_room, split
from imputeflow.submission.rtf import write_rtf
from imputeflow.submission.source import RecordedPart
from imputeflow.submission.tables import PartTables
from imputeflow.submission.word import write_docx
from imputeflow.trial.sensitivity_result import Sensitivity


def write_document(parts: Sequence[RecordedPart], path: Path) -> list[str]:
    run = parts[0].run
    ended = run.manifest["ended"][:19].replace("T", " ")
    source = f"Source: imputeflow run {run.run_id} of {run.summary['cut']}, ended {ended} UTC."
    write = write_rtf if path.suffix.lower() == ".rtf" else write_docx
    study = parts[0].study or run.summary["name"]
    write_together({path: partial(write, list(pages_of(parts)), study, source)})
    findings = run.parsed_results.verdict.findings if run.parsed_results.verdict else []
    return [f"The run's verdict has {len(findings)} point(s) to check, which the last page lists."] * bool(
        findings
    )


def pages_of(parts: Sequence[RecordedPart]) -> Iterator[Page]:
    ard, numbers = Ard(parts), Counter[str]()
    tables = [PartTables(part, ard) for part in parts]
    efficacy = [page for pair in zip(parts, tables, strict=True) for page in _efficacy(*pair)]
    sections = [
        ("Table 14.1", [page for each in tables for page in each.disposition()]),
        ("Table 14.2", [*efficacy, *_hypotheses(parts, tables)]),
        ("Figure 14.2", [page for pair in zip(parts, tables, strict=True) for page in _figures(*pair)]),
    ]
    for section, pages in sections:
        for earlier, page in zip([None, *pages], pages, strict=False):
            goes_on = earlier is not None and page.picture is None and earlier.titles == page.titles
            numbers[section] += not goes_on
            title = f"{section}.{numbers[section]}: {page.titles[0]}"
            numbered = replace(page, titles=[title + " (further columns)" * goes_on, *page.titles[1:]])
            yield from split(numbered) if page.heads else [numbered]
    yield _methods(parts)


def _sensitivity_of(part: RecordedPart) -> Sensitivity | None:
    found = results_by_step(part.results).get("sensitivity")
    return found if isinstance(found, Sensitivity) else None


def _efficacy(part: RecordedPart, tables: PartTables) -> Iterator[Page]:
    for name, analysis in part.results.analyses.root.items():
        found = each if (each := _sensitivity_of(part)) and each.analysis == name else None
        yield from tables.efficacy(name, analysis)
        yield from tables.sensitivity(name, analysis, found)
        if found:
            yield from (page for term in found.terms for page in tables.tipping(found, term))
            yield from (page for grid in found.responders for page in tables.responders(found, grid))


def _hypotheses(parts: Sequence[RecordedPart], tables: Sequence[PartTables]) -> Iterator[Page]:
    """In the plan's order. With one estimand exported, the others' are named in a note."""
    found = results_by_step(parts[0].run.parsed_results).get("multiplicity")
    if not isinstance(found, Multiplicity):
        return
    tables_of = {part.name: own for part, own in zip(parts, tables, strict=True)}
    rows = [
        tables_of[each.estimand].hypothesis(each) for each in found.hypotheses if each.estimand in tables_of
    ]
    others = [
        f"{', '.join(each.path)} ({each.verdict})"
        for each in found.hypotheses
        if each.estimand not in tables_of
    ]
    notes = [found.text, *([f"The other hypotheses are: {'; '.join(others)}."] if others else [])]
    if rows:
        heads = ["Hypothesis", "Estimate", "p-value", "Adjusted p-value", "Null hypothesis"]
        yield Page(["Hypotheses", *parts[0].settings.titles], heads, rows, notes)


def _figures(part: RecordedPart, tables: PartTables) -> Iterator[Page]:
    results = part.results
    plots: list[tuple[str, str | None, Plot | None]] = []
    if results.trial:
        plots.append(("Subjects with No Further Outcome", None, dropout_plot(results.trial)))
    if results.follow_up:
        plots.append(("Kaplan-Meier Curves", None, curves_plot(results.follow_up, results.m > 0)))
    for name, analysis in results.analyses.root.items():
        plots.append(("Estimates", name, forest_plot(name, analysis)))
        plots += [("Subgroups", name, plot) for plot in subgroup_plots(analysis)]
    if found := _sensitivity_of(part):
        plots += [
            ("Sensitivity", found.analysis, plot) for plot in sensitivity_plots(found, results.analyses.root)
        ]
    for subject, which, plot in plots:
        if plot is not None:
            page = Page(tables.titles(subject, which), footnotes=[plot.caption])
            width, height = plot.image.inches
            scale = min(TEXT_WIDTH / width, picture_room(page) / height)
            yield replace(page, picture=Picture(plot.image.png(), width * scale, height * scale))


def _methods(parts: Sequence[RecordedPart]) -> Page:
    run = parts[0].run
    results = run.parsed_results
    blocks = methods_blocks(results, run.plan, [part.name for part in parts])
    rows = [Row([each]) if isinstance(each, str) else Row([each.title], True) for each in blocks]
    if lock := run.manifest["lock"]:
        rows += [Row(["The plan"], True), Row([lock_statement(lock)])]
    if findings := results.verdict.findings if results.verdict else []:
        rows.append(Row(["To check before relying on these results"], True))
        rows += [
            Row([f"{each['column']}: " * bool(each["column"]) + f"{each['problem']} {each['remedy']}"])
            for each in findings
        ]
    return Page(["Statistical Methods"], rows=rows)
