"""Errors that the user can mend. Their texts are for the terminal; record/runs/disclosure.py says what others get."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral
from types import UnionType

from imputeflow.wording import plural


class ImputeflowError(Exception):
    """The base of every error that names its cause and its remedy.

    Examples
    --------
    >>> import imputeflow as imf
    >>> try:
    ...     imf.adjust([0.01, 1.5])
    ... except imf.ImputeflowError as error:
    ...     print(error)
    p_values: Give numbers from 0 to 1, with none missing.
    """

    exit_status = 1
    # Whether logs may hold the message: it is built from our words, the plan's, files' names and counts alone.
    is_public = False
    # What they are told in place of one that is not.
    summary = "A step failed."
    # Of an error that stands in for another: that error, and its text.
    original: "ImputeflowError | None" = None
    details: str | None = None
    # Whether it arose in opening the plan's sources, and whether trying again may help.
    at_source = False
    transient = False
    # The run under which it is recorded.
    run_id: str | None = None


class PlanError(ImputeflowError):
    """A plan key, or the argument that stands for it, is wrong. `key` is its path in the plan."""

    exit_status = 2
    summary = "The plan does not fit the table."

    def __init__(self, message: str, key: Sequence[str | int] = ()) -> None:
        super().__init__(message, tuple(key))
        self.message = message
        self.key = tuple(key)

    def __str__(self) -> str:
        return f"{'.'.join(map(str, self.key))}: {self.message}" if self.key else self.message


class MissingColumnsError(PlanError):
    """The plan names columns that the table lacks."""

    summary = "The table lacks a column that the plan names, or has no header."


class SubjectsError(PlanError):
    """The plan does not fit some subjects, whom the message names. `detail` may hold other cell values."""

    summary = "The plan does not fit some of the subjects."

    def __init__(
        self, message: str, key: Sequence[str | int] = (), subjects: Iterable[object] = (), detail: str = ""
    ) -> None:
        names = list(dict.fromkeys(subjects))
        listed = f" {plural('Subject', len(names))}: {name_some(names)}." if names else ""
        super().__init__(f"{message} {detail}".strip() + listed, key)


class DataError(ImputeflowError):
    """A table cannot be read, or cannot support what the plan asks of it."""

    exit_status = 2
    summary = "The table cannot be read, or cannot support what the plan asks of it."


class CellsError(DataError):
    """Some of a trial's rows are at fault. `places` names them by subject and visit."""

    summary = "Some of the trial's rows cannot be used."

    def __init__(self, message: str, places: Iterable[str] = ()) -> None:
        listed = list(dict.fromkeys(places))
        more = f"; and {len(listed) - 6} more" if len(listed) > 6 else ""
        super().__init__(f"{message} See {'; '.join(listed[:6])}{more}." if listed else message)


class ImputationError(ImputeflowError):
    """A chain failed or diverged."""

    summary = "The imputation failed."


class AnalysisError(ImputeflowError):
    """A model cannot be fitted, or its fits cannot be pooled."""

    summary = "A model cannot be fitted, or its fits cannot be pooled."


class ExpectationsError(ImputeflowError):
    """The data failed its expectations."""

    exit_status = 3
    is_public = True


class RecordError(ImputeflowError):
    """A record failed `verify` or `reproduce`."""

    exit_status = 4
    is_public = True


class UsageError(ImputeflowError):
    """A command was given a run, key or folder that it cannot use."""

    exit_status = 2
    is_public = True


class CancelledError(ImputeflowError):
    """Someone cancelled the run in Prefect."""

    is_public = True


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists the choices."""
    names = [str(each) for each in known]
    by_lower_case = {each.lower(): each for each in names}
    close = get_close_matches(str(name).lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    return f"Choose from: {name_some(names, most=30)}." if names else "None is allowed here."


def name_some(names: Iterable[object], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    listed = list(names)
    shown = ", ".join(str(name) for name in listed[:most])
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most} more"


def name_rows(positions: Iterable[int]) -> str:
    """Rows as a user counts them: from 1, without the header."""
    numbers = [int(position) + 1 for position in positions]
    return f"row{'s' if len(numbers) > 1 else ''} {name_some(numbers)}"


def require_columns(names: Iterable[str], known: Iterable[str], key: Sequence[str | int] = ()) -> None:
    """Refuse a plan key that names a column which the table lacks."""
    available = list(known)
    absent = [name for name in dict.fromkeys(names) if name not in available]
    if any(str(name) in map(str, available) and isinstance(name, str) for name in absent):
        remedy = "Rename them with table.columns = table.columns.astype(str)."
        raise PlanError(f"The table's column names are not text. {remedy}", key)
    if absent:
        hints = " ".join(dict.fromkeys(suggest(name, available) for name in absent[:8]))
        listed = name_some(f"'{name}'" for name in absent)
        raise MissingColumnsError(f"The table has no {plural('column', len(absent))} {listed}. {hints}", key)


def require_type(kinds: type | UnionType, wanted: str, **arguments: object) -> None:
    """Refuse a Python argument of another type, before it fails somewhere deep."""
    for name, value in arguments.items():
        if not isinstance(value, kinds):
            raise PlanError(f"This must be {wanted}, not of type {type(value).__name__}.", (name,))


def require_seed(seed: object) -> None:
    if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
        raise PlanError("This must be a whole number, 0 or more.", ("seed",))
