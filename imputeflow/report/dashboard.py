"""The team's page: each plan's status, and its results across data cuts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from imputeflow.number_formats import number, percent, ratio
from imputeflow.report.page import render_page
from imputeflow.study.pooled import AnalysisResult
from imputeflow.study.results import Results

# An estimate, and the ends of its interval where it has one.
Point = tuple[float | None, float | None, float | None]
_MOST_CUTS = 40
_MOST_TERMS = 6
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 288, 10, 104


@dataclass(frozen=True)
class RunState:
    run_id: str
    status: str
    time: str
    cut: str | None
    problem: str | None
    approvals: Sequence[object]
    table: str | None
    damaged: bool
    unchanged_at: str | None
    results: Results
    report: str | None
    mlflow: str | None
    mlflow_cuts: str | None = None

    @property
    def is_over(self) -> bool:
        """Whether it failed before it had a cut, and a later look found the sources in order."""
        return self.status == "failed" and self.unchanged_at is not None

    @property
    def needs_checking(self) -> bool:
        return bool(self.results.verdict and self.results.verdict.findings)

    @property
    def missing_share(self) -> float | None:
        return missing.share if (missing := self.results.missing) else None

    @property
    def fmi(self) -> float | None:
        return max(
            (row.fmi for row in self.results.all_analyses.terms.values() if row.fmi is not None), default=None
        )

    @property
    def headline(self) -> tuple[str, str, str, str] | None:
        """The leading term's label, estimate and limits."""
        for name, term in self.results.leading_terms():
            analysis = self.results.all_analyses.root[name]
            scale = analysis.ratio_of(term)
            estimate, low, high = map(ratio if scale else number, _point(analysis, term))
            label = f"{term}, {scale}" if scale else term
            first = self.results.primary[0] if self.results.primary else None
            said = [first.endpoint, label, first.assuming] if first else [label]
            return " · ".join(filter(None, said)), estimate, low, high
        return None


@dataclass(frozen=True)
class PlanState:
    """`runs` are oldest first. `problems` are those of the accepted run's record, where there is one."""

    name: str
    anchor: str
    runs: list[RunState]
    problems: list[str] | None
    schedule: str | None = None

    @property
    def latest(self) -> RunState:
        """The last run, but for a failure to open the sources that is over."""
        return next((run for run in reversed(self.runs) if not run.is_over), self.runs[-1])

    @cached_property
    def cuts(self) -> list[RunState]:
        """Each cut's last finished run, in the order in which those were made."""
        last_of = {run.table: run for run in self.runs if run.status == "finished" and not run.damaged}
        return [run for run in self.runs if last_of.get(run.table) is run]

    @property
    def needs_attention(self) -> bool:
        last = self.latest
        has_stopped = last.status not in ("finished", "running") or self.schedule == "died"
        return bool(has_stopped or last.results.gates_that("warned") or last.needs_checking or self.problems)


def render_dashboard(plans: list[PlanState], time: str, ledger_problems: list[str], head: str | None) -> str:
    return render_page(
        "dashboard.html",
        title="Studies",
        facts={
            "Plans": len(plans),
            "Runs": number(sum(len(plan.runs) for plan in plans)),
            "Need attention": sum(plan.needs_attention for plan in plans),
            "Written (UTC)": _minute(time),
        },
        plans=plans,
        charts={plan.name: _charts(plan.cuts[-_MOST_CUTS:]) for plan in plans if plan.cuts},
        most_cuts=_MOST_CUTS,
        minute=_minute,
        ledger_problems=ledger_problems,
        head=head,
    )


def _minute(time: str) -> str:
    return time[:16].replace("T", " ")


def _point(analysis: AnalysisResult | None, term: str) -> Point:
    row = analysis.terms.get(term) if analysis else None
    return row.on_scale(bool(analysis.ratio_of(term))) if analysis and row else (None, None, None)


def _charts(cuts: Sequence[RunState]) -> list[dict[str, object]]:
    charts = []
    for name, term in cuts[-1].results.leading_terms()[:_MOST_TERMS]:
        *_, now = found = [run.results.all_analyses.root.get(name) for run in cuts]
        assert now is not None
        # A term of another model is another quantity, so those cuts are left empty.
        alike = [
            each if each and (each.model, each.formula) == (now.model, now.formula) else None
            for each in found
        ]
        scale = now.ratio_of(term)
        note, text = (
            f"{name}: {scale or 'estimate'}, {100 * now.confidence:g}% CI",
            ratio if scale else number,
        )
        charts.append(
            _chart(term, note, cuts, [_point(each, term) for each in alike], float(bool(scale)), text)
        )
    missing = cuts[-1].results.missing
    for title, note, shares in (
        (
            f"Missing {missing.unit if missing else 'cells'}",
            "share of all",
            [run.missing_share for run in cuts],
        ),
        ("Fraction of missing information (FMI)", "largest of any term", [run.fmi for run in cuts]),
    ):
        charts.append(
            _chart(title, note, cuts, [(share, None, None) for share in shares], 0, percent, "share")
        )
    return [chart for chart in charts if chart["points"]]


def _chart(
    title: str,
    note: str,
    cuts: Sequence[RunState],
    points: Sequence[Point],
    null: float,
    text: Callable[[float | None], str],
    kind: str = "estimate",
) -> dict[str, object]:
    """Coordinates for the template's SVG. The axis always reaches `null`, the value of no effect."""
    values = [null, *(value for point in points for value in point if value is not None)]
    lowest, highest = min(values), max(values)

    def height(value: float | None) -> float | None:
        share = None if value is None else (value - lowest) / ((highest - lowest) or 1)
        return None if share is None else round(_BOTTOM - share * (_BOTTOM - _TOP), 1)

    drawn = [
        {
            "x": round(_LEFT + (position + 0.5) * (_RIGHT - _LEFT) / len(cuts), 1),
            "y": height(value),
            "low": height(low),
            "high": height(high),
            "text": f"{run.cut}: {text(value)}"
            + (f" ({text(low)} to {text(high)})" if low is not None else ""),
        }
        for position, (run, (value, low, high)) in enumerate(zip(cuts, points, strict=True))
        if value is not None
    ]
    ends = [end for end in (lowest, highest) if abs(end - null) > 0.14 * (highest - lowest)]
    return {
        "title": title,
        "note": note,
        "kind": kind,
        "points": drawn,
        "latest": text(points[-1][0]),
        "ticks": [
            {"y": height(value), "text": text(value), "is_null": value == null} for value in (null, *ends)
        ],
        "left": _LEFT,
        "right": _RIGHT,
        "first": cuts[0].time[:10],
        "last": cuts[-1].time[:10],
    }
