"""What MLflow and Prefect are told about a run. Cell values stay in the run's files."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

from imputeflow.data.dataset import Dataset
from imputeflow.plan.schema import Plan
from imputeflow.record.tracking.tracker import CUTS_VIEW, page_route, safe_key
from imputeflow.results import Metrics
from imputeflow.study.results import Results
from imputeflow.study.steps import results_by_step

_MOST_PRIMARY = 12
_MOST_IN_THE_VIEW = 4
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")


def plan_params(plan: Plan) -> dict[str, str]:
    """The plan's keys that hold only names and numbers. Levels and conditions may quote cell values."""
    if plan.estimands:
        parts = plan.parts().items()
        return {
            f"{safe_key(str(name))}/{key}": value
            for name, part in parts
            for key, value in plan_params(part).items()
        }
    params: dict[str, object] = {"engine": plan.imputation.engine}
    for key, value in plan.imputation.options.items():
        if isinstance(value, int | float):
            params[safe_key(key)] = value
    for key in ("exclude", "by"):
        if names := getattr(plan.imputation, key):
            params[key] = json.dumps(names)
    for name, analysis in plan.analyses.items():
        params[f"{safe_key(name)}/model"] = analysis.model
        if analysis.formula:
            params[f"{safe_key(name)}/formula"] = _QUOTED.sub("'...'", analysis.formula)
    return {key: str(value)[:6000] for key, value in params.items()}


def result_metrics(results: Results) -> dict[str, float]:
    metrics = dict(results.to_metrics())
    for prefix, part in (((), results), *(((name,), each) for name, each in results.estimands.items())):
        for result in results_by_step(part).values():
            metrics |= {(*prefix, *path): value for path, value in result.to_metrics().items()}
    return _columns_of_the_cuts(results) | primary_metrics(results) | _keyed(metrics)


def _primary_rows(results: Results) -> dict[str, dict[str, float]]:
    """Each primary result's figures, under its term in the characters that MLflow takes."""
    rows: dict[str, dict[str, float]] = {}
    for row in results.primary[:_MOST_PRIMARY]:
        term = re.sub(r"[^A-Za-z0-9_. -]+", " ", row.term.replace("@", "at"))
        term = " ".join(term.split())[:150]
        if not term or term in rows:
            term = safe_key(row.term)
        names = (row.ratio_name or "estimate", "lower limit", "upper limit", "p")
        figures = zip(names, (*row.on_scale(bool(row.ratio_name)), row.p_value), strict=True)
        rows[term] = {name: value for name, value in figures if value is not None and math.isfinite(value)}
    return rows


def primary_metrics(results: Results) -> dict[str, float]:
    """Under keys that read as words, such as "Primary - High - Placebo at 24 - estimate"."""
    rows = _primary_rows(results).items()
    return {f"Primary - {term} - {name}": value for term, row in rows for name, value in row.items()}


def _columns_of_the_cuts(results: Results) -> dict[str, float]:
    """MLflow shows ten characters of a heading, so these keys begin with what differs: "estimate 1 - High..."."""
    rows = enumerate(list(_primary_rows(results).items())[:_MOST_IN_THE_VIEW], 1)
    return {
        f"{'p' if name == 'p' else 'estimate'} {number} - {term}": value
        for number, (term, row) in rows
        for name, value in row.items()
        if not name.endswith(" limit")
    }


def run_description(results: Results, cut: str, report: str, links: Mapping[str, str]) -> str:
    """Markdown. People may edit it, so it holds no result, and `verify` does not read it."""
    lines = [f"[Open the report]({report}) of the cut `{cut.replace('`', '')}`."]
    if others := [f"[{label}]({links[label]})" for label in ("Dashboard", "Prefect") if label in links]:
        lines[0] += f" Also: {', '.join(others)}."
    for row in results.primary[:1]:
        name = results.primary_part.endpoint.outcome
        outcome = f" of `{name}`" if name else ""
        lines.append(
            f"The metrics that start with Primary give the analysis `{row.full_name}`{outcome}. "
            f"Missing values: {row.assuming}."
        )
    return "\n\n".join(lines)


def experiment_tags(results: Results, experiment_id: str) -> dict[str, str]:
    """MLflow's plain mode, and a saved view with a row for each cut. A run is named after its cut."""
    columns = (*_columns_of_the_cuts(results), "missing_share", "rows")
    view = {
        "selectedColumns": [f"metrics.`{key}`" for key in columns],
        "searchFilter": "tags.status = 'finished'",
    }
    link = page_route(experiment_id)
    return {
        "mlflow.experimentKind": "custom_model_development",
        f"mlflow.sharedViewState.{CUTS_VIEW}": json.dumps(view),
        "mlflow.note.content": f"[The cuts side by side]({link}). Each run is a cut, and its children are its sets.",
    }


def fit_metrics(fits: Mapping[str, Any]) -> dict[str, float]:
    """Of one set's fits.json."""
    terms = {(name, term): row for name, fit in fits.items() for term, row in fit["terms"].items()}
    return _keyed({(*key, name): value for key, row in terms.items() for name, value in row.items()})


def _keyed(metrics: Metrics) -> dict[str, float]:
    found = ((path, value) for path, value in metrics.items() if value is not None and math.isfinite(value))
    return {"/".join(map(safe_key, path)): float(value) for path, value in found}


def mask_levels(text: str, dataset: Dataset) -> str:
    """The text with each level that is a word replaced by its number: `site[T.Oslo]` is `site[T.#2]`."""
    masks = {
        level: f"#{number}"
        for column in dataset.columns.values()
        for number, level in enumerate(column.levels, 1)
        if isinstance(level, str) and level and level in text and level not in dataset.columns
    }
    # A level that is a number is told from other numbers by the bracket that it stands in.
    text = re.sub(r"(?<=\[)(T\.)?[-+]?\d[\d.e+-]*(?=\])", r"\1#", text)
    if not masks:
        return text
    levels = "|".join(map(re.escape, sorted(masks, key=len, reverse=True)))
    return re.sub(rf"(?<!\w)(?!(?<=\[)T\.)(?:{levels})(?!\w)", lambda found: masks[found[0]], text)
