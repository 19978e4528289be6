"""How kernels are compiled and kept."""

import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

_njit: Any = numba.njit  # Its types know none of the wrappers' options.
_ONLY_FOR_KERNELS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
# Sums may be regrouped into vector lanes. The grouping is fixed at compilation, so results repeat.
REGROUPED = {"reassoc", "contract"}

# For what only other kernels call. It is kept on disk as a part of them.
inner = _njit(**_ONLY_FOR_KERNELS)
inner_sum = _njit(fastmath=REGROUPED, **_ONLY_FOR_KERNELS)
# Each level of calls optimises all that lies below it again, so a function high up is best written into its caller.
inlined = _njit(inline="always", **_ONLY_FOR_KERNELS)


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compiled at its first call on a machine, or in each process where there is nowhere to keep it."""

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return _njit(cache=True, nogil=True, no_cfunc_wrapper=True, **options)(function)
        except RuntimeError:
            return _njit(nogil=True, no_cfunc_wrapper=True, **options)(function)

    return compiled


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
