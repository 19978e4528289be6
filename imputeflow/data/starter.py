"""A first plan and suite, fitted to a table, for the user to edit."""

import math
import secrets
from collections.abc import Mapping
from typing import Any

import pandas as pd

from imputeflow.data.as_stored import stored_columns, with_stored_values
from imputeflow.data.dataset import Column, Dataset
from imputeflow.data.kinds import kind_of
from imputeflow.data.names import is_named_as_identifier
from imputeflow.data.questions import Question, questions_about
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.writing import as_yaml

_MOST_CODES = 7


def starter_plan(
    name: str, dataset: Dataset, data_keys: Mapping[str, object], suite: str, analysis: AnalysisPlan | None
) -> str:
    key = _key_column(dataset)
    questions = {each.column: each for each in questions_about(dataset, dataset.columns)}
    lines = [
        "# Paths are relative to this file. Only data.path is required.",
        f"name: {as_yaml(name)}",
        "",
        "data:",
        *(f"  {setting}: {as_yaml(value)}" for setting, value in data_keys.items()),
        noted(
            f"  id: {as_yaml(key)}" if key else "  # id: subject",
            "a unique key: carried along, never a predictor",
        ),
        *([] if "where" in data_keys else [noted('  # where: "age >= 18"', "the rows to keep")]),
        *([] if "na_values" in data_keys else [noted("  # na_values: [-99]", "codes that mean missing")]),
        "  # The types were inferred: check them. A column may be continuous, count, semicontinuous, binary,",
        "  # nominal, ordinal (with its levels in order), date or text. min and max bound its imputations.",
        "  columns:",
        *(
            line
            for n, column in dataset.columns.items()
            if n != key
            for line in _column_lines(column, dataset.frame[n], questions.get(n))
        ),
        "",
        noted(f"expectations: {as_yaml(suite)}", "a run stops if the table fails these"),
        "",
        "imputation:",
        noted("  # m: 50", "without it, as many sets as the analyses need, or 20"),
        f"  seed: {secrets.randbelow(10**6)}",
        noted("  # exclude: [site]", "neither imputed nor a predictor"),
        noted("  # methods: {cost: skew_t}", "a method for one column, in place of the default"),
        "",
        "# Models include linear, logistic, poisson, cox, mean and proportion.",
    ]
    if analysis is None:
        lines += ["# analyses:", '#   primary: {model: linear, formula: "outcome ~ treatment + age"}']
    else:
        lines += [
            "analyses:",
            f"  primary: {{model: {as_yaml(analysis.model)}, formula: {as_yaml(analysis.formula)}}}",
        ]
    return "\n".join(lines) + "\n"


def starter_suite(name: str, dataset: Dataset) -> dict[str, object]:
    """Rules that this table meets and that a later cut should too. Ranges only warn, as they are guesses."""
    rules = [_rule("table_columns_to_match_set", column_set=list(dataset.columns), exact_match=False)]
    key = _key_column(dataset)
    if key is not None:
        rules += [_rule(f"column_values_to_{what}", column=key) for what in ("not_be_null", "be_unique")]
    # What a column with a possible code should hold depends on the answer.
    unsettled = {each.column for each in questions_about(dataset, dataset.columns)}
    seen = with_stored_values(dataset, stored_columns(dataset, dataset.columns))
    for column in dataset.columns.values():
        values = seen[column.name]
        if column.type == "text" or not values.count() or column.name in unsettled:
            continue
        mostly = 1.0 if not values.hasnans else math.floor(20 * values.count() / len(values) - 2) / 20
        if mostly > 0:
            rules.append(_rule("column_values_to_not_be_null", "warning", column=column.name, mostly=mostly))
        if column.is_categorical:
            spellings = dict.fromkeys([*_levels(column), *map(_plain, values.dropna().unique().tolist())])
            rules.append(_rule("column_values_to_be_in_set", column=column.name, value_set=list(spellings)))
        elif column.type == "continuous" and kind_of(values) == "number":
            low, high = _wide_range(float(values.min()), float(values.max()))
            limits = {"min_value": low, "max_value": high}
            rules.append(_rule("column_values_to_be_between", "warning", column=column.name, **limits))
    return {"name": name, "expectations": rules}


def _rule(kind: str, severity: str = "critical", **arguments: Any) -> dict[str, object]:
    return {"type": f"expect_{kind}", "kwargs": arguments, "severity": severity}


def _wide_range(low: float, high: float) -> tuple[float, float]:
    """Half the observed range more on each side, in round numbers, and not below 0 if no value is."""
    margin = (high - low) / 2 or abs(high) or 1
    digits = -math.floor(math.log10(margin))
    return round(max(low - margin, 0) if low >= 0 else low - margin, digits), round(high + margin, digits)


def _key_column(dataset: Dataset) -> str | None:
    for name, column in dataset.columns.items():
        values = dataset.frame[name]
        if column.type == "text" and is_named_as_identifier(name) and values.is_unique and not values.hasnans:
            return name
    return None


def _levels(column: Column) -> list[Any]:
    return [_plain(level) for level in column.levels]


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _column_lines(column: Column, values: pd.Series, question: Question | None) -> list[str]:
    if question is None:
        return [_column_line(column, values)]
    # Its levels are left out, since listing a code among them would answer the question.
    [if_missing], [if_real] = question.if_missing.items(), question.if_real.items()
    return [
        noted(f"    {as_yaml(column.name)}:", column.label or ""),
        f"      type: {column.type}",
        noted("      # Remove the # from one of the next two lines.", f"it holds {question.finding}"),
        noted(f"      # {if_missing[0]}: {as_yaml(if_missing[1])}", "if that means missing"),
        noted(f"      # {if_real[0]}: {as_yaml(if_real[1])}", "if it is a real value"),
    ]


def _column_line(column: Column, values: pd.Series) -> str:
    keys = f"type: {column.type}"
    if column.is_categorical and column.levels:
        keys += f", levels: {as_yaml(_levels(column))}"
    notes = [column.label, f"{values.isna().sum():,} missing" if values.hasnans else None]
    if column.type == "continuous" and 2 < values.nunique() <= min(_MOST_CODES, values.count() / 3):
        codes = [_plain(code) for code in sorted(values.dropna().unique().tolist())]
        notes.append(f"only {as_yaml(codes)}: ordinal or nominal?")
    return noted(f"    {as_yaml(column.name)}: {{{keys}}}", "; ".join(filter(None, notes)))


def noted(line: str, note: str) -> str:
    return f"{line:<52} # {''.join(each if each.isprintable() else ' ' for each in note)}" if note else line
