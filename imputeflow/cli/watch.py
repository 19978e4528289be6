"""`run --watch`: the process, its imports and its server stay, and nothing outlives it."""

import glob
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from imputeflow.cli.terminal import say
from imputeflow.data.cut_errors import CutNotReadyError
from imputeflow.data.cuts import matches, with_newest_cut
from imputeflow.errors import ImputeflowError
from imputeflow.plan.schema import Plan

_SECONDS_BETWEEN_LOOKS = 0.05


def repeat_on_save(run: Callable[[], None], file: Path, planned: Callable[[], Plan]) -> None:
    """Until Ctrl-C. A run that fails is reported, and the next save may fix it."""
    if not file.exists():
        planned()
    paths = [str(file)]
    while True:
        with suppress(ImputeflowError):
            paths = [str(file), *_files_of(planned())]
        # Taken before the run, so that a save during it is not missed.
        seen, is_early = _stamps(paths), False
        try:
            run()
        except ImputeflowError as error:
            say("\n".join([f"Error: {error}", *getattr(error, "__notes__", ())]), aside=True)
            is_early = isinstance(error, CutNotReadyError)
        try:
            say(f"Watching {file.name} and the files that it names. Ctrl-C stops.", aside=True)
            _wait_for_change(paths, seen, planned if is_early else None)
        except KeyboardInterrupt:
            return


def _files_of(plan: Plan) -> list[str]:
    tables = [each.path for each in plan.sources.values() if each.is_local]
    return [each for each in (*tables, *plan.files, plan.expectations) if isinstance(each, str)]


def _stamps(paths: list[str]) -> dict[Path, tuple[int, int]]:
    found = {}
    for path in map(Path, paths):
        with suppress(OSError):
            for each in matches(path) if glob.has_magic(str(path)) and not path.is_file() else [path]:
                found[each] = (stat := each.stat()).st_mtime_ns, stat.st_size
    return found


def _wait_for_change(paths: list[str], seen: object, planned: Callable[[], Plan] | None) -> None:
    """And until it has settled, since an editor saves in several steps. With `planned`, or until its cut is closed."""
    last = seen
    while (now := _stamps(paths)) == seen or now != last:
        last = now
        time.sleep(_SECONDS_BETWEEN_LOOKS)
        if planned:
            with suppress(ImputeflowError):
                with_newest_cut(planned())
                return
