"""From a file's cells to typed columns, by the same rules for every format.

A column is first read on its own. What it leaves open (the decimal mark of 1.234, the month of
01/02/2024, whether "None" is an answer) is then settled by the plan or by the file's other columns.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from imputeflow.data import choices, dates, numbers, words
from imputeflow.data.column_reading import ColumnReading, Habits
from imputeflow.data.date_cells import as_spelled_dates
from imputeflow.data.faults import attempt, for_each_column
from imputeflow.data.formats.display import in_seconds
from imputeflow.data.kinds import kind_of
from imputeflow.data.missing_values import MissingValues
from imputeflow.data.names import is_named_as_code, is_named_as_identifier
from imputeflow.data.raw import RawTable, Source, cell_text
from imputeflow.data.threads import in_threads
from imputeflow.errors import DataError, name_rows, name_some
from imputeflow.events import Event
from imputeflow.plan import limits
from imputeflow.plan.data import CATEGORICAL, ColumnPlan, Level

_HEAD = 200
_WHOLE = "^(0|[1-9][0-9]{0,14})$"
_DATE_NAME = re.compile(r"(?i)date|datum|dt$|^dob$|birth_?day")
_Settle = Callable[[], pd.Series]


@dataclass(frozen=True, eq=False)
class Interpreted:
    """A table, the distinct values of its columns of words, and each column's codes that were read as missing."""

    frame: pd.DataFrame
    events: list[Event]
    distinct_words: dict[str, list[str]]
    missing_codes: dict[str, tuple[Level, ...]]


def interpret(raw: RawTable, source: Source, plans: Mapping[str, ColumnPlan], id: str | None) -> Interpreted:
    """The raw columns are released as they are read."""
    names = [words.tidy(name) for name in raw.names]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        places = [position + 1 for position, name in enumerate(names) if name == repeated[0]]
        raise DataError(
            f"More than one column is named {name_some(map(repr, repeated))} (columns {name_some(places)}). "
            "Rename them."
        )
    habits = Habits(source, raw.has_types, raw.delimiter, raw.missing_word, set(raw.decimal or ""))
    readers = [
        _ColumnReader(name, plans.get(name, ColumnPlan()), name == id, habits, raw.value_labels.get(name, {}))
        for name in names
    ]
    unread = dict(zip(readers, raw.columns, strict=True))
    raw.columns.clear()
    pending = in_threads(lambda reader: attempt(reader.read, unread.pop(reader)), readers)
    columns = for_each_column(_settled, pending, names, threads=True)
    frame = pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)
    for reader in (each for each in readers if each.missing.emptied_codes):
        labels = raw.value_labels[reader.name]
        raw.value_labels[reader.name] = {
            code: labels[code] for code in labels if code not in reader.missing.emptied_codes
        }
    events = [*raw.events, *(event for reader in readers for event in reader.events)]
    return Interpreted(
        frame,
        events,
        {reader.name: reader.distinct_words for reader in readers if reader.distinct_words},
        {reader.name: reader.missing.applied_codes for reader in readers},
    )


def _settled(pending: _Settle | Exception) -> pd.Series:
    if isinstance(pending, Exception):
        raise pending
    return pending()


