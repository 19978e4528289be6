"""A run's report: one HTML file, with the verdict and the results first."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from imputeflow.data.dataset import Dataset
from imputeflow.plan.estimands import PrimaryPlan
from imputeflow.plan.schema import Plan
from imputeflow.report.analyses import further_section, results_section
from imputeflow.report.diagnostics import diagnostics_section
from imputeflow.report.events import events_section
from imputeflow.report.follow_up import follow_up_section
from imputeflow.report.methods_text import methods_blocks
from imputeflow.report.missingness import missingness_section, value_labels
from imputeflow.report.numbers import percent
from imputeflow.report.page import PageSection, render_page
from imputeflow.report.sensitivity import sensitivity_section
from imputeflow.report.trial import trial_section
from imputeflow.study.primary import leads_with_primary, primary_table, primary_terms
from imputeflow.study.results import DataSummary, Results
from imputeflow.study.steps import Study, results_by_step
from imputeflow.tables import ResultColumn, ResultTable

# The steps that have more to show than their tables. Every other step's tables come between the two lists.
_Layouts = list[tuple[str, Callable[[Any, Study], PageSection]]]
_FIRST: _Layouts = [
    ("analyses", results_section),
    ("follow_up", follow_up_section),
    ("sensitivity", sensitivity_section),
    ("analyses", further_section),
    ("trial", trial_section),
]
_LAST: _Layouts = [("missingness", missingness_section), ("diagnostics", diagnostics_section)]
_DETAILS = ("further", "trial", "missing", "diagnostics")
_PATH_KEYS = ("path", "expectations", "intercurrent_events")


def render_report(study: Study, provenance: dict[str, str]) -> str:
    """Only the first few sets are read, so the cost does not grow with m."""
    plan, results = study.plan, study.results
    data, checks = results.data, results.validation
    assert data
    record = {
        "Expectations": checks and f"{checks.checked} checked, {len(checks.failures)} failed",
        "File SHA-256": data.file_sha256,
        "Table SHA-256": data.table_sha256,
    }
    return render_page(
        "run.html",
        title=plan.name or Path(plan.data.path).stem,
        facts=_facts(results),
        verdict=results.verdict,
        gates=results.gates_that("failed"),
        sections=[section for section in _sections(study) if section.blocks],
        record={label: text for label, text in (provenance | record).items() if text},
        columns=_columns_table(data, study.dataset if study.estimands else study.sets.dataset),
        plan_text=_plan_text(plan),
    )


def _facts(results: Results) -> dict[str, object]:
    """Of the primary estimand, where there are several."""
    part, missing = results.primary_part, results.missing
    assert part.missingness and missing
    rows, complete = part.missingness.rows, part.missingness.complete_rows
    facts: dict[str, object] = {"Estimands": len(results.estimands)} if results.estimands else {}
    facts["Subjects" if part.endpoint else "Rows"] = f"{rows:,}"
    facts["Dropouts" if part.follow_up else f"Missing {missing.unit}"] = (
        f"{missing.number:,} of {missing.total:,} ({percent(missing.share)})"
    )
    if part.trial:
        missed = part.trial.missed_last_visit
        facts["Missed the last visit"] = f"{missed:,} ({percent(missed / rows)})"
    elif not part.follow_up:
        facts["Complete rows"] = f"{complete:,} ({percent(complete / rows, 0)})"
    return facts | {"Imputed sets": f"{part.m:,}"} | ({"Seed": results.seed} if results.m else {})


def _sections(study: Study) -> Iterator[PageSection]:
    """The answer and its methods stand open, and the rest is folded."""
    results, plan = study.results, study.plan
    leading = results.primary[0].estimand if results.primary else None
    has_lead = leads_with_primary(plan, results)
    if has_lead:
        others = (name for name in study.estimands if name != leading)
        tables = [primary_table(results.primary, "Estimate")]
        tables += [
            primary_table(primary_terms(plan, results, PrimaryPlan(estimand=n)), "Beside it") for n in others
        ]
        yield PageSection("primary", "Primary result", tables)
    if hypotheses := results_by_step(results).get("multiplicity"):
        yield PageSection("multiplicity", "Multiplicity", list(hypotheses.to_tables()))
    parts = study.estimands or {"": study}
    details = []
    for number, (name, part) in enumerate(parts.items(), 1):
        for each in (each for each in _own_sections(part) if any(each.blocks)):
            is_open = (
                each.id not in _DETAILS
                and (name or None) == leading
                and not (has_lead and each.id == "results")
            )
            section = replace(each, folded=not is_open)
            if name:
                key = "estimand" if each.id == "results" else each.id
                section = PageSection(
                    f"{key}-{number}", f"{name}: {each.heading}", each.blocks, key == "estimand", not is_open
                )
            if is_open:
                yield section
            else:
                details.append(section)
    yield PageSection("methods", "Methods", methods_blocks(results, plan))
    yield from details
    yield replace(events_section(results.events), folded=True)


def _own_sections(study: Study) -> Iterator[PageSection]:
    found = results_by_step(study.results)
    yield from (layout(found[key], study) for key, layout in _FIRST if key in found)
    for key, result in found.items():
        if key not in dict(_FIRST + _LAST) and key != "multiplicity":
            yield PageSection(key, result.heading or key.capitalize(), list(result.to_tables()))
    yield from (layout(found[key], study) for key, layout in _LAST if study.results.m or key != "diagnostics")


def _columns_table(data: DataSummary, dataset: Dataset) -> ResultTable:
    by_name = {str(name): column for name, column in dataset.columns.items()}
    described = [by_name[name] for name in data.columns]
    codes = ["; ".join(map(" = ".join, value_labels(column).items())) for column in described]
    columns = [
        ResultColumn("Column", list(data.columns)),
        ResultColumn("Label", [column.label or "" for column in described]),
        ResultColumn("Type", [column.type for column in data.columns.values()]),
        ResultColumn("Value labels", codes),
        ResultColumn("Missing", [column.missing for column in data.columns.values()], "{number}"),
    ]
    return ResultTable(f"All {len(described)} columns", columns, folded=True)


def _plan_text(plan: Plan) -> str:
    """A report leaves the team, so it names files without their folders, and no address to notify."""

    def without_folders(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: without_folders(each, name) for name, each in value.items()}
        if isinstance(value, list):
            return [without_folders(each) for each in value]
        return Path(value).name if key in _PATH_KEYS and isinstance(value, str) else value

    written = without_folders(
        plan.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True, exclude={"notify"})
    )
    return yaml.safe_dump(written, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100)
