"""The engines behind ``fit``, and the Lightning classes for training a Pyro model yourself.

Lightning is slow to import, so it loads only when one of its classes is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._data_module import SeriesDataModule
    from ._module import VariationalModule
    from ._plateau import Plateau
    from ._var_module import VARModule

__all__ = ["Plateau", "SeriesDataModule", "VARModule", "VariationalModule"]

_HOMES = {
    "Plateau": "_plateau",
    "SeriesDataModule": "_data_module",
    "VARModule": "_var_module",
    "VariationalModule": "_module",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
