"""Calling kernels from other machine code, by numba's own calling convention."""

import struct
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba.core.registry import cpu_target

from ._cache import processor, read_code, write_code
from ._jit import announced

__all__ = ["flatten_call", "processor", "read_code", "write_code"]


def flatten_call(
    entry: Any, args: tuple[Any, ...], result: int
) -> tuple[int, list[str], list[int]]:
    """The address of ``entry`` for ``args``, and its parameters' LLVM types and values as words.

    What it returns is written to the address ``result``. The caller keeps the arrays alive.
    """
    signature = tuple(map(numba.typeof, args))
    with announced():
        entry.compiled.compile(signature)
    found = entry.compiled.overloads[signature]
    # The second parameter is for an exception, which no kernel raises.
    types, words = zip(("ptr", result), ("ptr", result), *_flatten(args), strict=True)
    expected = cpu_target.target_context.get_arg_packer(signature).argument_types
    if ["ptr" if x.is_pointer else str(x) for x in expected] != list(types[2:]):
        raise NotImplementedError(f"numba {numba.__version__} passes arguments in an unknown way")
    address = found.library.get_pointer_to_function(found.fndesc.llvm_func_name)
    return address, list(types), list(words)


def _flatten(x: Any) -> Iterator[tuple[str, int]]:
    if isinstance(x, tuple):
        for part in x:
            yield from _flatten(part)
    elif isinstance(x, np.ndarray):
        yield from [("ptr", 0), ("ptr", 0), ("i64", x.size), ("i64", x.itemsize)]  # no owners
        yield "ptr", x.ctypes.data
        yield from _flatten(x.shape + x.strides)
    elif isinstance(x, float):
        yield "double", struct.unpack("q", struct.pack("d", x))[0]
    else:
        yield "i8" if isinstance(x, bool) else "i64", int(x)
