"""Compiled CPU twins of the hot paths, with their adjoints. Nothing here is public.

Kernels take C-contiguous float64 arrays, allocate nothing and never raise: a breakdown shows as
NaN. The adjoint of ``x`` is called ``x_bar``. A batch is one leading axis, of which an input may
have fewer rows than the result (see ``pick``).
"""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """Import a module of kernels, and with it numba, when it is first used."""
    try:
        return importlib.import_module(f"{__name__}.{name}")
    except ModuleNotFoundError as error:
        if error.name != f"{__name__}.{name}":
            raise
        raise AttributeError(name) from None
