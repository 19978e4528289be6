"""Files that belong together, written outside the workspace: all of them, or none."""

import errno
import os
import secrets
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from imputeflow.errors import ImputeflowError
from imputeflow.system import replace, sync


class OutputError(ImputeflowError):
    """Results could not be written where they were asked for."""


def write_together(writers: Mapping[Path, Callable[[Path], object]], stale: Iterable[Path] = ()) -> None:
    """Each writer is given a path to write to. `stale` files go when the new ones come.

    All are written before any is replaced, and all the old files are set aside before any new one takes
    its name, so not even a kill leaves a mixture. The last file is the first to go and the last to come.
    """
    token = secrets.token_hex(4)

    def beside(path: Path, state: str) -> Path:
        return path.with_name(f".{path.name}.{state}-{token}")

    renamed: list[tuple[Path, Path]] = []
    try:
        for path, write in writers.items():
            if path.is_dir():
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
            path.parent.mkdir(parents=True, exist_ok=True)
            write(beside(path, "partial"))
            sync(beside(path, "partial"))
        old = [each for each in dict.fromkeys((*reversed(list(writers)), *stale)) if each.is_file()]
        steps = [(each, each, beside(each, "old")) for each in old]
        steps += [(each, beside(each, "partial"), each) for each in writers]
        for path, source, target in steps:  # noqa: B007  An error names `path`.
            replace(source, target)
            renamed.append((source, target))
    except BaseException as error:
        for source, target in reversed(renamed):
            replace(target, source)
        if not isinstance(error, OSError):
            raise
        raise OutputError(
            f"{path} cannot be written: {os.strerror(error.errno) if error.errno else error}. "
            "The folder's files are as they were. Fix that, or choose another folder, and run again."
        ) from None
    finally:
        for each in writers:
            with suppress(OSError):
                beside(each, "partial").unlink()
    for each in old:
        beside(each, "old").unlink()
    for folder in {each.parent for each in writers}:
        sync(folder)
