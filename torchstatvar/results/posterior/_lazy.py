"""Draws that are too many to hold, as arrays that xarray reads on demand."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from ... import _limits
from ...formats.fits import draw_maker

_SMALL = 4096  # a variable with no more entries than this is kept once it has been made
_LOCK = threading.RLock()

Draw = dict[str, np.ndarray]


class _ByDraw(BackendArray):
    """``(chain, draw, ...)`` numbers, of which ``read(chain, draw)`` gives one draw."""

    def __init__(self, read: Callable[[int, int], np.ndarray], shape: tuple[int, ...]) -> None:
        self.read, self.shape, self.dtype = read, shape, np.dtype(np.float64)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._take)

    def _take(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(size)[k] for size, k in zip(self.shape, key, strict=True)]
        chains, draws, *axes = (np.atleast_1d(pick) for pick in picks)
        whole = all(isinstance(k, slice) and k.step in (None, 1) for k in key[2:])
        within = key[2:] if whole else np.ix_(*axes)
        out = np.empty([len(chains), len(draws), *map(len, axes)])
        for i, j in np.ndindex(out.shape[:2]):
            out[i, j] = self.read(int(chains[i]), int(draws[j]))[within]
        return out.reshape([len(pick) for pick in picks if pick.ndim])

    def __deepcopy__(self, memo: dict[int, Any]) -> "_ByDraw":
        return self  # it cannot be written to


def lazy_array(read: Callable[[int, int], np.ndarray], shape: tuple[int, ...]) -> Any:
    """Data for an ``xarray.Variable``, which calls ``read(chain, draw)`` as it needs."""
    return indexing.LazilyIndexedArray(_ByDraw(read, shape))


class _Remembered:
    """Makes each draw once for all the variables of a chunk, in whatever order they are read.

    The small variables of every draw go in tables that are allocated once. As arrays of their own
    they would pin the gaps that large ones leave in the heap, which would grow a megabyte a draw.
    """

    def __init__(self, make: Callable[[int], Draw], first: Draw, count: int) -> None:
        self.make, self.made, self.latest = make, np.zeros(count, bool), {0: first}
        self.small = {k: np.empty((count, *x.shape)) for k, x in first.items() if x.size <= _SMALL}

    def __setstate__(self, state: dict[str, Any]) -> None:
        make = draw_maker(state["make"])
        _Remembered.__init__(self, make, make(0), len(state["made"]))

    def read(self, name: str, chain: int, index: int) -> np.ndarray:
        with _LOCK:  # a draw is made from the process's random state
            if name in self.small and self.made[index]:
                return self.small[name][index]
            draw = self.latest[index] = self.latest.get(index) or self.make(index)
            if len(self.latest) * _bytes(draw) > _limits.MAX_HELD_BYTES and len(self.latest) > 1:
                del self.latest[next(iter(self.latest))]
            for key, table in self.small.items():
                table[index] = draw[key]
            self.made[index] = True
            return draw[name]


def _bytes(draw: Draw) -> int:
    return 8 * sum(x.size for x in draw.values())


def one_chain(make: Callable[[int], Draw], count: int) -> dict[str, Any]:
    """``make(0) ... make(count - 1)`` as ``(1, count, ...)`` arrays, lazy if they are large."""
    first = make(0)
    if count * _bytes(first) > _limits.MAX_HELD_BYTES:
        source = _Remembered(make, first, count)
        return {
            name: lazy_array(functools.partial(source.read, name), (1, count, *x.shape))
            for name, x in first.items()
        }
    values = {name: np.empty((1, count, *x.shape)) for name, x in first.items()}
    for index in range(count):
        for name, x in (make(index) if index else first).items():
            values[name][0, index] = x
    return values
