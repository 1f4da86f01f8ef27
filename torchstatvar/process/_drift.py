"""The likelihood of a VAR read with errors, and beside drifting coefficients if it has any."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._dispatch import can_compile, capturing
from ..maps import Dynamics
from ._kalman import kalman_log_likelihood
from .definitions import Design, DriftModel, StateSpace


class Drift(NamedTuple):
    """Each series' coefficient on each regressor is a stationary AR(1), apart from all others.

    Attributes:
        design: the regressors, by mode.
        log_decay: ``(mode,)``, the log of each mode's autocorrelation.
        sd: ``(mode, m)``, the stationary sd of its coefficients.
    """

    design: Design
    log_decay: Tensor
    sd: Tensor


def drift_log_likelihood(
    dyn: Dynamics,
    error_sd: Tensor | None,
    y: Tensor,
    loc: Tensor | None,
    drift: Drift | None = None,
) -> Tensor:
    """``kalman_log_likelihood`` of one such model, by a kernel that knows its structure.

    Args:
        dyn: the VAR, of m series and with no batch.
        error_sd: ``(m,)``, of independent errors on the series, if there are any.
        y: ``(time, m)`` in float64, with NaN in the cells that were not observed.
        loc: the mean of ``y``, if it is not zero.
        drift: the drifting coefficients, if there are any.

    Returns:
        The log density of the observed cells, a scalar.
    """
    m, var = dyn.dim, StateSpace.of(dyn)
    design, log_decay, sd = drift or (Design(y[:, :0], np.zeros(1, np.intp)), y[0, :0], y[:0])
    variances = sd.square(), -sd.square() * torch.expm1(2 * log_decay)[:, None]
    counts = np.diff(design.firsts).tolist()
    variance, noise = (
        torch.cat([y[0, :0], *(row.repeat(n) for row, n in zip(x, counts, strict=True))])
        for x in variances
    )
    obs_var = y.new_zeros(m) if error_sd is None else error_sd.square()
    model = DriftModel(
        var.transition[:m],
        var.noise_cov[:m, :m],
        var.initial_cov,
        log_decay,
        noise,
        variance,
        obs_var,
    )
    deviations = y if loc is None else y - loc
    if recorder := capturing(deviations, *model):
        from .bridges import captured_drift

        return captured_drift(recorder, model, design, y == y, deviations)
    if can_compile(1, deviations, model.phi, obs_var):
        from .bridges import CompiledDrift

        learn = torch.is_grad_enabled() and any(x.requires_grad for x in (deviations, *model))
        total = CompiledDrift.apply(design, learn, y == y, deviations, *model)
        if total.isfinite():  # or else the general filter names the fault
            return total
    return kalman_log_likelihood(model.state_space(design), y, loc=loc)
