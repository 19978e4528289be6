"""Imports, without the garbage collections that they would set off."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_SELDOM = 500_000
_MANY_MODULES = 50

# Python searches all objects three times as it exits. This spares the first, and the others find the same garbage.
atexit.register(gc.disable)


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Importing pandas, SciPy or numba makes objects that never die. Searching those is a seventh of a small script.

    The caller's settings come back afterwards, and none of its objects is left frozen.
    """
    thresholds, modules = gc.get_threshold(), len(sys.modules)
    if not 0 < thresholds[0] < _SELDOM:
        yield
        return
    gc.set_threshold(_SELDOM)
    try:
        yield
    finally:
        if len(sys.modules) > modules + _MANY_MODULES and not gc.get_freeze_count():
            # This moves them to the oldest generation, which they would reach after being searched twice.
            gc.freeze()
            gc.unfreeze()
        gc.set_threshold(*thresholds)
