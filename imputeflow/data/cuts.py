"""Which file is the current data cut, and whether its writer has finished."""

import glob
import re
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import dropwhile
from pathlib import Path

import pandas as pd
import pyarrow as pa

from imputeflow import system
from imputeflow.data.cut_names import last_by_name, last_in_natural_order
from imputeflow.data.raw import Source
from imputeflow.errors import DataError, ImputeflowError, PlanError
from imputeflow.plan.data import JoinPlan, SourcePlan
from imputeflow.plan.schema import Plan
from imputeflow.section import Key

_QUIET_SECONDS = 2.0
_STALLED_SECONDS = 3600
_TOGETHER_SECONDS = 10
# What Spark, Hive, Dask, Arrow and Delta Lake leave beside the parts of a table, and how they name those.
_DATASET_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata", "_delta_log")
_PART_NAME = re.compile(r"(?<![a-z])(part|chunk|shard)[-_. ]?\d|\d[-_ ]?of[-_ ]?\d", re.IGNORECASE)
_TRANSFER_SUFFIXES = (".tmp", ".part", ".partial", ".crdownload", ".filepart")


class CutNotReadyError(DataError):
    """No cut has arrived whole yet. It `is_stalled` if its writer has long done nothing."""

    is_public = True
    is_stalled = False


class NoCutError(PlanError):
    """The plan's path leads to no file that can be read."""

    is_public = True


class CutInDoubtError(PlanError):
    """Only the user can say which of the files that match is the current cut."""

    is_public = True


def with_newest_cut(plan: Plan) -> Plan:
    """The plan with each pattern replaced by its newest match that is no longer being written."""
    return plan.with_paths(partial(_settled, plan))


def _settled(plan: Plan, source: SourcePlan, key: Key) -> str:
    path = Path(source.path)
    if not (path.is_file() or glob.has_magic(source.path)):
        return source.path
    candidates = [path] if path.is_file() else matches(path)
    if not candidates:
        raise NoCutError(f"No file matches {path}. Check the pattern.", (*key, "path"))
    if _is_open_for_writing(candidates[0]) and time.time() - candidates[0].stat().st_mtime > _STALLED_SECONDS:
        stalled = CutNotReadyError(
            f"{candidates[0]} has been open for writing, unchanged, for over an hour. Close it."
        )
        stalled.is_stalled = True
        raise stalled
    whole = list(dropwhile(_is_being_written, candidates))
    newest = _newest(plan, Source(source, tuple(key)), whole) if len(whole) > 1 else next(iter(whole), None)
    if newest is None or (newest != whole[0] and _is_being_written(newest)):
        raise CutNotReadyError(
            f"{newest or candidates[0]} is still being written. Run again when it is closed."
        )
    # The other parts of a table may be the ones that are being written.
    if plan.newest_cut is None and _is_named_as_a_part(newest, candidates):
        raise _parts_error(newest, "is named or marked as one part of a table", key)
    return str(newest)


def _newest(plan: Plan, source: Source, paths: Sequence[Path]) -> Path:
    """`paths` are the last modified first. A checkout or a restore gives all its files the time of that moment."""
    names = {path.as_posix(): path for path in paths}
    by_name = {names[name] for name in last_by_name(list(names))}
    if plan.newest_cut == "modified":
        return paths[0]
    if plan.newest_cut == "name" and len(by_name) < 2:
        return by_name.pop() if by_name else names[last_in_natural_order(list(names))]
    came_together = paths[0].stat().st_mtime - paths[1].stat().st_mtime < _TOGETHER_SECONDS
    if came_together and len(by_name) == 1:
        (newest,) = by_name
    elif not came_together and (paths[0] in by_name or not by_name):
        newest = paths[0]
    else:
        raise _order_error(paths, by_name, came_together, source.key)
    other, columns = next(path for path in paths if path != newest), _key_columns(plan, source)
    if (columns or came_together) and _have_no_row_in_common(source, newest, other, columns):
        raise _parts_error(newest, f"has no {'subject' if columns else 'row'} of {other.name}", source.key)
    return newest


