"""A column of dates as people spell them."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from imputeflow.data import dates
from imputeflow.data.column_reading import ColumnReading
from imputeflow.data.names import is_named_as_identifier
from imputeflow.errors import DataError, name_rows

_HEAD = 2000
_PARTIAL_DATE = re.compile(r"\d{4}(-\d\d)?")


def as_spelled_dates(column: ColumnReading, bare: pa.Array) -> Callable[[], pd.Series] | None:
    """None if the cells are not dates. Call the answer once all columns have shown the order of day and month."""
    if column.may_be_words or column.must_be_number:
        return None
    source = column.habits.source
    head = bare.drop_null()[:_HEAD].unique().to_pylist()
    if not column.must_be_date and sum(map(dates.looks_like_date, head)) <= len(head) / 2:
        return None
    encoded = bare.dictionary_encode()
    values = encoded.dictionary.to_pylist()
    if column.must_be_date and not column.plan.date_format:
        values = [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", value) for value in values]
    parsed = dates.parse_dates(values, column.plan.date_format)
    orders: list[str] = [source.plan.date_order] if source.plan.date_order else parsed.possible_orders()
    codes = np.asarray(pc.fill_null(encoded.indices, -1))
    wrong = np.flatnonzero(parsed.by_order[orders[0]].isna()).tolist()
    is_text = is_named_as_identifier(column.name) or all(_PARTIAL_DATE.fullmatch(values[i]) for i in wrong)
    if wrong and is_text and not column.must_be_date:
        column.is_verbatim = True
        return None
    if wrong:
        raise DataError(
            f"Column '{column.name}' holds dates, but not in {name_rows(np.flatnonzero(np.isin(codes, wrong)))}. "
            f"Correct those cells, or set {source.key_name('date_order')} or "
            f"{column.key}.date_format; to carry it along as it is, set {column.key}.type to text."
        )
    if len(orders) == 1 and parsed.order_matters:
        column.habits.date_orders.add(orders[0])
    return lambda: _settled(column, parsed, orders, codes)


def _settled(column: ColumnReading, parsed: dates.Dates, orders: list[str], codes: np.ndarray) -> pd.Series:
    habits = column.habits
    if len(orders) > 1 and parsed.order_matters:
        if len(habits.date_orders) != 1:
            raise DataError(
                f"The dates in column '{column.name}' may have the day or the month first. "
                f"Set {habits.source.key_name('date_order')} to dmy or mdy."
            )
        orders = list(habits.date_orders)
    if parsed.order_matters and habits.source.plan.date_order is None:
        first = "day" if orders[0] == "dmy" else "month"
        column.note("date_order", f"Read with the {first} first, the only order that fits the file's dates.")
    if parsed.has_short_years:
        span = f"{dates.CENTURY_STARTS} to {dates.CENTURY_STARTS + 99}"
        column.note("century_assumed", f"Years of two digits were read as {span}.")
    moments = parsed.by_order[orders[0]]
    if parsed.has_zone.nunique() > 1:
        raise DataError(
            f"Only some times in column '{column.name}' have a time zone. Give it for all or none."
        )
    cells = pd.Series(moments.array.take(codes, allow_fill=True))
    return cells.dt.tz_localize("UTC") if parsed.has_zone.any() else cells
