"""A NumPy generator for a kernel, passed as four addresses.

numba can take the generator itself, but runs Python code to do so, and crashes if Ctrl-C arrives within that.
"""

import ctypes
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_FUNCTIONS = ("next_uint64", "next_uint32", "next_double")
Addresses = tuple[np.uint64, ...]


def addresses_of(rng: np.random.Generator) -> Addresses:
    """They hold for as long as the caller keeps the generator."""
    interface: Any = rng.bit_generator.ctypes
    functions = (ctypes.cast(getattr(interface, name), ctypes.c_void_p).value for name in _FUNCTIONS)
    return tuple(np.array([interface.state_address, *functions], np.uint64))


def _typed(typing: Any, addresses: Any) -> Any:
    whole, bits = (
        types.NumPyRandomGeneratorType("generator"),
        types.NumPyRandomBitGeneratorType("bit_generator"),
    )

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        state, *functions = cgutils.unpack_tuple(builder, arguments[0])
        source, generator = (cgutils.create_struct_proxy(each)(context, builder) for each in (bits, whole))
        source.state_address = source.state = state
        for name, function in zip(_FUNCTIONS, functions, strict=True):
            setattr(source, f"fnptr_{name}", function)
        generator.bit_generator = source._getvalue()
        return generator._getvalue()

    return whole(addresses), build


generator_at: Any = intrinsic(_typed)
