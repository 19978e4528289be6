"""How kernels are compiled and kept."""

import zlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import event

from imputeflow import progress
from imputeflow.numerics.kernel_cache import cached

_njit: Any = numba.njit  # Its types know none of the wrappers' options.
_ONLY_FOR_KERNELS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
_COMPILING = "Compiling the imputation, once after each installation"
_FEWEST_SHOWN = 10
# Sums may be regrouped into vector lanes. The grouping is fixed at compilation, so results repeat.
REGROUPED = {"reassoc", "contract"}

# For what only other kernels call. It is kept on disk as a part of them.
inner = _njit(**_ONLY_FOR_KERNELS)
inner_sum = _njit(fastmath=REGROUPED, **_ONLY_FOR_KERNELS)
# Each level of calls optimises all that lies below it again, so a function high up is best written into its caller.
inlined = _njit(inline="always", **_ONLY_FOR_KERNELS)


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compiled at its first call in an installation, and then kept."""
    return partial(cached, partial(_njit, nogil=True, no_cfunc_wrapper=True, **options))


class _Progress(event.Listener):
    """Counts our functions as numba compiles them. One begins others, so only the outermost opens a display."""

    def __init__(self) -> None:
        self._display, self._depth, self._done = ExitStack(), 0, 0

    def on_start(self, started: Any) -> None:
        if _is_ours(started):
            if not self._depth:
                self._report, self._done = self._display.enter_context(progress.interruption()), 0
                self._total = len(_still_to_compile(started.data["dispatcher"]))
            self._depth += 1

    def on_end(self, ended: Any) -> None:
        if _is_ours(ended):
            self._depth, self._done = self._depth - 1, self._done + 1
            if self._total >= _FEWEST_SHOWN:
                self._report(_COMPILING, min(self._done, self._total), self._total)
            if not self._depth:
                self._display.close()


def _is_ours(compilation: Any) -> bool:
    return str(compilation.data["dispatcher"].py_func.__module__).startswith("imputeflow.")


def _still_to_compile(first: Any) -> list[Any]:
    """That function, and all that it calls. An inlined one is never compiled by itself."""
    found = [first]
    for each in found:
        named = map(each.py_func.__globals__.get, each.py_func.__code__.co_names)
        found += [callee for callee in named if hasattr(callee, "py_func") and callee not in found]
    return [each for each in found if not each.signatures and each.targetoptions.get("inline") != "always"]


event.register("numba:compile", _Progress())


def sources_hash(module: Mapping[str, Any]) -> int:
    """Of a module's file and numbers, and of those of the kernels that it calls. `module` is its globals.

    numba keeps a kernel until its own file changes. One that holds other files must hold this too, in a closure.
    """
    modules, parts = [module], []
    for each in modules:
        parts += [Path(each["__file__"]).read_bytes(), [v for v in each.values() if type(v) in (int, float)]]
        for value in each.values():
            is_ours = isinstance(value, ModuleType) and value.__name__.startswith("imputeflow.")
            held = vars(value) if is_ours else getattr(getattr(value, "py_func", None), "__globals__", None)
            if held and not any(held is known for known in modules):
                modules.append(held)
    return zlib.crc32(repr(parts).encode())
