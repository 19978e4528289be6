"""A run's report: one HTML file, with the verdict and the results first."""

import re
from pathlib import Path
from typing import Any

import yaml
from markupsafe import Markup

from imputeflow.data.dataset import Column
from imputeflow.imputation.sets import ImputedSets
from imputeflow.missingness.wording import differing_columns, little_meaning, mcar_tests
from imputeflow.plan.data import label
from imputeflow.plan.schema import Plan
from imputeflow.report.fill_plots import distribution_plot, sample_sets, trace_plot
from imputeflow.report.forest import forest_plot
from imputeflow.report.methods_text import methods_text
from imputeflow.report.numbers import number, percent
from imputeflow.report.page import render_page
from imputeflow.report.pattern_plot import pattern_plot
from imputeflow.report.plain_tables import PlainTable, heading, plain_tables, records_table
from imputeflow.report.trial import trial_sections

_LEVEL_TERM = re.compile(r"(?:C\()?`?([^`]+?)`?\)?(?:\[(?:T\.)?(.*)\])?")
_PATH_KEYS = ("path", "expectations", "intercurrent_events")


def render_report(results: dict[str, Any], plan: Plan, sets: ImputedSets, provenance: dict[str, Any]) -> str:
    """`results` is results.json. Only the first few sets are read, so the cost does not grow with m."""
    data, missingness = results["data"], results["missingness"]
    analyses, diagnostics = results.get("analyses", {}), results.get("diagnostics", {})
    columns = {str(name): column for name, column in sets.dataset.columns.items()}
    incomplete = {name: column for name, column in missingness["columns"].items() if column["missing"]}
    group = columns.get(missingness.get("by_group", {}).get("column"))
    unit = "subjects" if plan.trial else "rows"
    sample = sample_sets(sets)
    return render_page(
        "run.html",
        title=plan.name or Path(plan.data.path).stem,
        facts=_facts(results, unit),
        unit=unit,
        # A long trial is described with a column for each visit, named as in AVAL@8.
        sources={
            name: max((c for c in columns if f"{name}@".startswith(f"{c}@")), key=len) for name in incomplete
        },
        m=results["m"],
        verdict=results.get("verdict"),
        gates=[gate for gate in results.get("gates", ()) if gate["status"] in ("warned", "failed")],
        analyses=analyses,
        forests={name: forest_plot(name, analysis) for name, analysis in analyses.items()},
        term_labels={
            term: _term_label(term, columns) for each in analyses.values() for term in each["terms"]
        },
        further_sections=Markup(trial_sections(results, plan, sets)),
        nonresponse=results.get("nonresponse"),
        data=data,
        labels={name: column.label for name, column in columns.items() if column.label},
        value_labels={
            name: "; ".join(f"{value} = {text}" for value, text in _value_labels(column).items())
            for name, column in columns.items()
        },
        group_labels=_value_labels(group) if group else {},
        missingness=missingness,
        incomplete=incomplete,
        methods=results.get("imputation", {}).get("methods", {}),
        differing={name: differing_columns(missingness, name) for name in incomplete},
        patterns=pattern_plot(missingness, keep_order=plan.trial is not None) if incomplete else None,
        little_meaning=little_meaning(missingness["little"]),
        tests=mcar_tests(missingness),
        distributions=distribution_plot(sets, sample),
        traces=trace_plot(sample, diagnostics.get("convergence", {})),
        diagnostic_tables=_diagnostic_tables(diagnostics),
        events=results.get("events", []),
        methods_text=methods_text(results, plan),
        record=_record(results, provenance),
        plan_text=_plan_text(plan),
    )


def _facts(results: dict[str, Any], unit: str) -> dict[str, str]:
    missingness = results["missingness"]
    rows, complete, gaps = (missingness[key] for key in ("rows", "complete_rows", "missing_cells"))
    return {
        unit.capitalize(): number(rows),
        f"Complete {unit}": f"{number(complete)} ({percent(complete / rows, 0)})",
        "Missing cells": f"{number(gaps)} ({percent(gaps / rows / max(len(missingness['columns']), 1))})",
        "Imputed sets": number(results["m"]),
        "Seed": str(results["seed"]),
    }


def _value_labels(column: Column) -> dict[str, str]:
    return {label(value): text for value, text in column.value_labels.items()}


def _term_label(term: str, columns: dict[str, Column]) -> str:
    found = _LEVEL_TERM.fullmatch(term)
    column = columns.get(found[1]) if found else None
    if found is None or column is None:
        return ""
    return ": ".join(filter(None, [column.label, _value_labels(column).get(found[2] or "")]))


def _diagnostic_tables(diagnostics: dict[str, Any]) -> list[PlainTable]:
    convergence = [
        {"column": name}
        | {
            f"{measure}, {heading(statistic) if statistic == 'sd' else statistic}": values.get(key)
            for statistic, values in statistics.items()
            for key, measure in (("rhat", "R-hat"), ("autocorrelation", "Lag-1 correlation"))
        }
        for name, statistics in diagnostics.get("convergence", {}).items()
    ]
    others = {key: value for key, value in diagnostics.items() if key not in ("convergence", "findings")}
    first = [records_table("Convergence", convergence)] if convergence else []
    return first + plain_tables("Other checks", others)


def _record(results: dict[str, Any], provenance: dict[str, Any]) -> dict[str, Any]:
    hashes = {
        "File SHA-256": results["data"]["file_sha256"],
        "Table SHA-256": results["data"]["table_sha256"],
    }
    given = list(provenance.values())
    return provenance | {label: value for label, value in hashes.items() if value and value not in given}


def _plan_text(plan: Plan) -> str:
    """A report leaves the team, so it names files without their folders, and no address to notify."""

    def without_folders(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: without_folders(each, name) for name, each in value.items() if each is not None}
        if isinstance(value, list):
            return [without_folders(each) for each in value]
        return Path(value).name if key in _PATH_KEYS and isinstance(value, str) else value

    written = without_folders(plan.model_dump(mode="json", exclude_unset=True, exclude={"notify"}))
    return yaml.safe_dump(written, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100)
