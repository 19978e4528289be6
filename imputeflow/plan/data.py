"""The plan's `data` section."""

import codecs
import os
import re
from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from imputeflow.section import Section, one_or_many

ColumnType = Literal["continuous", "binary", "nominal", "ordinal", "count", "semicontinuous", "date", "text"]
Level = bool | int | float | str
CATEGORICAL = ("binary", "nominal", "ordinal")
NUMERIC = ("continuous", "count", "semicontinuous")
# The path of a table that is passed from Python.
IN_MEMORY = "(DataFrame)"


Names = Annotated[tuple[str, ...], BeforeValidator(one_or_many)]
Bound = Annotated[float | str, Field(union_mode="left_to_right")]  # "5" is the number, not an expression.
Codes = Annotated[tuple[Level, ...], BeforeValidator(one_or_many)]


def label(value: object) -> str:
    """A level as a plan and a term's name write it: 7, not 7.0, since a gap alone makes a column float."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


class ColumnPlan(Section):
    """What the user declares about one column; the rest is inferred."""

    type: ColumnType | None = None
    levels: tuple[Level, ...] | None = None
    min: Bound | None = None
    max: Bound | None = None
    only_if: str | None = None
    otherwise: Level | None = None
    derived: str | None = None
    label: str | None = None
    # The words for each value, by the value as text, since JSON has no other keys.
    value_labels: dict[str, str] | None = None
    # Replaces, for this column, both the usual spellings of "missing" and `data.na_values`.
    na_values: Codes | None = None
    # Real values, although they look like codes for missing or are labelled as such.
    not_missing: Codes | None = None
    date_format: str | None = None

    @field_validator("value_labels", mode="before")
    @classmethod
    def _values_as_text(cls, given: Any) -> Any:
        return {label(value): words for value, words in given.items()} if isinstance(given, dict) else given

    @field_validator("date_format")
    @classmethod
    def _known_directives(cls, given: str | None) -> str | None:
        directives = re.findall(r"%(.?)", (given or "").replace("%%", ""))
        is_known = set(directives) <= set("aAbBcdfGHIjmMpSuUVwWxXyYzZ") and len(set(directives)) == len(
            directives
        )
        if given is not None and not (directives and is_known):
            raise ValueError('Give a format of strptime, such as "%d/%m/%Y".')
        return given

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.levels is not None:
            if self.type not in (None, *CATEGORICAL):
                raise ValueError(f"A {self.type} column has no levels. Remove them, or change the type.")
            if not self.levels or len(set(self.levels)) < len(self.levels):
                raise ValueError("List each level once.")
            if self.type == "binary" and len(self.levels) != 2:
                raise ValueError("A binary column has two levels. For more, use nominal or ordinal.")
        if isinstance(self.min, float) and isinstance(self.max, float) and self.min > self.max:
            raise ValueError("min is above max. Swap them.")
        if self.otherwise is not None and self.only_if is None:
            raise ValueError("`otherwise` is the value where `only_if` is false, so add `only_if`.")
        if set(self.na_values or ()) & set(self.not_missing or ()):
            raise ValueError("A value is under both na_values and not_missing. Keep it under one.")
        return self


class SourcePlan(Section):
    """One table, and how to read it where that cannot be told from the file."""

    path: str = Field(min_length=1)
    # A Delta table's version, or a time in ISO form.
    as_of: int | str | None = None
    query: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    # The row of names; or that and the further heading rows below it, which are skipped.
    header_row: int | tuple[int, ...] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    na_values: Codes = ()

    @property
    def is_database_address(self) -> bool:
        return self.path.startswith("env:") or ("://" in self.path and not self.is_url)

    @property
    def is_url(self) -> bool:
        """Whether fsspec knows its scheme, as it does s3:// and https://."""
        scheme, separator, _ = self.path.partition("://")
        if not separator:
            return False
        from fsspec import available_protocols

        return scheme in available_protocols()

    @property
    def is_in_memory(self) -> bool:
        return self.path == IN_MEMORY

    @property
    def is_local(self) -> bool:
        """Whether it is a file, a folder or a pattern on this machine."""
        return not ("://" in self.path or self.is_database_address or self.is_in_memory)

    @property
    def is_kept_as_a_file(self) -> bool:
        """Whether a record can read it again. Of a query or a DataFrame, it has only the parsed table."""
        return not (self.is_database_address or self.query or self.is_in_memory)

    @property
    def heading_rows(self) -> range:
        """From the row of names to the last heading. It is empty where the reader is to find them."""
        rows = (self.header_row,) if isinstance(self.header_row, int) else self.header_row
        return range(rows[0], rows[-1] + 1) if rows else range(0)

    @field_validator("header_row")
    @classmethod
    def _rows_in_order(cls, given: int | tuple[int, ...] | None) -> int | tuple[int, ...] | None:
        rows = [given] if isinstance(given, int) else given
        if rows is not None and (not rows or rows[0] < 1 or list(rows) != sorted(set(rows))):
            raise ValueError(
                "Give the row of names, counted from 1; or a list of it and the headings below it."
            )
        return rows[0] if rows and len(rows) == 1 else given

    @field_validator("path", mode="before")
    @classmethod
    def _sqlite_is_a_file(cls, given: Any) -> Any:
        given = os.fspath(given) if isinstance(given, os.PathLike) else given
        return given.removeprefix("sqlite:///") if isinstance(given, str) else given

    @field_validator("as_of", mode="before")
    @classmethod
    def _a_version_or_a_time(cls, given: Any) -> int | str | None:
        if given is None:
            return None
        text = given.isoformat() if isinstance(given, date) else str(given)
        try:
            return int(text) if text.isdecimal() else datetime.fromisoformat(text).isoformat()
        except ValueError:
            raise ValueError("Give a version such as 12, or a time such as 2027-01-31T18:00:00Z.") from None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, given: str | None) -> str | None:
        try:
            if given is not None:
                "".encode(codecs.lookup(given).name)
        except LookupError:
            raise ValueError("This encoding is unknown. Try utf-8, utf-16, cp1252 or cp1251.") from None
        return given

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, given: str | None) -> str | None:
        given = "\t" if given in ("tab", "\\t") else given
        if given is not None and (len(given.encode()) != 1 or given in '"\r\n'):
            raise ValueError("The delimiter is one character, such as ',' or ';', or the word tab.")
        return given


class JoinPlan(SourcePlan):
    """A table with one row for each key, whose columns are added to the main table's rows."""

    on: Names = Field(min_length=1)
    columns: Names | None = None


class SubjectsPlan(SourcePlan):
    """A trial's table with one row for each subject, and which of those are analysed."""

    where: str | None = None


class DataPlan(SourcePlan):
    id: str | None = None
    where: str | None = None
    join: Annotated[tuple[JoinPlan, ...], BeforeValidator(one_or_many)] = ()
    columns: dict[str, ColumnPlan] = {}
