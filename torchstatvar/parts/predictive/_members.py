"""The draws of one member of a panel, whether it was fitted or is new."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ...data import Scaling
from .._autoregression import arrays_of_dynamics
from .._catalogue import arrays_of
from .._data import on_fitted_scale
from .._errors import with_signal_share
from .._mean import join_coef, mean_in_data_units, origin_of
from .._members import Members
from .._part import Arrays
from .._seasons import design_of
from ..panel import draw_newcomer, dynamics_from
from ._law import Law
from ._rows import Rows, as_float64


def arrays_of_member(panel: Law, shared: Mapping[Any, Any], own: Arrays) -> Arrays:
    """All the arrays of a member's posterior, from its ``own`` and from those that all share.

    Any leading axes will do. ``panel`` gives only the parts and the units.
    """
    spec, scale = panel.spec._replace(members=()), panel.unit.numpy()
    units = {name: x.unit(scale) for name, x in arrays_of(spec).items()}
    ma_a = as_float64(shared["ma_a"]) if spec.ma_lags else None
    dyn = dynamics_from(spec, as_float64(own["a"]), ma_a, as_float64(own["sigma"] / units["sigma"]))
    found = {
        name: x.numpy() * units[name]
        for name, x in arrays_of_dynamics(dyn).items()
        if name in shared
    }
    found |= own
    found |= {
        name: np.array(shared[name]) for name in units if name in shared and name not in found
    }
    return with_signal_share(found) if "signal_share" in found else found


def arrays_of_newcomer(
    panel: Law,
    rows: Rows,
    peers: Sequence[np.ndarray],
    scaling: Scaling,
    generator: torch.Generator,
) -> tuple[Arrays, bool]:
    """A new member's own arrays for each draw of ``panel``, and whether those draws have mixed.

    Args:
        panel: draws of the population.
        rows: the new member's.
        peers: the ``(n, m)`` series of the members that were fitted.
        scaling: the panel's.
        generator: the source of randomness.
    """
    spec = panel.spec._replace(members=(), clock=() if rows.clock is None else tuple(rows.clock))
    arrays = {name: np.array(panel.arrays[name]) for name in panel.names}
    spreads = {name: arrays.get(f"{name}_spread", x) for name, x in arrays.items()}
    arrays["mean"] -= origin_of(arrays, scaling, spec)
    values = {name: panel.read(name) for name in panel.names}
    for name, found in (("coef", arrays), ("coef_spread", spreads)):
        values[name] = as_float64(join_coef(found, scaling, spec))
    spec, raw = spec._replace(scaling=scaling), as_float64(rows.values)
    y, *others = (on_fitted_scale(as_float64(y), spec) for y in (rows.values, *peers))
    x = design_of(as_float64((rows.exog - scaling.exog_centre) / scaling.exog_scale), spec)
    own, mixed = draw_newcomer(
        spec, values, Members([y], [x], others, [raw] if spec.counts else None), generator
    )
    own["sigma"], described = own["dyn"].sigma, arrays_of(spec)
    kept = {
        name: x.numpy() * described[name].unit(scaling.scale)
        for name, x in own.items()
        if name in described
    }
    return kept | mean_in_data_units(own["coef"].numpy(), scaling, spec), mixed
