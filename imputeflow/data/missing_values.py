"""Which of a column's words, codes and dates mean "missing"."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from imputeflow.data import dates, words
from imputeflow.data.column_reading import ColumnReading
from imputeflow.data.labels import inapplicable_codes, means_no_answer, nonresponse_codes
from imputeflow.data.names import is_named_as_subject
from imputeflow.errors import name_some
from imputeflow.plan.data import Level, label

_REFUSAL = "refused, don't know or the like"
_MOST_PHRASES = 50
_NULL = pa.scalar(None, pa.string())


class MissingValues:
    def __init__(self, column: ColumnReading, value_labels: Mapping[Any, str]) -> None:
        self.column, plan = column, column.plan
        self.is_usual = plan.na_values is None
        listed = column.habits.source.plan.na_values if plan.na_values is None else plan.na_values
        self.listed = [code for code in listed if code not in (plan.not_missing or ())]
        self.codes = {words.tidy(str(code)).lower() for code in self.listed}
        numeric = pd.to_numeric(
            pd.Series({code: code for code in self.codes}, dtype=object), errors="coerce"
        ).dropna()
        # The table's codes are for answers: subject 9 is a subject.
        self.is_subject = column.is_id or is_named_as_subject(column.name)
        self.spared_codes = numeric[numeric > 0] if self.is_subject and self.is_usual else numeric[:0]
        self.codes -= set(self.spared_codes.index)
        self.number_codes = numeric.drop(self.spared_codes.index)
        answers = {label(level).lower() for level in (*(plan.levels or ()), *(plan.not_missing or ()))}
        # A list of numbers, or an empty one, does not turn the NA among a column's numbers into a fault.
        lists_only_numbers = 0 < len(numeric) == len(self.listed) and plan.type not in ("text", "nominal")
        self.has_usual_words = self.is_usual or lists_only_numbers
        has_na = self.has_usual_words or (plan.na_values == () and not column.may_be_words)
        self.anywhere = words.MISSING_ANYWHERE - answers if has_na else frozenset()
        self.among_numbers = words.MISSING_AMONG_NUMBERS - answers if self.has_usual_words else frozenset()
        self.answers = answers
        # They lose their labels, so that no condition looks for one in vain.
        self.emptied_codes: set[Any] = set()
        is_labelled = self.is_usual and not column.is_verbatim
        self.labels = {
            code: text
            for code, text in value_labels.items()
            if is_labelled and label(code).lower() not in answers and code != plan.otherwise
        }

    @property
    def applied_codes(self) -> tuple[Level, ...]:
        """What the column's own `na_values` would have to repeat."""
        return tuple(dict.fromkeys([*self.listed, *sorted(self.emptied_codes, key=str)]))

    def without_labelled(self, text: pa.Array) -> pa.Array:
        """A column of text without the codes that its labels call missing."""
        if not self.labels:
            return text
        counts = {each["values"]: each["counts"] for each in text.value_counts().to_pylist()}
        return pc.if_else(pc.is_in(text, pa.array(list(self._labelled(counts)), pa.string())), _NULL, text)

    def without_words(self, text: pa.Array, values: list[str]) -> tuple[pa.Array, Counter[str]]:
        """The cells without any word that means "missing" among numbers, and how often each was used."""
        missing = self.anywhere | self.among_numbers | self.codes
        if text.null_count:  # Where missing cells are empty, "None" is something else, such as zero.
            missing -= {"none"} - self.codes
        distinct = set(values)
        spellings = [value for value in distinct if value.lower() in missing]
        # Numbers and dates have few phrases among them, and free text is not worth searching.
        if len(phrases := [value for value in distinct if value[:1].isalpha()]) <= _MOST_PHRASES:
            spellings += filter(self._is_refusal, phrases)
        if not spellings:
            return text, Counter()
        is_missing = pc.is_in(text, pa.array(spellings, pa.string()))
        found: Counter[str] = Counter()
        for each in text.filter(is_missing).value_counts().to_pylist():
            word = each["values"].lower()
            found[word if word in missing else _REFUSAL] += each["counts"]
        return pc.if_else(is_missing, _NULL, text), found

    def _is_refusal(self, value: str) -> bool:
        is_open = self.has_usual_words and not self.column.may_be_words and value.lower() not in self.answers
        return is_open and means_no_answer(value)

    def may_be_answers(self, found: Counter[str]) -> bool:
        """Whether a column of nothing but these words may be one of answers."""
        doubtful = (
            self.among_numbers
            | {_REFUSAL}
            | (words.NOT_APPLICABLE if self.column.habits.has_types else set())
        )
        return bool(found.keys() & (doubtful - self.codes))

    def note_words(self, found: Counter[str], is_certain: bool = True) -> None:
        """The words come from our own lists, so naming them gives no cell away."""
        found = Counter({word: count for word, count in found.items() if word not in self.codes})
        if is_certain:
            self.column.habits.missing_words |= found.keys()
        if found:
            listed = name_some(f"'{word.upper()}'" for word in sorted(found))
            message = f"{listed} was read as missing. To decide yourself, set {self.column.key}.na_values."
            self.column.note("read_as_missing", message, found.total())

    def among_words(self, counts: Mapping[str, int], has_empty_cells: bool) -> set[str]:
        """The values that are missing, in a column of words."""
        column, habits = self.column, self.column.habits
        missing = {value for value in counts if value.lower() in self.codes}
        known = self.anywhere | self.among_numbers if self.is_usual else frozenset()
        doubtful = [v for v in counts if v.lower() in known and v not in missing]
        others = counts.keys() - missing - set(doubtful)
        found: Counter[str] = Counter()
        for value in doubtful:
            word = value.lower()
            if word in self.anywhere:
                # A typed format has its own missing value, so someone wrote this one.
                is_written = habits.has_types and word in words.NOT_APPLICABLE - habits.missing_words
                is_real = is_written or (value == "NA" and words.na_is_a_place(column.name, others))
            else:
                is_real = has_empty_cells or word not in habits.missing_words or words.is_graded(others)
            if is_real:
                remedy = f"If it means missing, list it under {column.key}.na_values."
                column.note("kept_as_value", f"'{word.upper()}' was kept as a value. {remedy}", counts[value])
            else:
                missing.add(value)
                found[word] += counts[value]
        self.note_words(found, is_certain=False)
        return missing

    def among_values(self, values: np.ndarray) -> np.ndarray:
        """The numbers, with NaN for those that the plan or their labels call missing."""
        column = self.column
        if len(self.number_codes):
            values = np.where(np.isin(values, self.number_codes), np.nan, values)
        if len(self.spared_codes) and (count := int(np.isin(values, self.spared_codes).sum())):
            message = (
                f"data.na_values does not apply to an identifier. To apply it, set {column.key}.na_values."
            )
            column.note("kept_as_value", message, count)
        if self.labels and (codes := self._labelled(pd.Series(values).value_counts().to_dict())):
            values = np.where(np.isin(values, list(codes)), np.nan, values)
        return values

    def among_dates(self, moments: pd.Series) -> pd.Series:
        listed = dates.days_among(sorted(self.codes))
        return moments.mask(dates.days_of(moments).isin(listed)) if listed else moments

    def _labelled(self, counts: Mapping[Any, int]) -> set[Any]:
        """Where `only_if` says who was asked, "Not applicable" is the skip pattern's empty cell."""
        column = self.column
        skipped = inapplicable_codes(self.labels) if column.plan.only_if else set()
        codes = (nonresponse_codes(self.labels) | skipped) & counts.keys()
        if codes:
            message = (
                "Codes that the file labels as refused, not known or the like were read as missing. To keep one, "
                f"list it under {column.key}.not_missing."
            )
            column.note("labelled_as_missing", message, sum(counts[code] for code in codes))
        self.emptied_codes |= codes
        return codes
