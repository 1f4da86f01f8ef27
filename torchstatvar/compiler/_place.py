"""Whose code is running."""

import os
import sys
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyro
import torch

_TORCH, _PYRO = (f"{module.__path__[0]}{os.sep}" for module in (torch, pyro))
_HERE, _OURS = (f"{folder}{os.sep}" for folder in Path(__file__).parents[:2])
_LIBRARIES = _TORCH, _PYRO, _OURS
# The rest of torch only passes a call on.
_CALLERS = tuple(f"{_TORCH}{name}{os.sep}" for name in ("distributions", "autograd", "nn"))


def _callers(frames: Iterable[Any]) -> Iterator[str]:
    """Each file and line of ``frames``, but those that only pass a call on."""
    for frame, line in frames:
        file = frame.f_code.co_filename
        if frame.f_code.co_name in ("__torch_function__", "__torch_dispatch__"):
            continue
        if file.startswith(_CALLERS) or not file.startswith((_HERE, _TORCH)):
            yield f"{file}:{line}"


def in_library() -> bool:
    """Whether the present operator was called by torch, Pyro or this package."""
    return next(_callers(traceback.walk_stack(sys._getframe()))).startswith(_LIBRARIES)


def place_of(error: Exception | None = None) -> str:
    """The user's line that raised ``error``, or else that led here, as the end of a sentence."""
    raised = reversed(list(traceback.walk_tb(error.__traceback__ if error else None)))
    callers = _callers(raised if error else traceback.walk_stack(sys._getframe()))
    return f"at {min(callers, key=lambda x: x.startswith(_LIBRARIES))}"
