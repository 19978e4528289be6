"""Numbers as they are typed: decimal marks, thousands, near misses and codes for "missing"."""

import re
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from imputeflow.data.kinds import as_arrow_text
from imputeflow.data.names import is_named_as_code
from imputeflow.data.words import UNIT
from imputeflow.errors import DataError, name_rows

_HEAD = 200
_SIGN = "[-+−–]?"
_EXPONENT = "([eE][-+−]?[0-9]+)?"


def _grammar(decimal: str, thousands: str) -> str:
    grouped = "|".join(f"[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+" for mark in (thousands, " ", "'’"))
    lakhs = "|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    body = f"([0-9]+|{grouped}{lakhs})([{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^{_SIGN}(({body}){_EXPONENT}|(?i:inf|infinity))$"


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
# A number with something stuck to it: <0.5, 12 mg, 40%, $3, (1.5). Its group is any words that follow.
_DECORATED = (
    r"^[<>≤≥=~≈$€£('*\s]*[-+−]?(?:[0-9]+(?:[,.][0-9]{3})*)?[.,]?[0-9]+\s*"
    r"(?P<ending>(?:[^0-9\s][^0-9]{0,11}[23]?)?)$"
)
_UNIT = re.compile(rf"(?i)({UNIT})?\W*")
# The ends of a rating scale, as in "1 - Not at all".
_ANCHOR = r"^[0-9]{1,2} ?[-–=:.(] ?\pL"
_MOST_RATINGS = 11


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.fill_null(pc.match_substring_regex(text, pattern), False))


def all_match(text: pa.Array, pattern: str) -> bool:
    """Whether every cell that is not null matches. Most columns that do not, show it at once."""
    return all(
        pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py() for part in (text[:_HEAD], text)
    )


def plain_numbers(text: pa.Array) -> np.ndarray | None:
    """The numbers, if every cell is one as a program writes it. Nulls become NaN."""
    try:
        text[:_HEAD].cast(pa.float64())
        return np.asarray(text.cast(pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None


def readings(text: pa.Array) -> dict[str, np.ndarray]:
    """The column's numbers under each decimal mark that fits all its cells."""
    found = {}
    if (plain := plain_numbers(text)) is not None:
        if not _has_point(text):
            return {".": plain, ",": plain}
        found["."] = plain
    for decimal, grammar in _GRAMMARS.items():
        if decimal not in found and all_match(text, grammar):
            bare = pc.replace_substring_regex(text, f"[ '’{'.' if decimal == ',' else ','}]", "")
            bare = pc.replace_substring_regex(pc.replace_substring(bare, ",", "."), "[−–]", "-")
            found[decimal] = bare.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return found


def _has_point(text: pa.Array) -> bool:
    # The buffer is quick to search, but may hold more than these cells.
    return bool((np.frombuffer(text.buffers()[2] or b"", np.uint8) == ord(".")).any()) and any(
        pc.any(pc.match_substring(part, ".")).as_py() for part in (text[:_HEAD], text)
    )


def is_identifier(text: pa.Array, numbers: np.ndarray) -> bool:
    """Digits that a number would not keep: leading zeros, or more than a float holds."""
    if not all_match(text[:_HEAD], "^[0-9]+$"):
        return False
    padded = pc.not_equal(text.filter(pc.starts_with(text, "0")), "0")
    return bool(pc.any(padded).as_py() or (numbers >= 2**53).any()) and all_match(text, "^[0-9]+$")


def are_decimal_codes(text: pa.Array, name: object, is_typed: bool) -> bool:
    """Whether numbers would merge two of these values, or lose a leading zero: 250.1 and 250.10, or 008.45.

    250 and 250.0 differ only where they were typed as text. There a name such as icd9 is enough.
    """
    distinct = text.drop_null().unique()
    distinct = distinct.filter(matches(distinct, r"^[0-9]+(\.[0-9]+)?$"))
    if not matches(distinct, r"\.").any():
        return False
    if matches(distinct, r"^0[0-9]+\.").any() or (is_typed and is_named_as_code(name)):
        return True
    values = distinct.cast(pa.float64()).to_numpy()
    values = values if is_typed else values[values != np.rint(values)]
    return len(np.unique(values)) < len(values)


def is_number(text: pa.Array, decimal: str | None = None) -> np.ndarray:
    """Which cells are numbers, under this decimal mark or else the one that fits the most."""
    return max((matches(text, _GRAMMARS[mark]) for mark in decimal or ".,"), key=np.count_nonzero)


def has_any_number(text: pa.Array) -> bool:
    return bool(matches(text, "[0-9]|(?i:^.?inf(inity)?$)").any())


def near_misses(text: pa.Array) -> np.ndarray | None:
    """The rows that keep a nearly numeric column from being numeric; None if it is not nearly numeric.

    It is when most cells, or most distinct values, are numbers, plain or with something stuck to them.
    A few labels with no plain number among them, such as "10 mg" and "20 mg", are levels.
    """
    tally = text.drop_null().value_counts()
    distinct, counts = tally.field("values"), np.asarray(tally.field("counts"))
    plain = is_number(distinct)
    if len(distinct) <= _MOST_RATINGS and (plain | matches(distinct, _ANCHOR)).all() and (~plain).sum() > 1:
        return None
    numeric = plain | _are_measured(distinct, counts[plain].sum() > counts.sum() / 5)
    is_most = counts[numeric].sum() > counts.sum() / 2 or numeric.sum() > max(2, len(distinct) / 2)
    is_varied = numeric.sum() > min(10, max(3, counts.sum() / 2))
    if plain.all() or not is_most or not (plain.any() or is_varied):
        return None
    return np.flatnonzero(pc.is_in(text, distinct.filter(~plain)))


def _are_measured(distinct: pa.Array, has_plain_numbers: bool) -> np.ndarray:
    """Which values are a number with something stuck to it.

    Away from plain numbers, that must be a sign, a unit, or the words that nearly all have, and no street's name.
    """
    endings = pc.struct_field(pc.extract_regex(distinct, _DECORATED), "ending")
    units = [
        ending
        for ending, count in Counter(endings.drop_null().to_pylist()).items()
        if has_plain_numbers
        or _UNIT.fullmatch(ending)
        or (count > len(distinct) * 0.9 and not (ending.istitle() and " " in ending))
    ]
    return np.asarray(pc.is_in(endings, pa.array(units, endings.type)))


def not_numeric_error(name: str, rows: np.ndarray, remedy: str) -> DataError:
    return DataError(
        f"Column '{name}' holds numbers, but not in {name_rows(rows)}. {remedy} If it is not a measurement, "
        f"set data.columns.{name}.type to nominal or text."
    )


def refuse_numbers_as_text(values: pd.Series, distinct: pd.Series, name: str) -> None:
    """For a frame in memory, which is not ours to convert."""
    seen = as_arrow_text(distinct)
    is_text = all(isinstance(each, str) for each in distinct[:_HEAD])
    if not matches(seen, "[0-9]").any() or (is_text and are_decimal_codes(seen, name, True)):
        return
    text = pc.utf8_trim_whitespace(as_arrow_text(values))
    remedy = "Correct those cells or make them missing, then convert it with pandas.to_numeric."
    if (rows := near_misses(text)) is not None:
        raise not_numeric_error(name, rows, remedy)
    if not all_match(text, "^[0-9]+$") and plain_numbers(text) is not None:
        raise DataError(
            f"Column '{name}' holds numbers as text. Convert it with pandas.to_numeric, or set "
            f"data.columns.{name}.type to nominal or text."
        )


def are_day_counts(numbers: np.ndarray) -> bool:
    """Whether all lie where a spreadsheet or SAS would count the days of a recent date."""
    observed = numbers[~np.isnan(numbers)]
    return bool(len(observed) and observed.min() > 3_000 and observed.max() < 60_000)
