"""The likelihood of a VAR read with errors, and beside drifting coefficients if it has any."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..maps import Dynamics
from ._kalman import kalman_log_likelihood
from ._linear_gaussian import LinearGaussian


class Design(NamedTuple):
    """The ``(time, J)`` regressors, mode after mode; and where each mode's begin, and then J."""

    regressors: Tensor
    firsts: np.ndarray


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
    """``kalman_log_likelihood`` of one such model.

    Args:
        dyn: the VAR, of m series and with no batch.
        error_sd: ``(m,)``, of independent errors on the series, if there are any.
        y: ``(time, m)`` in float64, with NaN in the cells that were not observed.
        loc: the mean of ``y``, if it is not zero.
        drift: the drifting coefficients, if there are any.

    Returns:
        The log density of the observed cells, a scalar.
    """
    model = LinearGaussian.of(
        dyn, None, None if error_sd is None else error_sd.square()[None, :, None]
    )
    if drift is not None:
        owner = np.repeat(np.arange(len(drift.sd)), np.diff(drift.design.firsts)).tolist()
        log_decay, variance = drift.log_decay[owner], drift.sd[owner].mT.square()
        modes = LinearGaussian(
            log_decay.exp().diag_embed()[None],
            (-variance * torch.expm1(2 * log_decay)).diag_embed()[:, None],
            variance.diag_embed(),
            drift.design.regressors[:, None],
            y.new_zeros(1, 1, 1),
            free=np.eye(len(owner), dtype=bool),
        )
        model = model.beside(modes.joined())
    return kalman_log_likelihood(model, y, loc=loc)