class _ColumnReader(ColumnReading):
    def __init__(
        self, name: str, plan: ColumnPlan, is_id: bool, habits: Habits, value_labels: Mapping[Any, str]
    ) -> None:
        super().__init__(name, plan, is_id, habits)
        self.missing = MissingValues(self, value_labels)
        self.distinct_words: list[str] = []
        self.holds_codes = False

    def read(self, column: pa.Array | pd.Series) -> _Settle:
        """Learn what the column shows of the file's habits. Call the answer once all columns have."""
        if isinstance(column, pd.Series):
            if self.habits.word_already_read and (gaps := np.count_nonzero(column.isna())):
                self.missing.note_words(Counter({self.habits.word_already_read.lower(): gaps}))
            if not (self.must_be_date and kind_of(column) == "number"):
                return lambda: self._typed(column)
            column = pa.array([None if pd.isna(cell) else cell_text(cell) for cell in column], pa.string())
        text = self.missing.without_labelled(column.cast(pa.string()))
        # A program's file needs no tidying, and its first rows show its word for "missing".
        head = text[:_HEAD].drop_null().unique().to_pylist()
        bare, found = self.missing.without_words(text, head)
        is_plain = any(read(bare[:_HEAD]) is not None for read in (numbers.plain_numbers, dates.iso_dates))
        if is_plain and (settle := self._as_values(bare, found)):
            return settle
        encoded = text.dictionary_encode()
        distinct = [words.tidy(value) or None for value in encoded.dictionary.to_pylist()]
        if distinct != encoded.dictionary.to_pylist():
            text = pa.array(distinct, pa.string()).take(encoded.indices)
        bare, found = self.missing.without_words(text, list(filter(None, distinct)))
        spaced = len(list(filter(None, distinct))) - len(set(distinct) - {None})
        if self._are_choices(bare):
            return self._as_choices(bare, found)
        return (
            self._as_values(bare, found)
            or self._as_spelled_dates(bare, found)
            or self._as_words(text, distinct, encoded.indices, bare, spaced)
        )

    def _are_choices(self, bare: pa.Array) -> bool:
        is_open = not (self.must_be_number or self.must_be_date or self.plan.levels or self.is_verbatim)
        return is_open and self.habits.source.plan.decimal != "," and choices.may_be_choices(bare)

    def _as_choices(self, bare: pa.Array, found: Counter[str]) -> _Settle:
        """1,3 is two choices where the file's decimals are points, and wherever the column can be nothing else."""
        habits, are_sure = self.habits, choices.must_be_choices(bare)
        as_decimals = numbers.readings(bare).get(",")
        habits.may_have_commas |= as_decimals is not None and not are_sure

        def settle() -> pd.Series:
            has_points = habits.source.plan.decimal == "." or habits.decimals == {"."}
            self.missing.note_words(found, is_certain=False)
            if as_decimals is not None and not (are_sure or has_points or self.plan.type == "nominal"):
                return self._numbers(as_decimals)
            if as_decimals is None and not (are_sure or self.may_be_words):
                wrong = np.flatnonzero(~numbers.is_number(bare) & np.asarray(bare.is_valid()))
                raise numbers.not_numeric_error(self.name, wrong, "Correct those cells.")
            message = "Lists of choices, such as 1,3, were kept as text. If they are decimals, set "
            self.note("choices_as_text", f"{message}{self.key}.type to continuous.")
            return bare.cast(pa.large_string()).to_pandas()

        return settle

    def _as_values(self, bare: pa.Array, found: Counter[str]) -> _Settle | None:
        """Numbers, ISO dates, or true and false, if all the cells are."""
        is_empty = bare.null_count == len(bare)
        if is_empty and self.missing.may_be_answers(found) and not self.must_be_number:
            return None
        settle = self._as_numbers(bare, bool(found)) or self._as_iso_dates(bare) or self._as_truths(bare)
        if settle is not None:
            self.missing.note_words(found)
        return settle

    def _as_iso_dates(self, bare: pa.Array) -> _Settle | None:
        if self.may_be_words or self.must_be_number or self.plan.date_format:
            return None
        moments = dates.iso_dates(bare)
        return None if moments is None else lambda: self.missing.among_dates(moments)

    def _as_truths(self, bare: pa.Array) -> _Settle | None:
        if self.is_verbatim or self.must_be_number or self.must_be_date:
            return None
        if not numbers.all_match(bare, "^(?i:true|false)$"):
            return None
        return lambda: self._typed(pc.equal(pc.utf8_lower(bare), "true").to_pandas())

    def _as_numbers(self, bare: pa.Array, had_missing_words: bool) -> _Settle | None:
        is_empty = bare.null_count == len(bare)
        if not is_empty and (self.must_be_date or (self.is_verbatim and not numbers.all_match(bare, _WHOLE))):
            return None
        readings = numbers.readings(bare)
        if (decimal := self.habits.source.plan.decimal) is not None:
            readings = {mark: values for mark, values in readings.items() if mark == decimal}
        if not readings or self._are_codes(bare):
            return None
        first, *others = readings.values()
        if not (self.must_be_number or self.has_number_levels or is_empty):
            is_code = self.habits.has_types and not had_missing_words and numbers.all_match(bare, "^[0-9]+$")
            is_listed = any(
                isinstance(level, str) for level in (*(self.plan.levels or ()), *self.missing.labels)
            )
            if is_code or is_listed or numbers.is_identifier(bare, first):
                return None
        if not others:
            self.habits.decimals |= readings.keys()
        if not others or others[0] is first or np.array_equal(first, others[0], equal_nan=True):
            return lambda: self._numbers(first)
        return lambda: self._numbers(readings[self._decimal(readings)])

    def _are_codes(self, bare: pa.Array) -> bool:
        """Whether text that could be numbers must stay text, as 250.1 and 250.10 must."""
        is_meant_as_text = (
            self.habits.has_types or self.plan.type in CATEGORICAL or is_named_as_code(self.name)
        )
        if not is_meant_as_text or self.must_be_number or self.has_number_levels:
            return False
        if not self.holds_codes and numbers.are_decimal_codes(bare, self.name, self.habits.has_types):
            self.holds_codes = True
            if self.plan.type is None:
                message = "Codes such as 250.1 and 250.10 were kept as text. If they are measurements, set "
                self.note("codes_as_text", f"{message}{self.key}.type to continuous.")
        return self.holds_codes

    def _decimal(self, readings: dict[str, np.ndarray]) -> str:
        habits = self.habits
        marks = habits.decimals or ({","} if habits.may_have_commas else set())
        has_points = np.nansum(np.abs(readings["."])) < np.nansum(np.abs(readings[","]))
        if (
            has_points
            and (habits.delimiter == "," or (habits.delimiter != ";" and "," not in marks))
            and marks != {","}
        ):
            return "."
        if len(marks) == 1:
            return next(iter(marks))
        rows = np.flatnonzero(np.abs(readings["."] - readings[","]) > 0)
        raise DataError(
            f"In column '{self.name}', {name_rows(rows)}, the {'point' if has_points else 'comma'} may mark "
            f'decimals or thousands. Set {habits.source.key_name("decimal")} to "." or ",".'
        )

    def _numbers(self, values: np.ndarray) -> pd.Series:
        """Whole numbers without gaps are int64 and all others float64, whatever the format."""
        values = self.missing.among_values(values)
        if self.plan.type is None and _DATE_NAME.search(self.name) and numbers.are_day_counts(values):
            message = "These numbers may be dates that lost their format. If so, save them as dates."
            self.note("possible_dates", message)
        is_whole = all(
            ((part == np.rint(part)) & (np.abs(part) < 2**53)).all() for part in (values[:_HEAD], values)
        )
        return pd.Series(values.astype(np.int64) if is_whole else values, copy=not values.flags.writeable)

    def _typed(self, values: pd.Series) -> pd.Series:
        kind = kind_of(values)
        if kind == "boolean":
            return values.astype("boolean" if values.hasnans else bool)
        if kind == "date":
            has_zone = (
                getattr(values.dropna().iloc[0], "tzinfo", None) is not None if values.count() else False
            )
            return self.missing.among_dates(pd.to_datetime(values, utc=has_zone).dt.as_unit("us"))
        if values.dtype.kind == "m":
            self.events.append(in_seconds(self.name))
            return self._typed(values.dt.total_seconds())
        if kind == "category":
            return values.cat.remove_categories(
                [c for c in values.cat.categories if str(c).lower() in self.missing.codes]
            )
        if kind not in ("number", "empty"):
            return values.astype("str")
        if values.dtype == "float64":
            return self._numbers(np.asarray(values.array))
        if values.dtype == "float32":  # 0.1 was meant, not 0.10000000149.
            return self._numbers(pa.array(values).cast(pa.string()).cast(pa.float64()).to_numpy(False))
        floats = values.to_numpy(dtype=float, na_value=np.nan)
        if (
            pd.api.types.is_integer_dtype(values)
            and (np.abs(floats) >= 2**53).any()
            and not self.must_be_number
        ):
            return pa.array(values).cast(pa.string()).to_pandas()
        return self._numbers(floats)

    def _as_spelled_dates(self, bare: pa.Array, found: Counter[str]) -> _Settle | None:
        if self.holds_codes or (settle := as_spelled_dates(self, bare)) is None:
            return None
        self.missing.note_words(found)
        return lambda: self.missing.among_dates(settle())

    def _as_words(
        self, text: pa.Array, distinct: list[str | None], codes: pa.Array, bare: pa.Array, spaced: int
    ) -> _Settle:
        """Each cell of `text` is the entry of `distinct` at its code."""
        may_be_words = (
            self.may_be_words
            or self.is_verbatim
            or is_named_as_identifier(self.name)
            or self._are_codes(bare)
        )
        is_doubtful = self.has_number_levels or not may_be_words
        has_numbers = is_doubtful and numbers.has_any_number(pa.array(distinct, pa.string()))
        wrong = numbers.near_misses(bare) if has_numbers else None
        if self.must_be_number or (
            self.habits.source.plan.decimal and not may_be_words and self._has_other_mark(bare)
        ):
            wrong = np.flatnonzero(
                ~numbers.is_number(bare, self.habits.source.plan.decimal) & np.asarray(bare.is_valid())
            )
        if wrong is not None:
            source = self.habits.source
            remedy = f"Correct those cells, or list what means missing under {source.key_name('na_values')}"
            if (numbers.is_number(bare, ".") | numbers.is_number(bare, ","))[wrong].all():
                remedy = f"Write them all with one decimal mark, that of {source.key_name('decimal')}"
            elif list(wrong) in ([0], [0, 1]) and not self.habits.has_types:
                remedy += f"; if row 1 is a heading, skip it, as with {source.key_name('header_row')}: [1, 2]"
            raise numbers.not_numeric_error(self.name, wrong, f"{remedy}.")
        return lambda: self._words(text, distinct, codes, spaced)

    def _has_other_mark(self, bare: pa.Array) -> bool:
        readings = numbers.readings(bare)
        return bool(readings) and self.habits.source.plan.decimal not in readings

    def _words(self, text: pa.Array, distinct: list[str | None], codes: pa.Array, spaced: int) -> pd.Series:
        counts: Counter[str] = Counter()
        for value, count in zip(
            distinct, np.bincount(codes.drop_null(), minlength=len(distinct)).tolist(), strict=True
        ):
            if value is not None:
                counts[value] += count
        missing = self.missing.among_words(counts, text.null_count > 0)
        kept = {value: count for value, count in counts.items() if value not in missing}
        levels = {value: value for value in kept}
        is_unique = len(kept) == sum(kept.values()) > 20
        if (
            not (self.is_verbatim or is_unique or is_named_as_identifier(self.name))
            and len(kept) <= limits.LEVELS.value
        ):
            levels = words.merge_spellings(list(kept), list(kept.values()), self.plan.levels or ())
            if merged := spaced + len(levels) - len(set(levels.values())):
                self.note(
                    "levels_merged",
                    "Levels that differ only in case, spaces or a final stop were merged. To keep them apart, "
                    f"list each under {self.key}.levels.",
                    merged,
                )
        if len(levels) <= limits.LEVELS.value:
            self.distinct_words = list(dict.fromkeys(levels.values()))
        spelled = [value and levels.get(value) for value in distinct]
        if spelled != distinct:
            text = pa.array(spelled, pa.large_string()).take(codes)
        return text.cast(pa.large_string()).to_pandas()
