"""Values that may be codes for "missing". Only the user knows, so an analysis stops and asks about them."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Column, Dataset, KnownCodes
from imputeflow.data.dates import placeholders
from imputeflow.data.far_codes import far_codes, is_all_nines, is_written_as_code
from imputeflow.data.infer import inferred_type, known_codes_of
from imputeflow.data.kinds import kind_of
from imputeflow.data.labels import may_mean_no_answer, nonresponse_codes
from imputeflow.data.names import is_named_as_identifier
from imputeflow.errors import DataError, ImputeflowError, name_some
from imputeflow.events import Event
from imputeflow.plan.data import ColumnPlan, DataPlan, Level
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.rewriting import outline_of
from imputeflow.plan.schema import Plan
from imputeflow.plan.values import ValueLabels
from imputeflow.plan.writing import as_yaml

_SAMPLE = 1000
_REDCAP_FORM = ("redcap_repeat_instrument", "Repeat Instrument")


@dataclass(frozen=True)
class Question:
    """Each answer is a key of the column's plan, whole: it repeats what the column's key would replace."""

    column: str
    codes: list[Level]
    rows: int
    # No code repeats or has a label, so it may be an outlier or a slip. That is worth a warning, and stops nothing.
    is_stray: bool
    if_missing: dict[str, list[Level]]
    if_real: dict[str, list[Level]]

    @property
    def finding(self) -> str:
        return f"{name_some(self.codes)} in {self.rows:,} row{'s' if self.rows > 1 else ''}"


def questions_about(dataset: Dataset, names: Iterable[str]) -> list[Question]:
    questions = []
    for name in dict.fromkeys(names):
        if name not in dataset.known_codes or name not in dataset.columns:
            continue
        values, known = dataset.frame[name], dataset.known_codes[name]
        if (question := _question_about(dataset.columns[name], values, known)) and not question.is_stray:
            questions.append(question)
    return questions


def possible_codes(
    frame: pd.DataFrame, plan: DataPlan, value_labels: ValueLabels, only_strays: bool
) -> Iterator[Event]:
    """Warnings about a table that was just read. A run asks about all but the strays, and needs no other."""
    for name, values in frame.items():
        own, labels = plan.columns.get(name, ColumnPlan()), dict(value_labels.get(name, {}))
        known = known_codes_of(own)
        if known is None or name == plan.id or kind_of(values) not in ("number", "date"):
            continue
        if only_strays and not _may_have_stray(values):
            continue
        column_type = own.type or inferred_type(name, values, own, labels)
        column = Column(name, column_type, otherwise=own.otherwise, derived=own.derived, value_labels=labels)
        question = _question_about(column, values, known)
        if question and (question.is_stray or not only_strays):
            message = (
                "Some values look like a code for missing or a placeholder, and were kept. List them under "
                f"data.columns.{name}.na_values, or under not_missing if they are real."
            )
            yield Event("possible_missing_code", name, message, question.rows, needs_action=True)


def _may_have_stray(values: pd.Series) -> bool:
    """Whether an end is all nines and well outside the quartiles. This spares most long columns from being sorted."""
    if kind_of(values) == "date":
        return not placeholders(pd.Series([values.min(), values.max()])).empty
    numbers = values.to_numpy()
    ends = list(filter(is_all_nines, (np.fmin.reduce(numbers), np.fmax.reduce(numbers))))
    if not ends or len(values) < _SAMPLE:
        return bool(ends)
    low, high = values.iloc[:: len(values) // _SAMPLE].quantile([0.25, 0.75])
    return not all(low - 2 * (high - low) <= end <= high + 2 * (high - low) for end in ends)


def _question_about(column: Column, values: pd.Series, known: KnownCodes) -> Question | None:
    if column.type == "text" or column.derived:
        return None
    if column.type == "date":
        values = placeholders(values)
        found = set(values)
    else:
        if settled := [code for code in (*known.real, column.otherwise) if code is not None]:
            values = values[~values.isin(settled)]
        found = _suspects(column, values)
    if not (found := found - set(known.real)):
        return None
    codes = [_as_written(code) for code in sorted(found, key=lambda code: (isinstance(code, str), code))]
    rows = int(values.isin(list(found)).sum())
    return Question(
        str(column.name),
        codes,
        rows,
        rows == len(found) and not found & column.value_labels.keys(),
        {"na_values": [*map(_as_written, known.missing), *codes]},
        {"not_missing": [*known.real, *codes]},
    )


def _without_set_aside(dataset: Dataset, plan: Plan) -> Dataset:
    """What the endpoint sets aside takes no part. A code may be why it cannot prepare the table."""
    with suppress(ImputeflowError):
        return plan.endpoint.prepared(dataset)[0]
    return dataset


def require_answers(*parts: tuple[Dataset, Plan]) -> None:
    """Ask at once about all the columns that take part. Each estimand is a table with a plan of its own."""
    by_column: dict[str, Question] = {}
    for table, plan in parts:
        dataset = _without_set_aside(table, plan)
        names = _taking_part(dataset, plan)
        _refuse_mixed_forms(dataset, names)
        by_column |= {each.column: each for each in questions_about(dataset, names)}
    if not (questions := list(by_column.values())):
        return

    def lines(answers: dict[str, dict[str, list[Level]]]) -> list[str]:
        in_plan = [f"    {as_yaml(name)}: {as_yaml(keys)}" for name, keys in answers.items()]
        return [*in_plan, f"  In Python: columns={json.dumps(answers, ensure_ascii=False)}"]

    cause = "Some values may be codes for missing, by their label or their distance from the others"
    error = DataError(
        "\n".join(
            [
                f"{cause}:",
                *(f"  {each.column}: {each.finding}" for each in questions),
                "Where they mean missing, add this under data.columns, beside any keys that the column has:",
                *lines({each.column: each.if_missing for each in questions}),
                "Where they are real values, add this:",
                *lines({each.column: each.if_real for each in questions}),
            ]
        )
    )
    error.summary = (
        "Some values may be codes for missing. List them under their column's na_values or not_missing. "
        "`imputeflow inspect` shows them."
    )
    raise error


def _suspects(column: Column, values: pd.Series) -> set[Level]:
    labels = column.value_labels
    held = set(values.dropna().unique().tolist()) if labels else set()
    # A reader empties these. A frame in memory is not ours to change.
    suspects = nonresponse_codes(labels) & held
    if is_named_as_identifier(column.name):
        return suspects
    if kind_of(values) != "number":
        return suspects | (_codes_among_words(column.levels) - labels.keys())
    far = set(far_codes(values.to_numpy(dtype=float, na_value=np.nan)))
    doubtful = {code for code in held & labels.keys() if may_mean_no_answer(labels[code])}
    if column.type in ("binary", "nominal"):
        return suspects | (far & doubtful)
    # Among amounts, a labelled code need not be far: -1 for "Not applicable" lies next to a count of 0.
    unlabelled = held - labels.keys()
    if len(unlabelled) > 2 and min(unlabelled) >= 0:
        doubtful |= {code for code in held & labels.keys() if code < 0}
    return suspects | far | set(filter(is_written_as_code, doubtful))


def _codes_among_words(levels: tuple[Level, ...]) -> set[Level]:
    """Such as -99 beside Yes and No."""
    numbers = pd.to_numeric(pd.Series(levels, index=list(levels), dtype=object), errors="coerce").dropna()
    are_codes = len(levels) > len(numbers) and all(is_all_nines(each) or each == -9 for each in numbers)
    return set(numbers.index) if are_codes else set()


def _as_written(code: Level) -> Level:
    return int(code) if isinstance(code, float) and code.is_integer() and abs(code) < 2**53 else code


def _taking_part(dataset: Dataset, plan: Plan) -> list[str]:
    """Those that are imputed, predict or are analysed, and those from which such a column is derived."""
    if plan.endpoint.measured_columns is not None:
        names = set(plan.endpoint.measured_columns)
    else:
        names = {name for name in dataset.columns if name not in plan.imputation.exclude}
    for name, analysis in plan.analyses.items():
        if analysis.formula:
            names.update(outline_of(analysis.formula, ("analyses", name, "formula")).columns)
    rules = {name: column.derived for name, column in dataset.columns.items() if column.derived}
    while derived := names & rules.keys():
        names.update(source for name in derived for source in parse_expression(rules.pop(name)).columns)
    return [name for name in dataset.columns if name in names]


def _refuse_mixed_forms(dataset: Dataset, names: list[str]) -> None:
    """REDCap gives each repeat of a form a row, in which the other forms' fields are empty but not missing."""
    for name in _REDCAP_FORM:
        if name in names and dataset.frame[name].nunique(dropna=False) > 1:
            raise DataError(
                f"By column '{name}', the rows of this REDCap export belong to different forms, so most empty "
                f'cells were never asked for. Keep one form\'s rows, as with where: "missing(`{name}`)", or '
                "list that column under imputation.exclude to impute them all."
            )
