"""The report's sections on a trial, its sensitivity analyses, and the results that stand beside the pooled ones."""

from typing import Any

from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.schema import Plan
from imputeflow.report.page import render_page
from imputeflow.report.trial_plots import assumptions_plot, dropout_plot, profile_plot, tipping_plot

_BESIDE = {
    "direct_likelihood": "Direct likelihood on the observed data",
    "conditional_mean": "Conditional means, jackknife",
    "complete_case": "Complete cases",
}
_FURTHER = (
    "direct_likelihood",
    "conditional_mean",
    "tests",
    "r_squared",
    "variance_components",
    "reweighted",
)
_MOST_TERMS = 4

_Row = tuple[str, bool, dict[str, Any]]


def trial_sections(results: dict[str, Any], plan: Plan, sets: ImputedSets) -> str:
    """HTML, or "" where the run has nothing of this kind."""
    trial, sensitivity, analyses = (
        results.get("trial"),
        results.get("sensitivity") or {},
        results.get("analyses", {}),
    )
    further = {name: each for name, each in analyses.items() if any(key in each for key in _FURTHER)}
    if not (trial or sensitivity or further):
        return ""
    forests, maps = [], []
    for term in sensitivity["terms"][:_MOST_TERMS] if sensitivity else ():
        main = analyses[sensitivity["analysis"]]
        rows = _assumption_rows(term, analyses, sensitivity)
        if rows:
            forests.append(
                assumptions_plot(term, rows, main["ratio"] if "ratio" in main["terms"][term] else None)
            )
        maps.append(tipping_plot(term, sensitivity))
    return render_page(
        "trial.html",
        further=further,
        beside=_BESIDE,
        trial=trial,
        trial_plots=[dropout_plot(trial), profile_plot(trial)] if trial else [],
        sensitivity=sensitivity,
        visit_weights=plan.sensitivity.visits if plan.sensitivity else {},
        forests=forests,
        maps=[each for each in maps if each],
        strategy_name=strategy_name,
    )


def strategy_name(strategy: str) -> str:
    return "Missing at random" if strategy == "mar" else strategy.replace("_", " ").capitalize()


def _assumption_rows(term: str, analyses: dict[str, Any], sensitivity: dict[str, Any]) -> list[_Row]:
    """The main result, the other assumptions, the grid's corners, and each fit that uses no imputed set."""
    main = analyses[sensitivity["analysis"]]
    assumed = sensitivity["main_assumption"]
    label = f"Main result: {strategy_name(assumed).lower() if assumed else 'as planned'}"
    rows: list[_Row] = [(label, True, main["terms"][term])]
    for row in sensitivity["assumptions"]:
        if row["term"] == term and row["assumption"] != assumed:
            rows.append((strategy_name(row["assumption"]), True, row))
    grid = [row for row in sensitivity["grid"] if row["term"] == term]
    for arm in grid[0]["deltas"] if grid else ():
        nearest = {name: min((row["deltas"][name] for row in grid), key=abs) for name in grid[0]["deltas"]}
        line = [row for row in grid if row["deltas"] | {arm: nearest[arm]} == nearest]
        for row in (line[0], line[-1]):
            label = "Delta " + ", ".join(
                f"{delta:+g} in {name}" for name, delta in row["deltas"].items() if delta
            )
            if any(row["deltas"].values()) and all(label != each for each, *_ in rows):
                rows.append((label, True, row))
    for name, analysis in sorted(analyses.items(), key=lambda item: item[1] is not main):
        if analysis is not main and (analysis["model"], main["model"]) not in (
            ("mmrm", "ancova"),
            ("ancova", "mmrm"),
        ):
            continue
        for key, label in _BESIDE.items():
            if (row := analysis.get(key, {}).get("terms", {}).get(term)) and (
                analysis is main or key != "complete_case"
            ):
                rows.append((label if analysis is main else f"{label.split(' on ')[0]} ({name})", False, row))
    return [row for row in rows if all(row[2][key] is not None for key in ("ci_low", "estimate", "ci_high"))]
