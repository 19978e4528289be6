"""A run's report: one HTML file, with the verdict and the results first."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from imputeflow.blocks import PageSection, Rank
from imputeflow.context import Context
from imputeflow.data.dataset import Dataset
from imputeflow.plan.estimands import PrimaryPlan
from imputeflow.plan.schema import Plan
from imputeflow.report.events import events_section
from imputeflow.report.page import render_page
from imputeflow.report.standing import Standing
from imputeflow.study.methods import methods_blocks
from imputeflow.study.primary import leads_with_primary, primary_table, primary_terms
from imputeflow.study.results import DataSummary, Results
from imputeflow.study.steps import ACROSS_ESTIMANDS, WITHIN_AN_ESTIMAND, Stage, Study, results_by_step
from imputeflow.tables import ResultColumn, ResultTable
from imputeflow.wording import counted


def render_report(study: Study, provenance: dict[str, str], standing: Standing | None = None) -> str:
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
        standing=standing,
        is_being_sealed=True,
        verdict=results.verdict,
        gates=results.gates_that("failed"),
        sections=[section for section in _sections(study.context()) if section.blocks],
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
    facts[part.endpoint.unit.capitalize()] = f"{rows:,}"
    facts |= part.endpoint.facts(missing, rows, complete)
    facts["Imputed sets"] = f"{part.m:,}"
    return facts | ({"Seed": results.seed} if results.m else {})


def _sections(whole: Context) -> Iterator[PageSection]:
    """The answer and its methods stand open, and the rest is folded."""
    results, plan = whole.results, whole.plan
    leading = results.primary[0].estimand if results.primary else None
    has_lead = leads_with_primary(plan, results)
    if has_lead:
        others = (
            primary_terms(plan, results, PrimaryPlan(estimand=name))
            for name in whole.estimands
            if name != leading
        )
        tables = [
            primary_table(results.primary, "Estimate"),
            *(primary_table(rows, "Beside it") for rows in others),
        ]
        yield PageSection("primary", "Primary result", tables)
    yield from _sections_of(whole, ACROSS_ESTIMANDS)
    folded = []
    for number, part in enumerate(whole.parts, 1):
        for section in _sections_of(part, WITHIN_AN_ESTIMAND):
            is_repeated = has_lead and section.rank == Rank.RESULTS
            is_open = section.rank < Rank.DETAILS and part.name == leading and not is_repeated
            if part.name:
                section = _of_estimand(section, part.name, number)
            if is_open:
                yield section
            else:
                folded.append(replace(section, folded=True))
    yield PageSection("methods", "Methods", methods_blocks(whole))
    yield from folded
    yield replace(events_section(results.events), folded=True)


def _sections_of(context: Context, stages: Collection[Stage]) -> list[PageSection]:
    results = results_by_step(context.results, stages).values()
    sections = (section for result in results for section in result.to_sections(context))
    return sorted((section for section in sections if any(section.blocks)), key=lambda section: section.rank)


def _of_estimand(section: PageSection, name: str, number: int) -> PageSection:
    """Only an estimand's first section is in the list of contents."""
    is_first = section.rank == Rank.RESULTS
    anchor = "estimand" if is_first else section.id
    return replace(section, id=f"{anchor}-{number}", heading=f"{name}: {section.heading}", in_nav=is_first)


def _columns_table(data: DataSummary, dataset: Dataset) -> ResultTable:
    by_name = {str(name): column for name, column in dataset.columns.items()}
    described = [by_name[name] for name in data.columns]
    codes = ["; ".join(map(" = ".join, column.words_by_level.items())) for column in described]
    columns = [
        ResultColumn("Column", list(data.columns)),
        ResultColumn("Label", [column.label or "" for column in described]),
        ResultColumn("Type", [column.type for column in data.columns.values()]),
        ResultColumn("Value labels", codes),
        ResultColumn("Missing", [column.missing for column in data.columns.values()], "{number}"),
    ]
    return ResultTable(f"All {len(described)} columns", columns, folded=True)


def _plan_text(plan: Plan) -> str:
    """A report leaves the team, so it has no file's folder, no address to notify and no subject's row."""
    table_keys = {key for part in (plan, *plan.parts().values()) for key in part.endpoint.file_keys}
    path_keys = {"path", "expectations", *table_keys}

    def without_folders(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: without_folders(each, name) for name, each in value.items()}
        if isinstance(value, list) and key in table_keys:
            return f"a table of {counted(len(value), 'row')}, which the record's plan.json has"
        if isinstance(value, list):
            return [without_folders(each) for each in value]
        return Path(value).name if key in path_keys and isinstance(value, str) else value

    written = without_folders(
        plan.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True, exclude={"notify"})
    )
    return yaml.safe_dump(written, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100)
