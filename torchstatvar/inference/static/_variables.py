"""The Python variables that a step may read: globals, closures, attributes and containers."""

import dis
import functools
import random
import sys
from collections.abc import Iterator, Mapping
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer import ELBO
from pyro.infer.autoguide import AutoGuide
from pyro.optim import PyroOptim
from pyro.poutine.messenger import Messenger
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

_LIBRARIES = sys.stdlib_module_names | {"numpy", "pandas", "pyro", "scipy", "torch", "torchstatvar"}
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_LONGEST = 1000  # of the containers whose entries are watched
_CONTENTS = ("training", "_parameters", "_buffers", "_modules")
_OF_OPTIMIZERS = ("optim_objs", "optimizer", "param_groups", "state")
_PLUMBING = vars(nn.Module()).keys() - _CONTENTS | {"_pyro_context"}
PLAIN = (int, float, str, type(None), np.number, torch.dtype, torch.device, torch.Size)
"""The types whose values are compared. Any other object must stay the very same one."""


class Variable(NamedTuple):
    """``space[key]``, with the value that it had, and its name for a message."""

    space: Any
    key: Any
    value: Any
    name: str

    @property
    def place(self) -> tuple[int, Any]:
        """What it is known by, whatever its value."""
        return id(getattr(self.space, "owner", self.space)), self.key

    def is_changed(self) -> bool:
        """Whether it has another value by now, or none."""
        try:
            now = self.space[self.key]
        except (LookupError, AttributeError, ValueError):
            return True
        if isinstance(now, PLAIN) and isinstance(self.value, PLAIN):
            return now is not self.value and bool(now != self.value)
        return now is not self.value


class _Attributes:
    """The attributes of a class or of a closure's cell, as a space."""

    def __init__(self, owner: Any) -> None:
        self.owner = owner

    def __getitem__(self, key: str) -> Any:
        return getattr(self.owner, key)

    def __setitem__(self, key: str, value: Any) -> None:
        setattr(self.owner, key, value)


class Variables:
    """All that can be reached from ``roots``, short of the inner state of libraries.

    Attributes:
        found: the variables.
        containers: the dicts and lists among the spaces, each with its length and its name.
        objects: everything that was met, by identity.
    """

    def __init__(self, roots: Mapping[str, Any]) -> None:
        found: dict[Any, Variable] = {}
        self.containers: list[tuple[Any, int, str]] = []
        self.objects: dict[int, Any] = {}
        self._queue = list(roots.items())
        for name, x in self._queue:
            if isinstance(x, PLAIN) or id(x) in self.objects:
                continue
            self.objects[id(x)] = x
            for space, key, label in self._inside(x, name):
                variable = Variable(space, key, space[key], label)
                found.setdefault(variable.place, variable)
                self._queue.append((label, variable.value))
        self.found = list(found.values())

    def generators(self) -> list[Any]:
        """NumPy's and Python's sources of random numbers: the global ones, and any in reach."""
        own = [x for x in self.objects.values() if type(x) in _GENERATORS]
        own = [getattr(x, "bit_generator", x) for x in own]
        return [np.random.random.__self__, random.random.__self__, *own]  # type: ignore[attr-defined]

    def _inside(self, x: Any, name: str) -> Iterator[tuple[Any, Any, str]]:
        """The space, key and name of each variable of ``x``. What cannot change joins the queue."""
        if isinstance(x, dict | list):
            self.containers.append((x, len(x), name))
            keys = () if len(x) > _LONGEST else list(x) if isinstance(x, dict) else range(len(x))
            for key in keys:
                yield x, key, f"{name}[{key!r}]" if isinstance(key, PLAIN) else name
        elif isinstance(x, tuple):
            self._queue += ((name, part) for part in x[:_LONGEST])
        elif isinstance(x, MethodType):
            self._queue += (name, x.__self__), (name, x.__func__)
        elif isinstance(x, functools.partial):
            self._queue += (name, x.func), (name, x.args), (name, x.keywords)
        elif isinstance(x, FunctionType):
            yield from self._of_function(x, name)
        elif isinstance(x, type):
            for owner in (x for x in x.__mro__ if not _is_library(x.__module__)):
                for key, value in vars(owner).items():
                    if isinstance(value, FunctionType | property | staticmethod | classmethod):
                        inner = getattr(value, "fget", getattr(value, "__func__", value))
                        self._queue.append((key, inner))
                    elif not key.startswith(("__", "_abc_")):
                        yield _Attributes(owner), key, f"{owner.__name__}.{key}"
        elif hasattr(x, "__dict__") and not isinstance(x, ModuleType | torch.Tensor):
            self._queue.append((name, type(x)))
            yield from ((vars(x), key, f"{name}.{key}") for key in _attributes(x))

    def _of_function(self, function: FunctionType, name: str) -> Iterator[tuple[Any, Any, str]]:
        self._queue += (name, function.__defaults__), (name, function.__kwdefaults__)
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        yield from ((_Attributes(x), "cell_contents", key) for key, x in cells if x != CellType())
        if _is_library(function.__globals__.get("__name__")):
            return
        loaded, named = _names(function.__code__)
        spaces = [(function.__globals__, loaded)]
        for space, keys in spaces:
            for key in (key for key in keys if key in space):
                if not isinstance(x := space[key], ModuleType):
                    yield space, key, key
                elif not _is_library(x.__name__) and all(vars(x) is not y for y, _ in spaces):
                    spaces.append((vars(x), named))


def _attributes(x: Any) -> list[str]:
    """The names of those attributes of ``x`` that a user may set."""
    keys = [key for key in vars(x) if key not in _PLUMBING]
    if isinstance(x, AutoGuide) and "plates" in keys:  # which each call makes anew
        keys.remove("plates")
    if isinstance(x, PyroOptim | Optimizer | LRScheduler):
        return [key for key in keys if key in _OF_OPTIMIZERS]
    if isinstance(x, SimpleNamespace) or type(x).__module__ == "argparse":
        return keys
    if not _is_library(type(x).__module__):
        return keys
    is_ours = type(x).__module__.startswith("torchstatvar.")
    if is_ours or isinstance(x, nn.Module | Messenger | ELBO) or "fn" in keys:  # as a handler has
        return [key for key in keys if key in (*_CONTENTS, "_model") or not key.startswith("_")]
    return []


@functools.lru_cache(1024)
def _names(code: CodeType) -> tuple[list[str], list[str]]:
    """The globals that ``code`` reads or sets, and all the names that it uses."""
    steps = dis.get_instructions(code)
    loaded = [x.argval for x in steps if x.opname in ("LOAD_GLOBAL", "STORE_GLOBAL")]
    named = list(code.co_names)
    for inner in (_names(x) for x in code.co_consts if isinstance(x, CodeType)):
        loaded, named = loaded + inner[0], named + inner[1]
    return loaded, named


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
