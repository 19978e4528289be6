"""The dashboard's four kinds of page."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

from imputeflow.number_formats import minute, number
from imputeflow.report.dashboard.charts import estimate_chart, missing_chart
from imputeflow.report.dashboard.state import Comparison, RunState, StudyState
from imputeflow.report.dashboard.trends import missing_trend, primary_estimates, primary_keys, trends_of
from imputeflow.report.page import render_page
from imputeflow.report.standing import Standing

MOST_CUTS = 40


def compared_runs(study: StudyState) -> list[tuple[RunState, RunState]]:
    """The pairs that the study's page links to: each run with the one before, and each cut with the one before."""
    of_runs = ((before, after) for after, before in study.earlier.items())
    return list(dict.fromkeys([*of_runs, *pairwise(study.cuts[-MOST_CUTS:])]))


def render_overview(
    studies: Sequence[StudyState], time: str, broken: Mapping[str, Sequence[str]], heads: Mapping[str, str]
) -> str:
    """`broken` has the problems of each ledger that does not verify, and `heads` the others' last hashes."""
    by_name = sorted(studies, key=lambda study: study.name.casefold())
    in_need = [study for study in by_name if study.attention]
    return render_page(
        "dashboard/overview.html",
        title="Studies",
        facts={
            "Studies": len(studies),
            "Need attention": len(in_need),
            "Runs": number(sum(len(study.runs) for study in studies)),
            "Written (UTC)": minute(time),
        },
        in_need=sorted(in_need, key=lambda study: study.attention[0].colour != "red"),
        in_order=[study for study in by_name if not study.attention],
        primary_estimates=primary_estimates,
        broken=broken,
        heads=heads,
    )


def render_study(
    study: StudyState, compared: Mapping[tuple[RunState, RunState], Comparison], time: str
) -> str:
    cuts = study.cuts[-MOST_CUTS:]
    names = [study.names[run] for run in cuts]
    steps = [compared.get(pair) for pair in pairwise(cuts)]
    primary, others = trends_of(cuts, steps) if cuts else ([], [])
    missing = missing_trend(cuts) if cuts else None
    breaks = primary[0].breaks if primary else {}
    facts = {"Cuts accepted": len(study.cuts), "Runs": len(study.runs), "Written (UTC)": minute(time)}
    return render_page(
        "dashboard/study.html",
        title=study.name,
        facts=({"Workspace": study.place} if study.place else {}) | facts,
        study=study,
        cuts=cuts,
        names=names,
        steps=[None, *steps],
        primary=[(trend, estimate_chart(trend, names)) for trend in primary],
        others=[(trend, estimate_chart(trend, names)) for trend in others],
        missing=missing,
        missing_chart=missing and missing_chart(missing, names, breaks),
        breaks=breaks,
        changes={after: compared.get((before, after)) for after, before in study.earlier.items()},
    )


def render_comparison(study: StudyState, comparison: Comparison) -> str:
    before, after = comparison.before, comparison.after
    primary = {*primary_keys(before.results), *primary_keys(after.results)}
    shifts = comparison.found["estimates"] if after.results.all_analyses.root else []
    return render_page(
        "dashboard/changes.html",
        title=study.name,
        facts={"Earlier run (UTC)": minute(before.time), "Later run (UTC)": minute(after.time)},
        study=study,
        before=before,
        after=after,
        found=comparison.found,
        primary=[row for row in shifts if (row["analysis"], row["term"]) in primary],
        others=[row for row in shifts if (row["analysis"], row["term"]) not in primary],
    )


def render_run(study: StudyState, run: RunState, standing: Standing) -> str:
    """Of a run that has no report."""
    return render_page(
        "dashboard/run.html",
        title=study.name,
        facts={"Cut": study.names[run], "Started (UTC)": minute(run.time), "Run": run.run_id[:8]},
        study=study,
        run=run,
        standing=standing,
        is_being_sealed=False,
    )
