"""Tables that hold several imputed sets, one below the other, as SPSS, mice, SAS and Stata write them."""

import os

import pandas as pd

from imputeflow.data.declared import without_attrs
from imputeflow.data.kinds import kind_of
from imputeflow.errors import DataError

# In lower case. A SAS transport file of version 5 keeps eight letters of a name.
_SET_NUMBERS = frozenset(
    ["imputation_", ".imp", "_imputation_", "_imputat", "x_imputation_", "imp_m", "_mi_m", "_mj", "impnum"]
)
_ROW_NUMBERS = frozenset([".id", "_row_", "imp_id", "_mi_id", "_mi_miss", "_mi"])


def refuse_stacked(frame: pd.DataFrame) -> None:
    if (found := _set_numbers(frame)) is None:
        return
    name, numbers = found
    original = f'keep the incomplete table with where: "`{name}` == 0"'
    raise DataError(
        f"Column '{name}' numbers imputed sets, so this table holds each subject several times and is not one "
        f"sample. Pass it to imputeflow.analyse, which fits each set. To impute again, "
        f"{original if (numbers == 0).any() else 'start from the incomplete table'}. "
        "If the column means something else, rename it."
    )


def unstacked(given: object) -> object:
    """The sets in a stacked table or in its file, without set 0, the incomplete table. All else is left as it is."""
    if isinstance(given, str | os.PathLike):
        from imputeflow.data.read import read_table

        given = read_table(given)
    frame = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
    if not isinstance(frame, pd.DataFrame) or (found := _set_numbers(frame)) is None:
        return given
    name, numbers = found
    if numbers.value_counts().nunique() > 1:
        raise DataError(
            f"The sets that column '{name}' numbers differ in size. Export every row of each set (in Stata, "
            "after `mi convert flong`), and choose rows with the analysis's `where`."
        )
    numbering = [column for column in frame.columns if column == name or str(column).lower() in _ROW_NUMBERS]
    table = frame.drop(columns=numbering)
    return [table[(numbers == number).to_numpy()] for number in sorted(numbers.unique()) if number > 0]


def _set_numbers(frame: pd.DataFrame) -> tuple[str, pd.Series] | None:
    for position, name in enumerate(frame.columns):
        if str(name).lower() not in _SET_NUMBERS:
            continue
        values = without_attrs(frame).iloc[:, position]
        if kind_of(values) != "number":
            # pandas.read_spss puts the label of set 0 in its place.
            values = values.astype("str").replace(r"(?i)^original.*", "0", regex=True)
        numbers = pd.to_numeric(values, errors="coerce").astype(float)
        if ((numbers >= 0) & (numbers % 1 == 0)).all() and numbers.nunique() > 1:
            return name, numbers
    return None
