"""Whose code is running."""

import inspect
import os
from collections.abc import Iterator
from pathlib import Path

import pyro
import torch

_TORCH, _PYRO = (os.path.dirname(module.__file__ or "") + os.sep for module in (torch, pyro))
_HERE, _OURS = (f"{Path(__file__).parents[level]}{os.sep}" for level in (0, 1))
# The rest of torch only passes a call on.
_CALLERS = tuple(f"{_TORCH}{name}{os.sep}" for name in ("distributions", "autograd", "nn"))


def _frames() -> Iterator[tuple[str, int]]:
    frame = inspect.currentframe()
    while frame is not None:
        file = frame.f_code.co_filename
        if file.startswith(_CALLERS) or not file.startswith((_HERE, _TORCH)):
            yield file, frame.f_lineno
        frame = frame.f_back


def in_library() -> bool:
    """Whether the present operator was called by torch, Pyro or this package."""
    return next(_frames())[0].startswith((_TORCH, _PYRO, _OURS))


def place() -> str:
    """The user's line that led here, as the end of a sentence."""
    frames = list(_frames())
    own = (x for x in frames if not x[0].startswith((_TORCH, _PYRO, _OURS)))
    return "at {}:{}".format(*next(own, frames[0]))
