"""How kernels are compiled and cached, and what the user is told meanwhile."""

import functools
import pickle
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numba
from numba.core import caching, compiler, event, serialize

from ._cache import cache_folder, read_code, write_code

_njit: Any = numba.njit  # numba's annotations do not list all of its options
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",  # divide by zero quietly
    "fastmath": {"contract", "reassoc", "nsz"},  # NaN survives, but math.isfinite is folded away
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,  # without allocation, views need no reference counts
}


class _KernelCache(caching.NullCache):
    """Stands in for numba's own cache, which loads a damaged file without checking it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (code := read_code(f"{self.name}{sig}")) is None:
            return None
        target_context.refresh()
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:  # these are addresses in this process
            write_code(f"{self.name}{sig}", serialize.dumps(cres._reduce()))


class _Announcement(event.Listener):
    """Speaks once a process, and only on a true compilation: loading the cache is no event."""

    made = False

    def on_start(self, event: event.Event) -> None:
        if not self.made:
            self.made = True
            kept = "the result is cached" if cache_folder() else "no folder can hold a cache"
            print(
                f"torchstatvar: compiling CPU kernels, which takes up to 45 s; {kept}.",
                file=sys.stderr,
            )

    def on_end(self, event: event.Event) -> None:
        pass


_ANNOUNCEMENT = _Announcement()


def announced() -> AbstractContextManager[Any]:
    """Within this, the user is told of any compilation."""
    return event.install_listener("numba:compile", _ANNOUNCEMENT)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only other kernels call."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def merged(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same, with its machine code copied into each caller, for a function of little work."""
    return _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into its callers, which lets it return a view."""
    return _njit(inline="always", **_OPTIONS)(function)


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile and cache a function that Python calls."""
    compiled = _njit(**_OPTIONS)(function)
    compiled._cache = _KernelCache(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if compiled.overloads:
            return compiled(*args)
        with announced():
            return compiled(*args)

    vars(call)["compiled"] = compiled
    return call
