"""The validation report, as a page and as the Markdown of the manual's table."""

from itertools import groupby
from typing import Any

from imputeflow.report.numbers import ABSENT, number
from imputeflow.report.page import render_page


def render_qualification(results: dict[str, Any]) -> str:
    counts, environment = results["counts"], results["environment"]
    return render_page(
        "qualification.html",
        title=f"imputeflow {results['versions']['imputeflow']}",
        facts={
            "Date": results["time"].replace("T", " ").replace("Z", " UTC"),
            "Passed": number(counts["pass"]),
            "Failed": number(counts["fail"]),
            "Shown, not judged": number(counts["differs"]),
            "Scope": "Cases and simulations" if results["full"] else "Reference cases",
        },
        counts=counts,
        failures=[check for check in results["checks"] if check["status"] == "fail"],
        groups=_groups(results["checks"]),
        installation={
            "Run by": results["user"],
            "Platform": environment["platform"],
            "Python": environment["python"],
            "BLAS": environment["blas"],
        }
        | results["versions"],
    )


def qualification_markdown(results: dict[str, Any]) -> str:
    counts = results["counts"]
    lines = [
        f"On {results['time'][:10]}, imputeflow {results['versions']['imputeflow']} with Python "
        f"{results['environment']['python']}: {counts['pass']} passed, {counts['fail']} failed, and "
        f"{counts['differs']} are shown without being judged. "
        f"The simulations were {'included' if results['full'] else 'not run'}."
    ]
    for work, group in _groups(results["checks"]).items():
        lines += ["", f"### {work}", "", "| Where | Quantity | Published | Ours | Tolerance | Result |"]
        lines.append("|---|---|--:|--:|--:|---|")
        for row in group["rows"]:
            published = row["published"] + (f" (expected {row['expected']})" if row["expected"] else "")
            result = row["status"] + (f", note {row['note']}" if row["note"] else "")
            cells = (row["where"], row["quantity"], published, row["ours"], row["tolerance"], result)
            lines.append(f"| {' | '.join(cell.replace('|', chr(92) + '|') for cell in cells)} |")
        if group["notes"]:
            lines += ["", *(f"{place}. {note}" for place, note in enumerate(group["notes"], 1))]
    return "\n".join(lines) + "\n"


def _groups(checks: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """The checks by the work that they cite, as text. Each note is listed once, and referred to by number."""

    def work(check: dict[str, Any]) -> str:
        return str(check["source"].partition(", ")[0])

    groups = {}
    for name, members in groupby(sorted(checks, key=lambda check: work(check).casefold()), work):
        own = list(members)
        notes = list(dict.fromkeys(check["note"] for check in own if check["note"]))
        rows = [
            {
                "where": check["source"].partition(", ")[2],
                "quantity": check["quantity"],
                "published": _figure(check["published"]),
                "expected": check["expected"] is not None and _figure(check["expected"]),
                "ours": _figure(check["ours"], 8 if (check["tolerance"] or 1) < 1e-3 else 5),
                "tolerance": _figure(check["tolerance"], 2),
                "status": check["status"],
                "note": check["note"] and notes.index(check["note"]) + 1,
            }
            for check in own
        ]
        groups[name] = {"rows": rows, "notes": notes}
    return groups


def _figure(value: float | None, digits: int = 8) -> str:
    return ABSENT if value is None else f"{value:.{digits}g}".replace("-", "−")
