"""What the ledger, Prefect, logs, notifications and the dashboard may be told of an error.

Any message may quote a cell, if only as the "name" of a column in a file that has no header. So none gets there
unless its class is public. In its place go the fixed summary of its class and words that stand in the plan.
"""

import errno
import logging
import os
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from itertools import takewhile
from pathlib import Path
from typing import Any

from imputeflow import errors
from imputeflow.errors import ImputeflowError, name_some
from imputeflow.plan.schema import Plan
from imputeflow.record.store.credentials import without_secrets

_PASSING_FAULTS = (errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.ETIMEDOUT, errno.ECONNRESET)
_WITHHELD = (
    "The message may quote cells, so it is only in the run's error.txt, and in Python as `error.details`."
)
# What callers catch. A withheld error is of the first of these that the original is of.
_KINDS = (errors.PlanError, errors.DataError, errors.ImputationError, errors.AnalysisError, ImputeflowError)
# These keys of a plan hold cell values, and so does quoted text in its conditions.
_VALUE_KEYS = ("levels", "na_values", "otherwise", "reference", "visits", "source")
_QUOTED = re.compile(r"""'([^']*)'|"([^"]*)\"""")
_PLAN: ContextVar[Plan | None] = ContextVar("plan", default=None)


class StepError(ImputeflowError):
    """A fault that nobody foresaw. Its own text may quote a cell, so that is kept apart, in `details`."""

    is_public = True


def words_of(plan: Plan | None) -> set[str]:
    """The plan's keys, and the names in its values, formulas and conditions."""
    return (
        set(_words(plan.model_dump(mode="json", by_alias=True, exclude={"expectations"}))) if plan else set()
    )


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield key
            yield from () if key in _VALUE_KEYS else _words(item)
    elif isinstance(value, list):
        for item in value:
            yield from _words(item)
    elif isinstance(value, str):
        yield value
        for in_backticks, plain in re.findall(r"`([^`]+)`|([^\W\d][\w.]*)", _QUOTED.sub(" ", value)):
            yield in_backticks or plain


def public_text(error: ImputeflowError, plan: Plan | None) -> str:
    if error.is_public:
        return without_secrets(str(error))
    key = ".".join(map(str, _public_key(error, plan)))
    return (f"{key}: " if key else "") + _public_message(error, plan)


def _public_key(error: ImputeflowError, plan: Plan | None) -> tuple[str | int, ...]:
    words = words_of(plan)
    key = getattr(error, "key", ())
    # A number is a place in a list, but only below a key that the plan has: it may be a column's name.
    known = takewhile(lambda part: part in words or (isinstance(part, int) and "columns" not in key), key)
    return tuple(known)


def _public_message(error: ImputeflowError, plan: Plan | None) -> str:
    words = words_of(plan)
    quoted = dict.fromkeys(re.findall(r"(?<!\w)'([^'\n]+)'", str(error)))
    names = name_some(f"'{name}'" for name in quoted if name in words)
    return " ".join([error.summary, *([f"It concerns {names}."] if names else []), _WITHHELD])


def details_of(error: ImputeflowError) -> str | None:
    """What `public_text` leaves out, for the run's private folder."""
    details = error.details or (None if error.is_public else f"{error}\n")
    return details and without_secrets(details)


@contextmanager
def without_cell_values(plan: Plan | None = None) -> Iterator[None]:
    """Prefect stores the text and the causes of an exception, so only a public one gets out of this block.

    Without `plan`, that of the enclosing block counts.
    """
    token = _PLAN.set(plan or _PLAN.get())
    try:
        yield
    except ImputeflowError as error:
        raise (error if error.is_public else _withheld(error, _PLAN.get())) from None
    except Exception as error:
        raise _unforeseen(error) from None
    finally:
        _PLAN.reset(token)


@contextmanager
def without_library_messages() -> Iterator[None]:
    """For a deployed run, whose output is a log. A library's warning may quote a cell, as openpyxl's do."""

    def is_ours_or_prefects(record: logging.LogRecord) -> bool:
        return record.name.partition(".")[0] in ("imputeflow", "prefect")

    with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        for handler in logging.getLogger().handlers:
            handler.addFilter(is_ours_or_prefects)
            stack.callback(handler.removeFilter, is_ours_or_prefects)
        yield


@contextmanager
def in_full() -> Iterator[None]:
    """Gives back the error that was withheld, where only our own code or the user's terminal will see it."""
    try:
        yield
    except ImputeflowError as error:
        raise (error.original or error) from None


def _withheld(error: ImputeflowError, plan: Plan | None) -> ImputeflowError:
    kind, message = next(kind for kind in _KINDS if isinstance(error, kind)), _public_message(error, plan)
    public = kind(message, _public_key(error, plan)) if kind is errors.PlanError else kind(message)
    public.is_public, public.original, public.details = True, error, details_of(error)
    public.exit_status, public.transient, public.run_id = error.exit_status, error.transient, error.run_id
    return public


def _unforeseen(error: Exception) -> StepError:
    if isinstance(error, OSError) and error.errno:
        where = f" ({error.filename})" if error.filename else ""
        failure = StepError(
            f"A file could not be read or written: {errno.errorcode.get(error.errno, '')}, "
            f"{os.strerror(error.errno)}{where}. Fix that and run again: finished sets are kept."
        )
        failure.transient = error.errno in _PASSING_FAULTS
    elif isinstance(error, ImportError):
        failure = StepError(f"A package is missing or broken: {error}")
    elif isinstance(error, MemoryError):
        failure = StepError("The memory ran out. Use fewer workers, or exclude columns.")
    else:
        place = traceback.extract_tb(error.__traceback__)[-1]
        failure = StepError(
            f"{type(error).__name__} in {Path(place.filename).name}, line {place.lineno}. {_WITHHELD}"
        )
    failure.details = "".join(traceback.format_exception(error))
    return failure
