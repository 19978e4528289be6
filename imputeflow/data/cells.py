"""From a file's cells to typed columns, by the same rules for every format.

A column is first read on its own. What it leaves open (the decimal mark of 1.234, the month of
01/02/2024, whether "None" is an answer) is then settled by the plan or by the file's other columns.
"""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from imputeflow.data import dates, numbers, words
from imputeflow.data.infer import is_named_as_identifier
from imputeflow.data.kinds import kind_of
from imputeflow.data.raw import RawTable, Source, cell_text
from imputeflow.data.threads import in_threads
from imputeflow.errors import DataError, name_rows, name_some
from imputeflow.events import Event
from imputeflow.plan import limits
from imputeflow.plan.data import CATEGORICAL, NUMERIC, ColumnPlan

_HEAD = 200
_WHOLE = "^(0|[1-9][0-9]{0,14})$"
_DATE_NAME = re.compile(r"(?i)date|datum|dt$|^dob$|birth_?day")
_PARTIAL_DATE = re.compile(r"\d{4}(-\d\d)?")
_Settle = Callable[[], pd.Series]
_NULL = pa.scalar(None, pa.string())


@dataclass
class _Habits:
    """How this file writes things, as far as its unambiguous columns show."""

    source: Source
    has_types: bool
    delimiter: str | None
    word_already_read: str
    decimals: set[str] = field(default_factory=set)
    date_orders: set[str] = field(default_factory=set)
    missing_words: set[str] = field(default_factory=set)


def interpret(
    raw: RawTable, source: Source, plans: Mapping[str, ColumnPlan], id: str | None
) -> tuple[pd.DataFrame, list[Event], dict[str, list[str]]]:
    """The table, its events, and the distinct values of its columns of words.

    The raw columns are released as they are read.
    """
    names = [words.tidy(name) for name in raw.names]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        places = [position + 1 for position, name in enumerate(names) if name == repeated[0]]
        raise DataError(
            f"More than one column is named {name_some(map(repr, repeated))} (columns {name_some(places)}). "
            "Rename them."
        )
    habits = _Habits(source, raw.has_types, raw.delimiter, raw.missing_word, set(raw.decimal or ""))
    readers = [_ColumnReader(name, plans.get(name, ColumnPlan()), name == id, habits) for name in names]
    unread = dict(zip(readers, raw.columns, strict=True))
    raw.columns.clear()
    pending = in_threads(lambda reader: reader.read(unread.pop(reader)), readers)
    frame = pd.DataFrame(
        dict(zip(names, in_threads(lambda settle: settle(), pending), strict=True)), copy=False
    )
    events = [*raw.events, *(event for reader in readers for event in reader.events)]
    return frame, events, {reader.name: reader.distinct_words for reader in readers if reader.distinct_words}


