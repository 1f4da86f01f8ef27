"""Lets an object that was saved whole find its class, after the class has moved.

A pickle names the private module that defined each class. For each such module that is gone, a
stand-in in ``sys.modules`` answers to the names below, and imports nothing until it is asked.
When you move or rename a class that a user can hold, add a row or correct its new home.
"""

import pkgutil
import sys
from types import ModuleType

# The released module: the present one, and the names that went there. Both are under this package.
MOVED = {
    "inference._coupled": ("inference.guides._coupled", ["Coupled"]),
    "inference._factors": ("inference.guides._factors", ["Dense", "Diagonal", "LowRank"]),
    "inference._guide": ("inference.guides._guide", ["Guide"]),
    "inference._module": ("inference", ["VariationalModule"]),
    "inference._plateau": ("inference", ["Plateau"]),
    "inference._structured": ("inference.guides._structured", ["Bartlett", "Kronecker"]),
    "models._deep": ("models", ["DeepStateSpace"]),
    "models._deep_dynamics": ("models._dynamics", ["LatentDynamics"]),
    "models._deep_networks": (
        "models._networks",
        ["Decoder", "Encoder", "Perceptron", "Summary"],
    ),
    "models._deep_observations": ("models._observations", ["Observations", "Standardizer"]),
    "api.deep._model": ("models", ["DeepStateSpace"]),
    "models.deep._dynamics": ("models._dynamics", ["LatentDynamics"]),
    "models.deep._modes": ("models._modes", ["Modes"]),
    "models.deep._networks": (
        "models._networks",
        ["Decoder", "Drive", "Encoder", "Perceptron", "Summary"],
    ),
    "models.deep._observations": ("models._observations", ["Observations", "Standardizer"]),
    "process._state_space": ("process", ["Moments", "StateSpace"]),
}


class _StandIn(ModuleType):
    """Knows only the listed names, so that a tool which probes every module imports nothing."""

    def __getattr__(self, name: str) -> object:
        home, names = MOVED[self.__name__.removeprefix(f"{__package__}.")]
        if name not in names:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return pkgutil.resolve_name(f"{__package__}.{home}:{name}")


def register_moved_modules() -> None:
    """Put a stand-in where each released module was."""
    for released in MOVED:
        name = f"{__package__}.{released}"
        sys.modules.setdefault(name, _StandIn(name))
