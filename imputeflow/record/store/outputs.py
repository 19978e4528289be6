"""Files that belong together, written outside the workspace: all of them or none, and for their owner alone."""

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from imputeflow.errors import ImputeflowError
from imputeflow.system import link_or_copy, make_private, make_private_folders, replace, sync

_SCRATCH_PREFIX = ".imputeflow-partial-"


class OutputError(ImputeflowError):
    """Results could not be written where they were asked for."""

    is_public = True


def text_writer(text: str) -> Callable[[Path], object]:
    return lambda path: path.write_bytes(text.encode())


def write_together(writers: Mapping[Path, Callable[[Path], object]], stale: Iterable[Path] = ()) -> None:
    """Each writer is given a path to write to. `stale` files go when the new ones come.

    All are written before any is replaced. The other old files go before the first file is replaced, in one step,
    and the other new files come after it. So not even a kill leaves a mixture, or the first file's name empty.
    """
    first, *others = writers
    old = [each for each in dict.fromkeys((*reversed(others), *stale)) if each != first and each.is_file()]
    undo: list[tuple[Path, Path]] = []
    with ExitStack() as stack:
        scratch: dict[Path, Path] = {}

        def staged(path: Path, state: str) -> Path:
            if path.parent not in scratch:
                scratch[path.parent] = stack.enter_context(_scratch_folder(path.parent))
            return scratch[path.parent] / f"{state}-{path.name}"

        try:
            for path, write in writers.items():
                if path.is_dir():
                    raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
                write(staged(path, "new"))
                make_private(staged(path, "new"))
                sync(staged(path, "new"))
            for path in old:
                replace(path, staged(path, "old"))
                undo.append((staged(path, "old"), path))
            for path in writers:
                is_kept = bool(others) and path.is_file()
                if is_kept:
                    link_or_copy(path, staged(path, "old"))
                replace(staged(path, "new"), path)
                if others:
                    undo.append((staged(path, "old"), path) if is_kept else (path, staged(path, "new")))
        except BaseException as error:
            for source, target in reversed(undo):
                replace(source, target)
            if not isinstance(error, OSError):
                raise
            raise OutputError(
                f"{path} cannot be written: {os.strerror(error.errno) if error.errno else error}. "
                "The folder's files are as they were. Fix that, or choose another folder, and run again."
            ) from None
    for folder in scratch:
        sync(folder)


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    """A private folder in `parent`, locked while it is in use. Those that killed writers left are removed."""
    make_private_folders(parent)
    for lock in parent.glob(f"{_SCRATCH_PREFIX}*/lock"):
        with suppress(Timeout, OSError):
            FileLock(lock).acquire(timeout=0).lock.release()
            shutil.rmtree(lock.parent)
    folder = parent / f"{_SCRATCH_PREFIX}{secrets.token_hex(4)}"
    make_private_folders(folder)
    try:
        with FileLock(folder / "lock"):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
