"""The team's page: each plan's status, and its results across data cuts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from imputeflow.report.numbers import number, percent, ratio
from imputeflow.report.page import render_page

Run = Mapping[str, Any]
# An estimate, and the ends of its interval where it has one.
Point = tuple[float | None, float | None, float | None]
_MOST_CUTS = 40
_MOST_TERMS = 6
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 288, 10, 104


def render_dashboard(overview: Mapping[str, Any]) -> str:
    plans = [_plan(plan) for plan in overview["plans"]]
    facts = {
        "Plans": len(plans),
        "Runs": number(sum(len(plan["runs"]) for plan in plans)),
        "Need attention": sum(plan["needs_attention"] for plan in plans),
        "Written (UTC)": _minute(overview["time"]),
    }
    values = {key: overview[key] for key in ("ledger_problems", "head")}
    return render_page("dashboard.html", title="Studies", facts=facts, plans=plans, minute=_minute, **values)


def _minute(time: str) -> str:
    return time[:16].replace("T", " ")


def _point(analysis: Mapping[str, Any], term: str) -> Point:
    figures = analysis["terms"].get(term, {})
    keys = (
        ("ratio", "ratio_ci_low", "ratio_ci_high") if analysis["ratio"] else ("estimate", "ci_low", "ci_high")
    )
    return figures.get(keys[0]), figures.get(keys[1]), figures.get(keys[2])


def _headline(run: Run) -> dict[str, str] | None:
    for analysis in run["analyses"].values():
        term = (analysis["headline"] or list(analysis["terms"]))[0]
        estimate, low, high = map(ratio if analysis["ratio"] else number, _point(analysis, term))
        label = f"{term}, {analysis['ratio']}" if analysis["ratio"] else term
        return {"label": label, "estimate": estimate, "interval": f"{low} to {high}"}
    return None


def _largest_fmi(run: Run) -> float | None:
    values = (term.get("fmi") for each in run["analyses"].values() for term in each["terms"].values())
    return max((value for value in values if value is not None), default=None)


def _plan(plan: Mapping[str, Any]) -> dict[str, Any]:
    runs = [{**run, "headline": _headline(run), "fmi": _largest_fmi(run)} for run in plan["runs"]]
    finished = [run for run in runs if run["status"] == "finished"]
    # One point for each cut, from its last run, in the order in which those were made.
    last_of = {run["table"]: run for run in finished if not run["damaged"]}
    cuts = [run for run in finished if last_of.get(run["table"]) is run]
    latest = runs[-1]
    troubled = (
        latest["status"] not in ("finished", "running") or latest["warnings"] or latest["verdict"] == "check"
    )
    return {
        **plan,
        "runs": runs[::-1],
        "latest": latest,
        "accepted": finished[-1] if finished else None,
        "rejected": [run for run in runs[::-1] if run["status"] == "rejected"],
        "cuts": len(cuts),
        "cuts_shown": min(len(cuts), _MOST_CUTS),
        "charts": _charts(cuts[-_MOST_CUTS:]) if cuts else [],
        "needs_attention": bool(troubled or plan["problems"]),
    }


def _charts(cuts: Sequence[Run]) -> list[dict[str, Any]]:
    charts = []
    latest = cuts[-1]["analyses"]
    terms = [(name, term) for name, each in latest.items() for term in each["headline"] or each["terms"]]
    for name, term in terms[:_MOST_TERMS]:
        now = latest[name]
        # A term of another model is another quantity, so those cuts are left empty.
        earlier = [run["analyses"].get(name) for run in cuts]
        points = [
            _point(each, term)
            if each and all(each[k] == now[k] for k in ("model", "formula"))
            else (None, None, None)
            for each in earlier
        ]
        note = f"{name}: {now['ratio'] or 'estimate'}, {100 * (now['confidence'] or 0.95):g}% CI"
        charts.append(
            _chart(term, note, cuts, points, float(bool(now["ratio"])), ratio if now["ratio"] else number)
        )
    for title, note, key in (
        ("Missing cells", "share of the table", "missing_share"),
        ("Missing information", "largest FMI of any term", "fmi"),
    ):
        charts.append(
            _chart(title, note, cuts, [(run[key], None, None) for run in cuts], 0, percent, "share")
        )
    return [chart for chart in charts if chart["points"]]


def _chart(
    title: str,
    note: str,
    cuts: Sequence[Run],
    points: Sequence[Point],
    null: float,
    text: Callable[[float | None], str],
    kind: str = "estimate",
) -> dict[str, Any]:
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
            "text": f"{run['cut']}: {text(value)}"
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
        "first": cuts[0]["time"][:10],
        "last": cuts[-1]["time"][:10],
    }
