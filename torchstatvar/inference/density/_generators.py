"""Finds a model's draws from NumPy's and Python's generators, which no graph can see."""

import gc
import os
import pickle
import random
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any
from unittest import mock

import numpy as np

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_LIBRARIES = sys.stdlib_module_names | {"numpy", "pandas", "pyro", "scipy", "torch", "torchstatvar"}


def draws_outside_torch(model: object, run: Callable[[], object]) -> bool:
    """Whether ``run`` advances a generator in reach of ``model``, or makes an unseeded one.

    Comparing results would miss a draw that seldom changes them. It must happen twice running, so
    that a draw which is made once and then kept does not count.
    """
    reached = _reachable([model, np.random.random, random.random])
    generators = [x for x in reached if type(x) in _GENERATORS]

    def draws() -> bool:
        before = pickle.dumps(generators)
        with mock.patch("random._urandom", wraps=os.urandom) as entropy:
            run()
        return entropy.called or pickle.dumps(generators) != before

    return draws() and draws()


def _reachable(roots: list[Any]) -> list[Any]:
    """The objects that ``roots`` refer to at any depth, short of the libraries' own globals."""
    found: dict[int, Any] = {}
    while roots:
        x = roots.pop()
        if id(x) in found or not gc.is_tracked(x):
            continue
        found[id(x)] = x
        if type(x) is FunctionType:
            roots += x.__closure__, x.__defaults__, x.__kwdefaults__
            roots += () if _is_library(x.__module__) else _globals_used(x)
        elif not (
            type(x) is ModuleType or (issubclass(type(x), type) and _is_library(x.__module__))
        ):
            roots += gc.get_referents(x)
    return list(found.values())


def _globals_used(function: FunctionType) -> Iterator[Any]:
    """What a user's function names, among its globals or in any of the user's modules."""
    codes, spaces = [function.__code__], [function.__globals__, sys.modules]
    for code in codes:
        codes += (x for x in code.co_consts if isinstance(x, CodeType))
    names = {name for code in codes for name in code.co_names}
    for space in spaces:
        for x in (space[name] for name in names if name in space):
            if type(x) is not ModuleType:
                yield x
            elif not (_is_library(x.__name__) or id(vars(x)) in map(id, spaces)):
                spaces.append(vars(x))


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
