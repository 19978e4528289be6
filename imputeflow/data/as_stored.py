"""Columns as pandas reads them from the table's file, which is how Great Expectations would see them."""

import hashlib
import io
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset, Layout
from imputeflow.data.formats.detect import content_of
from imputeflow.data.formats.unpack import unpack
from imputeflow.data.kinds import kind_of
from imputeflow.data.raw import Source
from imputeflow.data.read import trace_sources
from imputeflow.errors import DataError
from imputeflow.plan.data import ColumnPlan, DataPlan


def stored_columns(dataset: Dataset, names: Collection[str]) -> pd.DataFrame:
    """In the dataset's rows. It lacks the columns that were joined or derived, or that pandas does not find."""
    if dataset.read_by is None:
        return dataset.frame.reset_index(drop=True)
    (plan, endpoint), layout = dataset.read_by, dataset.layout
    if layout is None or not names:
        return pd.DataFrame()
    content, file_name = content_of(Source(plan))
    if hashlib.sha256(content).hexdigest() != dataset.file_sha256:
        raise DataError(f"{file_name} changed while it was being read. Run again when it is whole.")
    stored = _read_by_pandas(io.BytesIO(unpack(content, file_name)[0]), layout, plan, names)
    if len(stored) != layout.rows:
        return pd.DataFrame()
    own = [
        name for name in stored if name in dataset.frame and not plan.columns.get(name, ColumnPlan()).derived
    ]
    stored = stored[own].reset_index(drop=True)
    if plan.where is None and not endpoint.tables:
        return stored
    # A subject who has no row in the file comes last.
    places = trace_sources(plan, endpoint)[0][: len(dataset.frame)]
    rows = stored.take(places[np.isfinite(places)].astype(int) - 1)
    added = dataset.frame[own].iloc[len(rows) :]
    return pd.concat([rows, added] if len(added) else [rows], ignore_index=True)


def _read_by_pandas(file: io.BytesIO, layout: Layout, plan: DataPlan, names: Collection[str]) -> pd.DataFrame:
    """No rows at all for a file that pandas cannot read."""
    header = plan.heading_rows[0] - 1 if plan.heading_rows else 0
    try:
        with warnings.catch_warnings(action="ignore"):
            if layout.format == "text":
                written = {"sep": layout.delimiter, "decimal": plan.decimal or ".", "encoding": plan.encoding}
                return pd.read_csv(
                    file, skiprows=header, usecols=names.__contains__, low_memory=False, **written
                )
            if layout.format == "Excel":
                sheet = plan.sheet - 1 if isinstance(plan.sheet, int) else plan.sheet or 0
                return pd.read_excel(file, sheet, skiprows=header, usecols=names.__contains__)
            if layout.format in ("Parquet", "Feather"):
                whole = pd.read_parquet(file) if layout.format == "Parquet" else pd.read_feather(file)
                return whole[[name for name in whole if name in names]]
    except ValueError:
        pass
    return pd.DataFrame()


def with_stored_values(dataset: Dataset, stored: pd.DataFrame) -> pd.DataFrame:
    """The table with its stored columns, except where the plan or the reader has given their text a meaning."""
    frame = dataset.frame.reset_index(drop=True)
    if dataset.read_by is None:
        return frame
    plan = dataset.read_by[0]
    has_types = dataset.layout is not None and dataset.layout.format in ("Parquet", "Feather")
    for name, values in stored.items():
        declared, ours, theirs = plan.columns.get(name), kind_of(frame[name]), kind_of(values)
        was_parsed = ours == "date" or (ours in ("number", "boolean") and not has_types)
        if theirs != ours and (was_parsed or declared):
            continue
        if declared and declared.na_values is not None:
            continue
        frame[name] = values.mask(frame[name].isna()) if plan.na_values else values
    return frame
