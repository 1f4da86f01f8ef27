"""Vector autoregressions that are stationary by construction, for PyTorch and Pyro.

Importing the package loads torch and no more; everything else loads on first use.
"""

import importlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._errors import ConvergenceWarning, DomainError
from ._settings import use_compiled
from ._version import __version__
from .formats.pickles import register_moved_modules as _register_moved_modules

if TYPE_CHECKING:
    from . import data, distributions, inference, maps, models, nn, priors, process, results
    from .api import backtest, fit, load, predictive, sample
    from .data import read_table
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
    from .results import Fit, Forecast, Panel, Signs

_LAZY_NAMES = {
    **dict.fromkeys(("backtest", "fit", "load", "predictive", "sample"), "api"),
    **dict.fromkeys(("Dynamics", "from_var", "to_var", "Transitions", "to_transitions"), "maps"),
    **dict.fromkeys(("VARMADynamics", "from_varma", "to_varma"), "maps"),
    **dict.fromkeys(("Fit", "Forecast", "Panel", "Signs"), "results"),
    "read_table": "data",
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

# The layers register the operators that an exported graph holds. The command opens no such graph,
# and its help should not wait for torch.
if __name__ not in (Path(*sys.argv[:1]).stem, *sys.orig_argv[2:3]):
    importlib.import_module(".nn", __name__)


def __getattr__(name: str) -> Any:
    if name in _LAZY_NAMES:
        found = getattr(importlib.import_module(f".{_LAZY_NAMES[name]}", __name__), name)
        return globals().setdefault(name, found)
    if name in __all__:  # a package
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
