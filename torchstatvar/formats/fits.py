"""What the fits of earlier releases leave unsaid, or hold in a form that is gone."""

from collections import namedtuple
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..data import Scaling, without_regressors
from ..parts import SeriesModel, Spec, isolated
from .models import as_released

PickledSpec = namedtuple(
    "PickledSpec", "prior lags ma_lags mean noise root factors measurement_error periods members"
)


def upgrade(fit: Any) -> None:
    """Name the law and the fitted scale in the settings of a fit of format 1, which lacks both."""
    settings = fit.settings
    if "law" in settings:
        return
    kind = "varma" if settings["ma_lags"] else "var" if "a" in fit.posterior else "conditional_var"
    # Any scale gives the same answers, and the one that was fitted gives them soonest.
    if not settings["standardize"]:
        scale = np.ones(fit.data.shape[1])
    elif (fit.data.nunique() > 1).all():
        exog = fit.data.iloc[:, :0] if fit.exog is None else fit.exog
        rest = without_regressors(fit.data, exog, centred=True)
        scale = Scaling.of(rest, exog, mean=True, standardize=True).scale
    else:  # a member of a panel may lack a series
        scale = np.sqrt(fit.posterior["sigma"][0, 0].values.diagonal())
    settings |= {"law": kind, "scale": scale.tolist()}


def draw_maker(make: Any) -> Any:
    """What makes a pickled fit's draws on demand. Format 1 left their units to a ``Scaling``."""
    if isinstance(make, partial) and isinstance(make.args[-1], Scaling):
        draws, scaling = make.args
        return partial(make.func, draws, partial(draws.model.in_data_units, scaling=scaling))
    return make


class PickledModel:
    """Any model that a release pickled. It answers as the present model of the same arguments."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "spec" in state:  # its own prior is the one that was fitted, with any anchors
            exog, spec = state["exog"], state["spec"]._asdict() | {"prior": state["prior"]}
        else:
            exog = state["x"][:, int(state["mean"]) :]
            spec = {name: state[name] for name in ("prior", "lags", "ma_lags", "mean")}
        self._arguments = state["y"], exog, spec
        self._model = _rebuild_model(*self._arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild_model, self._arguments

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)


def _rebuild_model(y: Tensor, exog: Tensor, arguments: dict[str, Any]) -> Any:
    """What these ``arguments`` of ``fit`` meant in formats 1 and 2, with no further anchors."""
    with isolated(0, y.device):
        return as_released(SeriesModel(y, exog, Spec(**arguments)), 1)
