"""Which file is the current data cut, and whether its writer has finished."""

import glob
import time
from pathlib import Path

from imputeflow import system
from imputeflow.errors import DataError, PlanError
from imputeflow.plan.data import SourcePlan
from imputeflow.plan.schema import Plan
from imputeflow.plan.section import Key

_QUIET_SECONDS = 2.0
_STALLED_SECONDS = 3600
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
    """The plan with each glob replaced by the last modified match that is no longer being written."""
    return plan.with_paths(_settled)


def _settled(source: SourcePlan, key: Key) -> str:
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
    for candidate in candidates:
        if not _is_open_for_writing(candidate) and not _is_growing(candidate):
            return str(candidate)
    raise CutNotReadyError(f"{candidates[0]} is still being written. Run again when it is closed.")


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


def _is_open_for_writing(path: Path) -> bool:
    return path.suffix.lower() not in (".db", ".sqlite", ".sqlite3") and system.is_open_for_writing(path)


def _is_growing(path: Path) -> bool:
    before = path.stat()
    age = time.time() - before.st_mtime
    if abs(age) < _QUIET_SECONDS:
        time.sleep(_QUIET_SECONDS - max(age, 0))
    after = path.stat()
    return (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns)
