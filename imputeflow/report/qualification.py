"""The validation report, as a page and as Markdown."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby

from imputeflow.number_formats import ABSENT, number
from imputeflow.qualification.cases.case import Check, failures
from imputeflow.qualification.suite import Qualification
from imputeflow.report.page import render_page

FIGURES = ("Published", "Recomputed", "Ours", "Tolerance")


@dataclass(frozen=True)
class _Row:
    where: str
    quantity: str
    figures: tuple[str, ...]
    status: str
    result: str
    note: int | None


@dataclass(frozen=True)
class _Group:
    """The checks that cite one work. Each note is listed once, and referred to by number."""

    work: str
    rows: list[_Row]
    notes: list[str]
    programs: list[str]


def render_qualification(
    found: Qualification, title: str, time: str, installation: Mapping[str, object]
) -> str:
    return render_page(
        "qualification.html",
        title=title,
        facts={
            "Date": time.replace("T", " ").replace("Z", " UTC"),
            "Passed, published target": number(found.count("pass", "published")),
            "Passed, recomputed target": number(found.count("pass", "recomputed")),
            "Failed": number(found.count("fail")),
            "Scope": "Quick cases" if found.full is None else "All cases",
        },
        found=found,
        headings=FIGURES,
        failures=failures(found.checks),
        groups=_groups(found.checks),
        installation=installation,
    )


def qualification_markdown(
    found: Qualification, title: str, time: str, installation: Mapping[str, object]
) -> str:
    heading = (
        f"On {time[:10]}, {title} with Python {installation['Python']}: {found.summary} "
        f"The cases of 1,000 sets were {'not run' if found.full is None else 'included'}."
    )
    return "\n".join([heading, *markdown_tables(found.checks)]) + "\n"


def markdown_tables(checks: list[Check]) -> list[str]:
    """The lines of a table for each cited work."""
    lines = []
    for group in _groups(checks):
        lines += ["", f"### {group.work}", "", f"| Where | Quantity | {' | '.join(FIGURES)} | Result |"]
        lines.append("|---|---|--:|--:|--:|--:|---|")
        for row in group.rows:
            cells = (
                row.where,
                row.quantity,
                *row.figures,
                row.result + (f", note {row.note}" if row.note else ""),
            )
            lines.append(f"| {' | '.join(cell.replace('|', chr(92) + '|') for cell in cells)} |")
        if group.programs:
            lines += ["", f"Recomputed by {', '.join(group.programs)}, in imputeflow's repository."]
        if group.notes:
            lines += ["", *(f"{place}. {note}" for place, note in enumerate(group.notes, 1))]
    return lines


def figures(check: Check) -> tuple[str, ...]:
    """The cells under `FIGURES`."""
    digits = 8 if (check.tolerance or 1) < 1e-3 else 7 if (check.tolerance or 1) <= 0.01 else 4
    if check.interval is None:
        allowed = _figure(check.tolerance, 2)
    else:
        low, high = check.interval
        allowed = f"above {_figure(low)}" if math.isinf(high) else f"{_figure(low)} to {_figure(high)}"
    expected = check.expected.value if check.expected else None
    return _figure(check.published), _figure(expected, digits), _figure(check.ours, digits), allowed


def _groups(checks: list[Check]) -> list[_Group]:
    def work(check: Check) -> str:
        return check.source.partition(", ")[0]

    groups = []
    for name, members in groupby(sorted(checks, key=lambda check: work(check).casefold()), work):
        own = list(members)
        notes = list(dict.fromkeys(check.note for check in own if check.note))
        rows = [
            _Row(
                check.source.partition(", ")[2],
                check.quantity,
                figures(check),
                check.status,
                f"{check.status} ({check.basis})" if check.status in ("pass", "fail") else check.status,
                notes.index(check.note) + 1 if check.note else None,
            )
            for check in own
        ]
        programs = sorted({check.expected.program for check in own if check.expected})
        groups.append(_Group(name, rows, notes, programs))
    return groups


def _figure(value: float | None, digits: int = 8) -> str:
    return ABSENT if value is None or math.isnan(value) else f"{value:.{digits}g}".replace("-", "−")
