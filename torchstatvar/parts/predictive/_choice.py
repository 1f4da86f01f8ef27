"""Which predictive distribution a fit's settings call for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._spec import Spec
from ._counts import CountLaw, ScaledCountLaw
from ._gaussian import GaussianLaw
from ._law import Law
from ._particles import ParticleLaw


def law_from(arrays: Mapping[Any, Any], settings: Mapping[str, Any]) -> Law:
    """The law of some ``(draw, ...)`` arrays of a fit with these settings."""
    kind = settings["law"]
    spec = Spec.of_settings(settings)._replace(members=(0,) * (kind == "panel"))  # of any lengths
    if kind not in (spec.kind, "conditional_var"):
        raise ValueError(
            f"The fit is of a kind of model, {kind!r}, that this release does not know. Upgrade "
            "torchstatvar."
        )
    laws = (CountLaw, ScaledCountLaw) if spec.counts else (GaussianLaw, ParticleLaw)
    law = laws[not spec.is_gaussian]
    return law(arrays, np.array(settings["scale"]), spec, stationary=kind != "conditional_var")
