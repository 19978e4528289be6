"""Which file is the current data cut, and whether its writer has finished."""

import glob
import re
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import dropwhile
from pathlib import Path, PurePath
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from imputeflow import system
from imputeflow.data.cut_errors import CutInDoubtError, CutNotReadyError, NoCutError
from imputeflow.data.cut_names import last_by_name, natural_key
from imputeflow.data.raw import Source
from imputeflow.data.versions import file_system, reaching, require_no_as_of
from imputeflow.errors import ImputeflowError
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


class Match(NamedTuple):
    """A file or an object that a pattern matches, and when it was last modified, in seconds."""

    address: str
    modified: float

    @property
    def name(self) -> str:
        return PurePath(self.address).name


def with_newest_cut(plan: Plan) -> Plan:
    """The plan with each pattern replaced by its newest match that is no longer being written."""
    return plan.with_paths(partial(_settled, plan))


def _settled(plan: Plan, source: SourcePlan, key: Key) -> str:
    if source.is_url:
        return _newest_object(plan, Source(source, tuple(key))) if "*" in source.path else source.path
    path = Path(source.path)
    if path.is_dir() or not (path.is_file() or glob.has_magic(source.path)):
        return source.path
    require_no_as_of(Source(source, tuple(key)))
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
    found = [Match(each.as_posix(), each.stat().st_mtime) for each in whole]
    newest = Path(_newest(plan, Source(source, tuple(key)), found).address) if found else None
    if newest is None or (newest != whole[0] and _is_being_written(newest)):
        raise CutNotReadyError(
            f"{newest or candidates[0]} is still being written. Run again when it is closed."
        )
    # The other parts of a table may be the ones that are being written.
    beside = [each.name for each in candidates if each.parent == newest.parent]
    markers = [marker for marker in _DATASET_MARKERS if (newest.parent / marker).exists()]
    _refuse_a_part(plan, newest.name, beside, markers, key)
    return str(newest)


def _newest_object(plan: Plan, source: Source) -> str:
    """An object store shows no object until it is whole."""
    with reaching(source):
        files, pattern = file_system(source.plan.path)
        paths = [path for path in files.glob(pattern) if _may_be_a_cut(PurePath(path)) and files.isfile(path)]
        if not paths:
            raise NoCutError(f"Nothing matches {source.plan.path}. Check the pattern.", (*source.key, "path"))
        found = [Match(files.unstrip_protocol(path), files.modified(path).timestamp()) for path in paths]
        newest = _newest(plan, source, sorted(found, key=lambda each: each.modified, reverse=True))
        folder = newest.address.rpartition("/")[0]
        markers = [marker for marker in _DATASET_MARKERS if files.exists(f"{folder}/{marker}")]
    beside = [each.name for each in found if each.address.rpartition("/")[0] == folder]
    _refuse_a_part(plan, newest.name, beside, markers, source.key)
    return newest.address


def _newest(plan: Plan, source: Source, paths: Sequence[Match]) -> Match:
    """`paths` are the last modified first. A checkout or a restore gives all its files the time of that moment."""
    if len(paths) == 1 or plan.newest_cut == "modified":
        return paths[0]
    names = {path.address: path for path in paths}
    by_name = {names[name] for name in last_by_name(list(names))}
    if plan.newest_cut == "name" and len(by_name) < 2:
        return by_name.pop() if by_name else names[max(names, key=natural_key)]
    came_together = paths[0].modified - paths[1].modified < _TOGETHER_SECONDS
    if came_together and len(by_name) == 1:
        (newest,) = by_name
    elif not came_together and (paths[0] in by_name or not by_name):
        newest = paths[0]
    else:
        raise _order_error(paths, by_name, came_together, source.key)
    other, columns = next(path for path in paths if path != newest), _key_columns(plan, source)
    if (columns or came_together) and _have_no_row_in_common(source, newest, other, columns):
        raise _parts_error(
            newest.name, f"has no {'subject' if columns else 'row'} of {other.name}", source.key
        )
    return newest


def _order_error(
    paths: Sequence[Match], by_name: set[Match], came_together: bool, key: Key
) -> CutInDoubtError:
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


def _parts_error(name: str, cause: str, key: Key) -> CutInDoubtError:
    return CutInDoubtError(
        f"A pattern takes one file, and {name} {cause}. If the files are parts of one table, combine them "
        "into one file or, for Parquet, give their folder. If each is a whole cut, add one of these lines to the plan:"
        "\n  newest_cut: name\n  newest_cut: modified",
        (*key, "path"),
    )


def _refuse_a_part(plan: Plan, name: str, beside: Sequence[str], markers: Sequence[str], key: Key) -> None:
    """`beside` has the matches in its folder, and `markers` those of a dataset that lie there."""
    if plan.newest_cut is None and len(beside) > 1 and (markers or _PART_NAME.search(name)):
        raise _parts_error(name, "is named or marked as one part of a table", key)


def _key_columns(plan: Plan, source: Source) -> list[str]:
    """Those that tell a row of this source from the others, in any cut."""
    if isinstance(source.plan, JoinPlan):
        return list(source.plan.on)
    return plan.row_key or ([plan.data.id] if plan.data.id else [])


def _have_no_row_in_common(source: Source, first: Match, second: Match, key_columns: Sequence[str]) -> bool:
    """Cuts of a study overlap, and parts of a table do not. A file that cannot be read shows neither."""
    from imputeflow.data.formats.detect import read_source

    try:
        tables = [
            read_source(replace(source, plan=source.plan.model_copy(update={"path": path.address})))[0]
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
        if _may_be_a_cut(path) and path.is_file():
            stamped.append((path.stat().st_mtime_ns, path))
    return [path for _, path in sorted(stamped, reverse=True)]


def _may_be_a_cut(path: PurePath) -> bool:
    return not path.name.startswith((".", "~$")) and path.suffix.lower() not in _TRANSFER_SUFFIXES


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
