"""A NumPy generator, lent to a kernel.

numba can take the generator itself, but calls ctypes to do so, and crashes if Ctrl-C arrives within that. So each
thread has one generator that numba takes once, where no signal is handled, and the caller's state is lent to it.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import types
from numba.experimental import structref

from imputeflow.numerics.compiling import kernel


@structref.register
class _LentType(types.StructRef):
    pass


class Lent(structref.StructRefProxy):
    """In a kernel, its `rng` is the generator."""

    rng: Any


structref.define_proxy(Lent, _LentType, ["rng"])
_of_thread = threading.local()


@kernel()
def _held(rng: np.random.Generator) -> Any:
    return Lent(rng)


def _borrower(kind: type[np.random.BitGenerator]) -> tuple[np.random.BitGenerator, Lent]:
    borrowers = vars(_of_thread)
    if kind.__name__ not in borrowers:
        bits = kind(0)
        # Python handles signals in the main thread alone.
        with ThreadPoolExecutor(1) as elsewhere:
            borrowers[kind.__name__] = bits, elsewhere.submit(_held, np.random.Generator(bits)).result()
    return borrowers[kind.__name__]


@contextmanager
def lent(rng: np.random.Generator) -> Iterator[Lent]:
    """What a kernel draws from it advances `rng`."""
    bits, held = _borrower(type(rng.bit_generator))
    bits.state = rng.bit_generator.state
    yield held
    rng.bit_generator.state = bits.state
