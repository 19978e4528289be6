"""The completed sets in one long table, as mice, SAS and Stata read them."""

import io
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from imputeflow.data.dataset import Column
from imputeflow.data.export import write_csv
from imputeflow.data.kinds import kind_of
from imputeflow.errors import UsageError, name_some
from imputeflow.imputation.sets import ImputedSets
from imputeflow.record.store.outputs import write_together

Form = Literal["mice", "sas", "stata"]
# The columns for the set's number and the row's. Stata's `mi import flong` reserves the names _mi_*.
_INDEX_COLUMNS = {"mice": (".imp", ".id"), "sas": ("_Imputation_", "_Row_"), "stata": ("imp_m", "imp_id")}
_NATIVE_SUFFIX = {"mice": ".csv", "sas": ".xpt", "stata": ".dta"}
_LONGEST_LABEL = {".xpt": 256, ".dta": 80}
# The format and the unit of a time, and then of a date. Both programs count from 1960.
_TIMES = {".xpt": (("DATETIME20.", "1s"), ("DATE9.", "1D")), ".dta": (("%tc", "1ms"), ("%td", "1D"))}


def stacked_blocks(sets: ImputedSets, form: Form) -> Iterator[pd.DataFrame]:
    """A block for each set. mice and Stata expect the incomplete table first, as set 0."""
    source = sets.dataset.frame.reset_index(drop=True)
    set_column, row_column = _INDEX_COLUMNS[form]
    filled = {name: rows for name, rows in sets.cells.items() if len(rows)}
    # Those programs take only the cells that are missing in set 0. A dropout's time and count are not, as observed.
    for name, rows in filled.items():
        if source[name].iloc[rows].notna().any():
            source[name] = source[name].mask(source.index.isin(rows))
    if taken := {set_column, row_column, *(f"imputed_{name}" for name in filled)} & set(source.columns):
        raise UsageError(f"The stacked table needs the column name '{min(taken)}', which your table uses.")
    for number in range(int(form == "sas"), len(sets) + 1):
        frame = sets[number - 1].reset_index(drop=True) if number else source
        flags = {f"imputed_{name}": np.zeros(len(frame), np.int8) for name in filled}
        for name, rows in filled.items():
            # A skip pattern leaves some cells empty, and those were not imputed.
            flags[f"imputed_{name}"][rows] = frame[name].notna().to_numpy()[rows] if number else 0
        index = pd.DataFrame({set_column: number, row_column: np.arange(1, len(frame) + 1)})
        yield pd.concat([index, frame, pd.DataFrame(flags, index=index.index)], axis=1)


def write_stacked(sets: ImputedSets, form: Form, path: Path) -> dict[str, str]:
    """Write CSV, or the program's own format where the suffix names it. Returns the renamed columns."""
    suffix = path.suffix.lower()
    if suffix not in (".csv", _NATIVE_SUFFIX[form]):
        allowed = " or ".join(dict.fromkeys((".csv", _NATIVE_SUFFIX[form])))
        raise UsageError(f"The {form} form is written as {allowed}. Change the suffix of --out.")
    blocks = stacked_blocks(sets, form)
    if suffix == ".csv":
        write_together({path: partial(_write_text, blocks)})
        return {}
    table = pd.concat(blocks, ignore_index=True)
    names = _native_names(table.columns)
    write_together({path: partial(_write_native, table, names, sets.dataset.columns, suffix)})
    return {old: new for old, new in names.items() if old != new}


def _write_text(blocks: Iterable[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for position, block in enumerate(blocks):
            header, text = io.StringIO(newline=""), io.StringIO(newline="")
            write_csv(block.iloc[:0], header)
            write_csv(block, text)
            file.write(text.getvalue()[len(header.getvalue()) if position else 0 :])


def _native_names(given: Iterable[str]) -> dict[str, str]:
    names: dict[str, str] = {}
    for name in given:
        stem = re.sub(r"^(?=\d)|[^A-Za-z0-9_]", "_", name)[:32]
        taken = {each.lower() for each in names.values()}
        candidates = (stem, *(f"{stem[:27]}_{n}" for n in range(2, len(names) + 3)))
        names[name] = next(each for each in candidates if each.lower() not in taken)
    return names


def _write_native(
    table: pd.DataFrame, names: Mapping[str, str], columns: Mapping[str, Column], suffix: str, path: Path
) -> None:
    import pyreadstat

    labels: dict[str, dict[Any, str]] = {}
    formats: dict[str, str] = {}
    titles: dict[str, str | None] = {
        names[name]: each.label for name, each in columns.items() if each.label and name in names
    }
    if long := [name for name, text in titles.items() if len(str(text).encode()) > _LONGEST_LABEL[suffix]]:
        raise UsageError(
            f"The label of {name_some(long)} is over the {_LONGEST_LABEL[suffix]} bytes that a {suffix} file holds. "
            "Give a shorter one under data.columns.NAME.label, or write .csv."
        )
    for name in table.columns:
        values, column = table[name], columns.get(name)
        values = values.astype(object).infer_objects() if values.dtype == "category" else values
        if types.is_numeric_dtype(values) or types.infer_dtype(values) == "boolean":
            table[name] = values.astype("Float64").astype(float)
            if (
                column
                and (coded := column.value_labels)
                and all(isinstance(c, int | float) and c % 1 == 0 for c in coded)
            ):
                labels[names[name]] = {int(code): text for code, text in coded.items()}
        elif suffix == ".dta" and column and column.is_categorical:  # Stata's mi imputes only numbers.
            levels = dict.fromkeys([*column.levels, *values.dropna().unique()])
            codes = {level: code for code, level in enumerate(levels, 1)}
            table[name] = values.map(codes).astype(float)
            labels[names[name]] = {code: str(level) for level, code in codes.items()}
        elif kind_of(values) == "date":
            moments = pd.to_datetime(values).dt.tz_localize(None)
            is_day = (moments.dropna() == moments.dropna().dt.normalize()).all()
            formats[names[name]], unit = _TIMES[suffix][bool(is_day)]
            table[name] = (moments - pd.Timestamp("1960-01-01").as_unit("s")) / pd.Timedelta(unit)
        else:
            table[name] = values.astype(object).where(values.notna(), "").map(str).astype(object)
    table = table.rename(columns=names)
    try:
        if suffix == ".dta":
            pyreadstat.write_dta(
                table,
                str(path),
                column_labels=titles,
                version=14,  # Format 118. The default is 119, which only Stata/MP opens.
                variable_value_labels=labels,
                variable_format=formats,
            )
        else:
            pyreadstat.write_xport(
                table,
                str(path),
                column_labels=titles,
                table_name="IMPUTED",
                file_format_version=8,
                variable_format=formats,
            )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise UsageError(
            f"The table does not fit into a {suffix} file ({error}). Write .csv instead."
        ) from None


def how_to_read(form: Form, path: Path) -> str | None:
    """Where the program's usual way would fail."""
    if path.suffix.lower() == ".xpt":
        return (
            "This is a version 8 transport file, since version 5 has no room for the name _Imputation_. "
            f"In SAS, read it with %xpt2loc(libref=work, filespec='{path.name}'), not with the XPORT engine."
        )
    if form == "stata" and path.suffix.lower() == ".csv":
        return "Levels are text in a .csv, and `mi` needs numbers: `encode` them, or write a .dta file."
    return None
