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


def draws_outside_torch(program: object, run: Callable[[], object]) -> bool:
    """Whether ``run`` advances a generator in reach of ``program``, or makes an unseeded one.

    Comparing results would miss a draw that seldom changes them. It must happen twice running, so
    that a draw which is made once and then kept does not count.
    """
    reached = _reachable([program, np.random.random, random.random])
    generators = [x for x in reached if type(x) in _GENERATORS]

    def draws() -> bool:
        before = pickle.dumps(generators)
        with mock.patch("random._urandom", wraps=os.urandom) as entropy:
            run()
        return entropy.called or pickle.dumps(generators) != before

    return draws() and draws()


def _reachable(roots: list[Any]) -> list[Any]:
    """The objects that ``roots`` refer to at any depth, short of the libraries' own globals."""
    found = {id(x): x for x in roots}
    while roots:
        x = roots.pop()
        if type(x) is FunctionType:
            parts = [x.__closure__, x.__defaults__, x.__kwdefaults__, *_globals_used(x)]
        elif type(x) is ModuleType or (issubclass(type(x), type) and _is_library(x.__module__)):
            continue
        else:
            parts = gc.get_referents(x)
        new = {id(part): part for part in parts if gc.is_tracked(part) and id(part) not in found}
        found |= new
        roots += new.values()
    return list(found.values())


def _globals_used(function: FunctionType) -> Iterator[Any]:
    """What a user's function names, among its globals or in any of the user's modules."""
    if _is_library(function.__module__):
        return
    names, spaces = set(_names(function.__code__)), [function.__globals__, sys.modules]
    for space in spaces:
        for x in (space[name] for name in names if name in space):
            if type(x) is not ModuleType:
                yield x
            elif not (_is_library(x.__name__) or any(vars(x) is other for other in spaces)):
                spaces.append(vars(x))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
