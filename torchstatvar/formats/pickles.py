"""Lets an object that a release pickled find its class, after the class has moved.

A pickle names the private module that defined each class. For each such module that is gone, a
stand-in in ``sys.modules`` answers to the names below, and imports nothing until it is asked.

When you move or rename a class that a pickle can hold, add a row or correct its new home. A
stand-in would hide a real module, so a module that loses such a class must take another name.
"""

import pkgutil
import sys
from types import ModuleType
from typing import Any, Self

_PACKAGE = __name__.partition(".")[0]
_MODEL, _UNUSED = "formats.fits:PickledModel", "formats.pickles:Unused"

# Where a release had a class, and where it is now. Both are under this package.
MOVED = {
    # The first release
    "inference._coupled:Coupled": "inference.guides._structured:Coupled",
    "inference._factors:Dense": "inference.guides._factors:Dense",
    "inference._factors:Diagonal": "inference.guides._factors:Diagonal",
    "inference._factors:LowRank": "inference.guides._factors:LowRank",
    "inference._guide:Guide": "inference.guides._guide:Guide",
    "inference._guide_draws:GuideDraws": "inference.guides._draws:GuideDraws",
    "inference._module:VariationalModule": "inference:VariationalModule",
    "inference._plateau:Plateau": "inference:Plateau",
    "inference._structured:Bartlett": "inference.guides._structured:Bartlett",
    "inference._structured:Kronecker": "inference.guides._structured:Kronecker",
    "models._deep:DeepStateSpace": "models:DeepStateSpace",
    "models._deep_dynamics:LatentDynamics": "models._dynamics:LatentDynamics",
    "models._deep_networks:Decoder": "models._networks:Decoder",
    "models._deep_networks:Encoder": "models._networks:Encoder",
    "models._deep_networks:Perceptron": "models._networks:Perceptron",
    "models._deep_networks:Summary": "models._networks:Summary",
    "models._deep_observations:Observations": "models._observations:Observations",
    "models._deep_observations:Standardizer": "models._observations:Standardizer",
    "models._observed:ObservedModel": _MODEL,
    "process._state_space:Moments": "process:Moments",
    "process._state_space:StateSpace": "process:StateSpace",
    "results._lazy:_ByDraw": "results.posterior._lazy:_ByDraw",
    "results._lazy:_Remembered": "results.posterior._lazy:_Remembered",
    "results._scaling:Scaling": "data:Scaling",
    # The second release
    "api.modules._var_module:VARModule": "inference:VARModule",
    "api.deep._model:DeepStateSpace": "models:DeepStateSpace",
    "inference.guides._coupled:Coupled": "inference.guides._structured:Coupled",
    "inference.guides._members:Members": "inference.guides._factors:Members",
    "api.deep._state:DeepState": "models._state:DeepState",
    "models._law:Rows": "formats.deep:Fields",
    "models.deep._belief:Belief": "formats.deep:Fields",
    "models.deep._hidden:Hidden": "formats.deep:Fields",
    "models.deep._law:DeepLaw": _UNUSED,
    "models.deep._dynamics:LatentDynamics": "models._dynamics:LatentDynamics",
    "models.deep._modes:Modes": "models._modes:Modes",
    "models.deep._networks:Decoder": "models._networks:Decoder",
    "models.deep._networks:Drive": "models._networks:Drive",
    "models.deep._networks:Encoder": "models._networks:Encoder",
    "models.deep._networks:Perceptron": "models._networks:Perceptron",
    "models.deep._networks:Summary": "models._networks:Summary",
    "models.deep._observations:Observations": "models._observations:Observations",
    "models.deep._observations:Standardizer": "models._observations:Standardizer",
    "models.var._windowed:WindowedModel": "inference.svi._windowed:WindowedModel",
    "process.definitions._state_space:Moments": "process:Moments",
    "process.definitions._state_space:StateSpace": "process:StateSpace",
    "process.definitions._density:Layout": _UNUSED,
    "process.definitions._drift:Design": _UNUSED,
    # Its models, which a fit holds if its draws are made on demand, and what those held in turn
    "models._series:Spec": "formats.fits:PickledSpec",
    "models._student_t:StudentVAR": _MODEL,
    "models._volatility:VolatilityVAR": _MODEL,
    "models.latent._collapsed:Collapsed": _UNUSED,
    "models.latent._components:Components": _UNUSED,
    "models.latent._factors:FactorModel": _MODEL,
    "models.latent._measured:MeasuredVAR": _MODEL,
    "models.panel._coordinates:Coordinates": _UNUSED,
    "models.panel._model:PanelVAR": _MODEL,
    "models.panel._rows:MemberRows": _UNUSED,
    "models.panel._rows:_Complete": _UNUSED,
    "models.panel._rows:_Gapped": _UNUSED,
    "models.panel._vector:Centre": _UNUSED,
    "models.panel._vector:Evidence": _UNUSED,
    "models.panel._vector:Parts": _UNUSED,
    "models.periodic._design:Layout": _UNUSED,
    "models.periodic._design:Mode": _UNUSED,
    "models.periodic._models:PeriodicModes": _MODEL,
    "models.periodic._models:PeriodicVAR": _MODEL,
    "models.var._gaussian:GaussianVAR": _MODEL,
    "models.var._gaussian:GaussianVARMA": _MODEL,
    "models.var._small_sds:MeasurementErrors": _UNUSED,
}
# Packages that are gone. A new process imports each on its way to a module above.
PACKAGES = [
    "api.deep",
    "api.modules",
    "models.deep",
    "models.latent",
    "models.panel",
    "models.periodic",
    "models.var",
    "process.definitions",
]


class Unused:
    """Takes the place of an object that a pickle holds, and that nothing reads any longer."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls)


class _StandIn(ModuleType):
    """Knows only the listed names, so that a tool which probes every module imports nothing."""

    def __getattr__(self, name: str) -> object:
        if home := MOVED.get(f"{self.__name__.partition('.')[2]}:{name}"):
            return pkgutil.resolve_name(f"{_PACKAGE}.{home}")
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def register_moved_modules() -> None:
    """Put a stand-in where each released module was."""
    for row in [*PACKAGES, *MOVED]:
        name = f"{_PACKAGE}.{row.partition(':')[0]}"
        sys.modules.setdefault(name, _StandIn(name))
