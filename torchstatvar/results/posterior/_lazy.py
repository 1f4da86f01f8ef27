"""Draws that are too many to hold, as arrays that xarray reads on demand."""

import functools
import math
import threading
from collections import OrderedDict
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

    Its tables are allocated once. Small arrays kept from every draw would pin the gaps that the
    large ones leave in the heap, and the process would grow by a megabyte a draw.
    """

    def __init__(self, make: Callable[[int], Draw], first: Draw, count: int) -> None:
        self.make = make
        self.slots = max(_limits.MAX_HELD_BYTES // _bytes(first), 1)
        self.tables = {
            name: np.empty((count if x.size <= _SMALL else self.slots, *x.shape))
            for name, x in first.items()
        }
        self.made = np.zeros(count, bool)
        self.slot_of: OrderedDict[int, int] = OrderedDict()
        self._keep(0, first)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, make=draw_maker(state["make"]))

    def _keep(self, index: int, draw: Draw) -> None:
        full = len(self.slot_of) == self.slots
        slot = self.slot_of.popitem(last=False)[1] if full else len(self.slot_of)
        for name, x in draw.items():
            self.tables[name][index if x.size <= _SMALL else slot] = x
        self.slot_of[index], self.made[index] = slot, True

    def read(self, name: str, chain: int, index: int) -> np.ndarray:
        table = self.tables[name]
        small = table[0].size <= _SMALL
        # One at a time: tables are reused, and a draw is made from the process's random state.
        with _LOCK:
            if not (self.made[index] if small else index in self.slot_of):
                self._keep(index, self.make(index))
            return np.array(table[index if small else self.slot_of[index]])


def _bytes(draw: Draw) -> int:
    return 8 * sum(math.prod(x.shape) for x in draw.values())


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