class _ColumnReader:
    def __init__(self, name: str, plan: ColumnPlan, is_id: bool, habits: _Habits) -> None:
        self.name, self.plan, self.habits = name, plan, habits
        self.events: list[Event] = []
        self.distinct_words: list[str] = []
        self.key = f"data.columns.{name}"
        self.is_verbatim = plan.type == "text" or (is_id and plan.type is None)
        levels = plan.levels or ()
        self.must_be_number = plan.type in NUMERIC
        self.must_be_date = plan.type == "date" or plan.date_format is not None
        self.has_number_levels = bool(levels) and all(type(level) in (int, float) for level in levels)
        self.may_be_words = self.is_verbatim or bool(levels) or plan.type in CATEGORICAL
        codes = habits.source.plan.na_values if plan.na_values is None else plan.na_values
        self.codes = {words.tidy(str(code)).lower() for code in codes}
        self.number_codes = pd.to_numeric(pd.Series(list(self.codes), dtype=object), errors="coerce").dropna()
        answers = {str(level).lower() for level in levels}
        is_usual = plan.na_values is None
        self.anywhere = words.MISSING_ANYWHERE - answers if is_usual else frozenset()
        self.among_numbers = words.MISSING_AMONG_NUMBERS - answers if is_usual else frozenset()

    def note(self, code: str, message: str, count: int = 1) -> None:
        self.events.append(Event(code, self.name, message, int(count)))

    def read(self, column: pa.Array | pd.Series) -> _Settle:
        """Learn what the column shows of the file's habits. Call the answer once all columns have."""
        if isinstance(column, pd.Series):
            if self.habits.word_already_read and (gaps := np.count_nonzero(column.isna())):
                self._note_missing(Counter({self.habits.word_already_read.lower(): gaps}))
            if not (self.must_be_date and kind_of(column) == "number"):
                return lambda: self._typed(column)
            column = pa.array([None if pd.isna(cell) else cell_text(cell) for cell in column], pa.string())
        text = column.cast(pa.string())
        # A program's file needs no tidying, and its first rows show its word for "missing".
        head = text[:_HEAD].drop_null().unique().to_pylist()
        bare, found = self._without_missing(text, head)
        is_plain = any(read(bare[:_HEAD]) is not None for read in (numbers.plain_numbers, dates.iso_dates))
        if is_plain and (settle := self._as_values(bare, found)):
            return settle
        encoded = text.dictionary_encode()
        distinct = [words.tidy(value) or None for value in encoded.dictionary.to_pylist()]
        if distinct != encoded.dictionary.to_pylist():
            text = pa.array(distinct, pa.string()).take(encoded.indices)
        bare, found = self._without_missing(text, list(filter(None, distinct)))
        spaced = len(list(filter(None, distinct))) - len(set(distinct) - {None})
        return (
            self._as_values(bare, found)
            or self._as_spelled_dates(bare, found)
            or self._as_words(text, distinct, encoded.indices, bare, spaced)
        )

    def _without_missing(self, text: pa.Array, values: list[str]) -> tuple[pa.Array, Counter[str]]:
        """The cells without any word that means "missing" among numbers, and how often each was used."""
        missing = self.anywhere | self.among_numbers | self.codes
        spellings = [value for value in set(values) if value.lower() in missing]
        if not spellings:
            return text, Counter()
        is_missing = pc.is_in(text, pa.array(spellings, pa.string()))
        found: Counter[str] = Counter()
        for each in text.filter(is_missing).value_counts().to_pylist():
            found[each["values"].lower()] += each["counts"]
        return pc.if_else(is_missing, _NULL, text), found

    def _note_missing(self, found: Counter[str], is_certain: bool = True) -> None:
        """The words come from our own lists, so naming them gives no cell away."""
        found = Counter({word: count for word, count in found.items() if word not in self.codes})
        if is_certain:
            self.habits.missing_words |= found.keys()
        if found:
            listed = name_some(f"'{word.upper()}'" for word in sorted(found))
            message = f"{listed} was read as missing. To decide yourself, set {self.key}.na_values."
            self.note("read_as_missing", message, found.total())

    def _as_values(self, bare: pa.Array, found: Counter[str]) -> _Settle | None:
        """Numbers, ISO dates, or true and false, if all the cells are."""
        is_empty = bare.null_count == len(bare)
        if is_empty and found.keys() & (self.among_numbers - self.codes) and not self.must_be_number:
            return None
        settle = self._as_numbers(bare, bool(found)) or self._as_iso_dates(bare) or self._as_truths(bare)
        if settle is not None:
            self._note_missing(found)
        return settle

    def _as_iso_dates(self, bare: pa.Array) -> _Settle | None:
        if self.may_be_words or self.must_be_number or self.plan.date_format:
            return None
        moments = dates.iso_dates(bare)
        return None if moments is None else lambda: moments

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
        if not readings:
            return None
        first, *others = readings.values()
        if not (self.must_be_number or self.has_number_levels or is_empty):
            is_code = self.habits.has_types and not had_missing_words and numbers.all_match(bare, "^[0-9]+$")
            is_listed = any(isinstance(level, str) for level in self.plan.levels or ())
            if is_code or is_listed or numbers.is_identifier(bare, first):
                return None
        if not others:
            self.habits.decimals |= readings.keys()
        if not others or others[0] is first or np.array_equal(first, others[0], equal_nan=True):
            return lambda: self._numbers(first)
        return lambda: self._numbers(readings[self._decimal(readings)])

    def _decimal(self, readings: dict[str, np.ndarray]) -> str:
        habits = self.habits
        has_points = np.nansum(np.abs(readings["."])) < np.nansum(np.abs(readings[","]))
        if (
            has_points
            and (habits.delimiter == "," or (habits.delimiter != ";" and "," not in habits.decimals))
            and habits.decimals != {","}
        ):
            return "."
        if len(habits.decimals) == 1:
            return next(iter(habits.decimals))
        rows = np.flatnonzero(np.abs(readings["."] - readings[","]) > 0)
        raise DataError(
            f"In column '{self.name}', {name_rows(rows)}, the {'point' if has_points else 'comma'} may mark "
            f'decimals or thousands. Set {habits.source.key_name("decimal")} to "." or ",".'
        )

    def _numbers(self, values: np.ndarray) -> pd.Series:
        """Whole numbers without gaps are int64 and all others float64, whatever the format."""
        if len(self.number_codes):
            values = np.where(np.isin(values, self.number_codes), np.nan, values)
        is_decided = self.is_verbatim or self.plan.levels or self.plan.na_values is not None
        if not is_decided and (count := numbers.likely_codes(values)):
            self.note(
                "possible_missing_code",
                "Some values look like a code for missing, such as -99 or 999, and were kept as numbers. "
                f"If they are, list them under {self.key}.na_values; if not, set that to [].",
                count,
            )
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
            return pd.to_datetime(values, utc=has_zone).dt.as_unit("us")
        if kind == "category":
            return values.cat.remove_categories(
                [c for c in values.cat.categories if str(c).lower() in self.codes]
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
        if self.may_be_words or self.must_be_number:
            return None
        head = bare.drop_null()[: 10 * _HEAD].unique().to_pylist()
        if not self.must_be_date and sum(map(dates.looks_like_date, head)) <= len(head) / 2:
            return None
        encoded = bare.dictionary_encode()
        values = encoded.dictionary.to_pylist()
        if self.must_be_date and not self.plan.date_format:
            values = [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", value) for value in values]
        parsed = dates.parse_dates(values, self.plan.date_format)
        given = self.habits.source.plan.date_order
        orders: list[str] = [given] if given else parsed.possible_orders()
        codes = np.asarray(pc.fill_null(encoded.indices, -1))
        wrong = [position for position, moment in enumerate(parsed.by_order[orders[0]]) if moment is None]
        is_text = is_named_as_identifier(self.name) or all(_PARTIAL_DATE.fullmatch(values[i]) for i in wrong)
        if wrong and is_text and not self.must_be_date:
            self.is_verbatim = True
            return None
        if wrong:
            rows = name_rows(np.flatnonzero(np.isin(codes, wrong)))
            raise DataError(
                f"Column '{self.name}' holds dates, but not in {rows}. "
                f"Correct those cells, or set {self.habits.source.key_name('date_order')} or "
                f"{self.key}.date_format; to carry it along as it is, set {self.key}.type to text."
            )
        if len(orders) == 1 and parsed.order_matters:
            self.habits.date_orders.add(orders[0])
        self._note_missing(found)
        return lambda: self._dates(parsed, orders, codes)

    def _dates(self, parsed: dates.Dates, orders: list[str], codes: np.ndarray) -> pd.Series:
        key = self.habits.source.key_name("date_order")
        if len(orders) > 1 and parsed.order_matters:
            if len(self.habits.date_orders) != 1:
                raise DataError(
                    f"The dates in column '{self.name}' may have the day or the month first. "
                    f"Set {key} to dmy or mdy."
                )
            orders = list(self.habits.date_orders)
        if parsed.order_matters and self.habits.source.plan.date_order is None:
            first = "day" if orders[0] == "dmy" else "month"
            self.note(
                "date_order", f"Read with the {first} first, the only order that fits the file's dates."
            )
        if parsed.has_short_years:
            span = f"{dates.CENTURY_STARTS} to {dates.CENTURY_STARTS + 99}"
            self.note("century_assumed", f"Years of two digits were read as {span}.")
        moments = parsed.by_order[orders[0]]
        if len({moment.tzinfo is None for moment in moments if moment}) > 1:
            raise DataError(
                f"Only some times in column '{self.name}' have a time zone. Give it for all or none."
            )
        return pd.Series(pd.DatetimeIndex([*moments, None]).as_unit("us")[codes])

    def _as_words(
        self, text: pa.Array, distinct: list[str | None], codes: pa.Array, bare: pa.Array, spaced: int
    ) -> _Settle:
        """Each cell of `text` is the entry of `distinct` at its code."""
        may_be_words = self.may_be_words or self.is_verbatim or is_named_as_identifier(self.name)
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
            elif list(wrong) == [0] and not self.habits.has_types:
                remedy += f"; if row 1 is a heading, delete it or set {source.key_name('header_row')}"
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
        missing = self._missing_among_words(counts)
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
                    "Levels that differ only in case or spaces were merged. To keep them apart, list each "
                    f"under {self.key}.levels.",
                    merged,
                )
        if len(levels) <= limits.LEVELS.value:
            self.distinct_words = list(dict.fromkeys(levels.values()))
        spelled = [value and levels.get(value) for value in distinct]
        if spelled != distinct:
            text = pa.array(spelled, pa.large_string()).take(codes)
        return text.cast(pa.large_string()).to_pandas()

    def _missing_among_words(self, counts: dict[str, int]) -> set[str]:
        missing = {value for value in counts if value.lower() in self.codes}
        known = self.anywhere | self.among_numbers
        doubtful = [v for v in counts if v.lower() in known and v not in missing]
        others = counts.keys() - missing - set(doubtful)
        found: Counter[str] = Counter()
        for value in doubtful:
            word = value.lower()
            if word in self.anywhere:
                is_real = value == "NA" and words.na_is_a_place(self.name, others)
            else:
                is_real = word not in self.habits.missing_words or words.is_graded(others)
            if is_real:
                remedy = f"If it means missing, list it under {self.key}.na_values."
                message = f"'{word.upper()}' was kept as a value. {remedy}"
                self.note("kept_as_value", message, counts[value])
            else:
                missing.add(value)
                found[word] += counts[value]
        self._note_missing(found, is_certain=False)
        return missing