def _order_error(paths: Sequence[Path], by_name: set[Path], came_together: bool, key: Key) -> CutInDoubtError:
    if len(by_name) > 1:
        cause = f"By their dates it is {' or '.join(sorted(path.name for path in by_name))}, as day and month are read"
    elif came_together:
        cause = f"{paths[0].name} and {paths[1].name} were written together, and the names give no order"
    else:
        cause = f"{paths[0].name} was modified last, but {min(by_name).name} comes last by its name"
    return CutInDoubtError(
        f"Which file is the newest cut? {cause}. Put a date such as 2026-01-31 in each name, or add one of these "
        "lines to the plan:\n  newest_cut: name\n  newest_cut: modified",
        (*key, "path"),
    )


def _parts_error(path: Path, cause: str, key: Key) -> CutInDoubtError:
    return CutInDoubtError(
        f"A pattern takes one file, and {path.name} {cause}. If the files are parts of one table, combine them "
        "into one file. If each is a whole cut, add one of these lines to the plan:"
        "\n  newest_cut: name\n  newest_cut: modified",
        (*key, "path"),
    )


def _is_named_as_a_part(path: Path, paths: Sequence[Path]) -> bool:
    has_siblings = any(other != path and other.parent == path.parent for other in paths)
    is_marked = any((path.parent / marker).exists() for marker in _DATASET_MARKERS)
    return has_siblings and (is_marked or bool(_PART_NAME.search(path.name)))


def _key_columns(plan: Plan, source: Source) -> list[str]:
    """Those that tell a row of this source from the others, in any cut."""
    if isinstance(source.plan, JoinPlan):
        return list(source.plan.on)
    return plan.row_key or ([plan.data.id] if plan.data.id else [])


def _have_no_row_in_common(source: Source, first: Path, second: Path, key_columns: Sequence[str]) -> bool:
    """Cuts of a study overlap, and parts of a table do not. A file that cannot be read shows neither."""
    from imputeflow.data.formats.detect import read_source

    try:
        tables = [
            read_source(replace(source, plan=source.plan.model_copy(update={"path": str(path)})))[0]
            for path in (first, second)
        ]
    except ImputeflowError:
        return False
    names = [name for name in key_columns or tables[0].names if all(name in table.names for table in tables)]
    if not names:
        return False
    rows = [
        pd.MultiIndex.from_arrays([_as_text(table.columns[table.names.index(name)]) for name in names])
        for table in tables
    ]
    return all(map(len, rows)) and rows[0].intersection(rows[1]).empty


def _as_text(column: pa.Array | pd.Series) -> pd.Series:
    """7 and 7.0 alike, since one missing value makes a column of whole numbers float."""
    values = column if isinstance(column, pd.Series) else column.to_pandas()
    return values.astype("str").str.strip().str.removesuffix(".0").fillna("")


def matches(pattern: Path) -> list[Path]:
    # Folders that exist are taken as they are written, even with brackets in their names.
    root = next(folder for folder in pattern.parents if folder.is_dir())
    stamped = []
    for path in root.glob(str(pattern.relative_to(root))):
        if path.name.startswith((".", "~$")) or path.suffix.lower() in _TRANSFER_SUFFIXES:
            continue
        if path.is_file():
            stamped.append((path.stat().st_mtime_ns, path))
    return [path for _, path in sorted(stamped, reverse=True)]


def _is_being_written(path: Path) -> bool:
    return _is_open_for_writing(path) or _is_growing(path)


def _is_open_for_writing(path: Path) -> bool:
    return path.suffix.lower() not in (".db", ".sqlite", ".sqlite3") and system.is_open_for_writing(path)


def _is_growing(path: Path) -> bool:
    before = path.stat()
    age = time.time() - before.st_mtime
    if abs(age) < _QUIET_SECONDS:
        time.sleep(_QUIET_SECONDS - max(age, 0))
    after = path.stat()
    return (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns)
