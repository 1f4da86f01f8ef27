"""Vector autoregressions that are stationary by construction, for PyTorch and Pyro.

Importing the package loads torch and no more; everything else loads on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import maps, nn, process
from ._errors import ConvergenceWarning, DomainError
from ._settings import use_compiled
from ._version import __version__
from .formats.pickles import register_moved_modules as _register_moved_modules
from .maps import (
    Dynamics,
    Transitions,
    VARMADynamics,
    from_var,
    from_varma,
    to_transitions,
    to_var,
    to_varma,
)

if TYPE_CHECKING:
    from . import data, distributions, inference, models, priors, results
    from .api import backtest, fit, load, predictive, sample
    from .data import read_table
    from .results import Fit, Forecast, Panel, Signs

_LAZY_PACKAGES = ("data", "distributions", "inference", "models", "priors", "results")
_LAZY_NAMES = {
    "backtest": "api",
    "fit": "api",
    "load": "api",
    "predictive": "api",
    "sample": "api",
    "read_table": "data",
    "Fit": "results",
    "Forecast": "results",
    "Panel": "results",
    "Signs": "results",
}

__all__ = [
    "ConvergenceWarning",
    "DomainError",
    "Dynamics",
    "Fit",
    "Forecast",
    "Panel",
    "Signs",
    "Transitions",
    "VARMADynamics",
    "__version__",
    "backtest",
    "data",
    "distributions",
    "fit",
    "from_var",
    "from_varma",
    "inference",
    "load",
    "maps",
    "models",
    "nn",
    "predictive",
    "priors",
    "process",
    "read_table",
    "results",
    "sample",
    "to_transitions",
    "to_var",
    "to_varma",
    "use_compiled",
]

_register_moved_modules()


def __getattr__(name: str) -> Any:
    if name in _LAZY_PACKAGES:
        return importlib.import_module(f".{name}", __name__)
    if name in _LAZY_NAMES:
        return getattr(importlib.import_module(f".{_LAZY_NAMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
