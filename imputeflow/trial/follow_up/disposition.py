"""Who was followed for how long, in the analysis results data and in a study report."""

from collections import Counter
from collections.abc import Iterator

from imputeflow.context import Context
from imputeflow.statistics import Place, Statistic, Statistics, statistics_at
from imputeflow.tables import ResultTable
from imputeflow.trial.follow_up.summary import FollowUpSummary, Leavers
from imputeflow.trial.summary import arm_headings, outside_notes

_EARLY = ("Dropouts", "Left early, not imputed")


def _left_early(leavers: Leavers) -> str:
    return f"Left early: {leavers.reason or 'no reason given'}"


def disposition_statistics(summary: FollowUpSummary, context: Context) -> Iterator[Statistic]:
    yield from summary.left_out_statistics(context)
    for name, arm in summary.arms.items():
        place = Place(context.name, term=name)
        yield Statistic(place, "N", arm.subjects, 0, "disposition")
        yield Statistic(place._replace(level="Events observed"), "n", arm.events, 0, "disposition")
        yield Statistic(place._replace(level="Events imputed"), "mean", arm.imputed_events, 1, "disposition")
        imputed_time = 100 * (arm.imputed_time_share or 0)
        yield Statistic(place._replace(level="Planned time imputed"), "pct", imputed_time, 1, "disposition")
        counts = Counter(dict(zip(_EARLY, (arm.dropouts, arm.left_censored), strict=True)))
        for leavers in summary.leavers:
            counts[_left_early(leavers)] += leavers.subjects if leavers.arm == name else 0
        for level, count in counts.items():
            share = 100 * count / arm.subjects
            yield from statistics_at(place._replace(level=level), "disposition", n=(count, 0), pct=(share, 1))
        if summary.curves:
            median = summary.curves[name].median
            assert median is not None
            figures = {
                "median": (median.estimate, 1),
                "conf.low": (median.ci_low, 1),
                "conf.high": (median.ci_high, 1),
            }
            yield from statistics_at(place._replace(level="Median"), "kaplan_meier", **figures)


def disposition_table(summary: FollowUpSummary, context: Context, statistics: Statistics) -> ResultTable:
    whole, arms = Place(context.name), list(summary.arms)

    def row(name: str, level: str, form: str, *names: str) -> list[str]:
        return [
            name,
            *(statistics.text(whole._replace(term=arm, level=level), form, *names) or "-" for arm in arms),
        ]

    reasons = dict.fromkeys(map(_left_early, summary.leavers))
    rows = [
        row("Events observed", "Events observed", "{}", "n"),
        *(row(f"{level}, n (%)", level, "{} ({})", "n", "pct") for level in (*_EARLY, *reasons)),
        row("Planned time imputed, %", "Planned time imputed", "{}", "pct"),
        row("Events imputed, mean over the sets", "Events imputed", "{}", "mean"),
    ]
    notes = ["A dropout left before the planned end, for a reason that the plan lists."]
    notes += outside_notes(statistics, context.name)
    if summary.curves:
        rows.append(row("Median time (95% CI)", "Median", "{} ({}, {})", "median", "conf.low", "conf.high"))
        notes.append(
            "The median is that of the pooled Kaplan-Meier curve. A dash is a time that was not reached."
        )
    return ResultTable.of_rows(["Statistic", *arm_headings(statistics, whole, arms)], rows, notes)
