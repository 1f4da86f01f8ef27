"""Whose code is running."""

import inspect
import os
import traceback
from collections.abc import Iterator
from pathlib import Path

import pyro
import torch

_TORCH, _PYRO = (f"{module.__path__[0]}{os.sep}" for module in (torch, pyro))
_HERE, _OURS = (f"{folder}{os.sep}" for folder in Path(__file__).parents[:2])
_LIBRARIES = _TORCH, _PYRO, _OURS
# The rest of torch only passes a call on.
_CALLERS = tuple(f"{_TORCH}{name}{os.sep}" for name in ("distributions", "autograd", "nn"))


def _callers() -> Iterator[str]:
    """Each file and line on the stack, from the innermost, but those that only pass a call on."""
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        file = frame.f_code.co_filename
        if frame.f_code.co_name == "__torch_function__":
            continue
        if file.startswith(_CALLERS) or not file.startswith((_HERE, _TORCH)):
            yield f"{file}:{line}"


def in_library() -> bool:
    """Whether the present operator was called by torch, Pyro or this package."""
    return next(_callers()).startswith(_LIBRARIES)


def place() -> str:
    """The user's line that led here, as the end of a sentence."""
    return f"at {min(_callers(), key=lambda x: x.startswith(_LIBRARIES))}"
