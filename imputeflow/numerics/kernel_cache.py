"""Where compiled kernels are kept, and how an account finds those of an installation that it cannot write to.

numba reads only a folder that it can write to: the installation's, or else the account's own cache.
"""

import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from imputeflow.system import own_temporary_folder, replace

_config: Any = numba.config  # Its settings are made at run time, so its types have none of them.


def cached(compile_with: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """`compile_with` takes `cache`, and gives numba's decorator."""
    dispatcher = _with_a_folder(compile_with, function)
    if dispatcher is None:
        return compile_with(cache=False)(function)
    with suppress(OSError):  # It is then compiled again.
        _copy_from_the_installation(function, Path(dispatcher.stats.cache_path))
    return dispatcher


def _with_a_folder(compile_with: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """A container's account often has no home, so the last resort is among the temporary files."""
    with suppress(RuntimeError):
        return compile_with(cache=True)(function)
    chosen = _config.CACHE_DIR
    try:
        _config.CACHE_DIR = str(own_temporary_folder("imputeflow-kernels"))
        return compile_with(cache=True)(function)
    except (OSError, RuntimeError):
        return None
    finally:
        _config.CACHE_DIR = chosen


def _copy_from_the_installation(function: Callable[..., Any], folder: Path) -> None:
    """numba itself checks that they fit the source and the processor. An index goes after the code that it lists."""
    source = Path(function.__code__.co_filename)
    for index in (source.parent / "__pycache__").glob(f"{source.stem}.*{function.__name__}-*.nbi"):
        own = folder / index.name
        if own.exists() and own.stat().st_mtime >= index.stat().st_mtime:
            continue
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            for file in (*index.parent.glob(f"{index.stem}.*.nbc"), index):
                replace(Path(shutil.copyfile(file, Path(scratch, file.name))), folder / file.name)
