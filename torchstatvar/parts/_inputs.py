"""``inputs=``: regressors whose effect the VAR's own recursion carries on to later rows.

The mean gains ``d[t] = phi[0] @ d[t-1] + ... + impact[t]``, where the impact is the centred inputs
times their slopes. In the first p rows it also holds a free effect of the inputs before them.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..maps import cholesky, companion
from ..process import scan
from ._aggregates import aggregated

Inputs = Mapping[str, Mapping[str, Any]]
"""By a regressor's name: its "column", and the "centre" at which it has no effect."""


def response(impact: Tensor, phi: Tensor, values: Mapping[str, Any], weights: Tensor) -> Tensor:
    """The whole effect on the series of a ``(..., time, m)`` impact.

    Factors carry on the part of it that their loadings explain, by weighted least squares.

    Args:
        impact: on the hidden rows.
        phi: the VAR's.
        values: with any "loadings" and "measurement_sd".
        weights: ``(series, delay)``, those of each series on its hidden rows.
    """
    drive, (p, k) = impact, phi.shape[-3:-1]
    if (loadings := values.get("loadings")) is not None:
        scaled = loadings.mT / values["measurement_sd"].square()[..., None, :]
        drive = impact @ torch.cholesky_solve(scaled, cholesky(scaled @ loadings)).mT
    later = scan(companion(phi)[..., None, :, :], pad(drive, (0, p * k - k)))[..., :k] - drive
    total = impact + (later if loadings is None else later @ loadings.mT)
    return aggregated(total, weights) if weights.shape[1] > 1 else total
