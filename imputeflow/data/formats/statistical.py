"""SAS, Stata and SPSS files. Special and user-defined missing values come back as missing."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import pyreadstat

from imputeflow.data.kinds import as_arrow_text, kind_of
from imputeflow.data.raw import RawTable, Source
from imputeflow.errors import DataError
from imputeflow.events import Event
from imputeflow.plan import limits


def _read(reader: Callable[..., Any], content: bytes, name: str, source: Source) -> RawTable:
    def parse(encoding: str | None) -> tuple[pd.DataFrame, Any]:
        _, about = reader(io.BytesIO(content), metadataonly=True, encoding=encoding)
        limits.COLUMNS.check_data(about.number_columns, name)
        limits.UNPACKED_BYTES.check_data(8 * (about.number_rows or 0) * about.number_columns, name)
        frame, about = reader(io.BytesIO(content), encoding=encoding)
        return frame, about

    events = []
    try:
        frame, about = parse(source.plan.encoding)
    except UnicodeDecodeError:
        frame, about = parse("cp1252")
        message = (
            f"{name} was read as Windows-1252. If its letters look wrong, set {source.key_name('encoding')}."
        )
        events.append(Event("encoding_assumed", None, message))
    columns = []
    for column, values in frame.items():
        if about.readstat_variable_types.get(column) == "float" and kind_of(values) == "number":
            values = values.astype("float32")
        columns.append(as_arrow_text(values) if kind_of(values) == "string" else values)
    return RawTable(
        list(frame.columns),
        columns,
        labels={column: label for column, label in about.column_names_to_labels.items() if label},
        value_labels=about.variable_value_labels,
        events=events,
    )


def read_xport(content: bytes, name: str, source: Source) -> RawTable:
    # The format records no row count, and the library reads on past the end of the first data set.
    if len(content) % 80:
        raise DataError(f"{name} is cut short, or was copied as text. Copy it again, as binary.")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError(f"{name} holds several data sets. Write each to a file of its own.")
    return _read(pyreadstat.read_xport, content, name, source)


read_sas7bdat = partial(_read, pyreadstat.read_sas7bdat)
read_dta = partial(_read, pyreadstat.read_dta)
read_sav = partial(_read, pyreadstat.read_sav)
