"""A VAR read with errors, beside regressors whose coefficients drift."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ._state_space import StateSpace


class Design(NamedTuple):
    """The ``(time, J)`` regressors, mode after mode; and where each mode's begin, and then J."""

    regressors: Tensor
    firsts: np.ndarray


class DriftModel(NamedTuple):
    """A zero-mean model of m series, where x is a VAR of s states::

        u[t, j] = exp(log_decay[mode of j]) * u[t-1, j] + Normal(0, diag(noise[j]))
        y[t] = x[t] + regressors[t] @ u[t] + Normal(0, diag(obs_var))

    Attributes:
        phi: ``(m, s)``, the lags side by side.
        sigma: ``(m, m)``.
        start: ``(s, s)``, the variance of the VAR's first state.
        log_decay: ``(mode,)``, none above zero.
        noise: ``(J * m,)``.
        variance: ``(J * m,)``, of the first u.
        obs_var: ``(m,)``.
    """

    phi: Tensor
    sigma: Tensor
    start: Tensor
    log_decay: Tensor
    noise: Tensor
    variance: Tensor
    obs_var: Tensor

    def state_space(self, design: Design) -> StateSpace:
        """The same in dense matrices, with the VAR's states first."""
        (m, size), rest, z = self.phi.shape, len(self.noise), design.regressors
        eye = torch.eye(size + rest, dtype=self.phi.dtype, device=self.phi.device)
        counts = (m * np.diff(design.firsts)).tolist()
        decays = [x.exp().expand(n) for x, n in zip(self.log_decay, counts, strict=True)]

        def beside(first: Tensor, diagonal: Tensor) -> Tensor:
            spare = len(eye) - len(first)
            return pad(first, (0, spare, 0, spare)) + pad(diagonal, (size, 0)).diag_embed()

        loadings = eye[None, :m]
        if rest:
            loadings = loadings + pad(
                (z[:, None, :, None] * eye[:m, None, :m]).flatten(2), (size, 0)
            )
        return StateSpace(
            beside(torch.cat([self.phi, eye[: size - m, :size]]), torch.cat([z[0, :0], *decays])),
            beside(self.sigma, self.noise),
            beside(self.start, self.variance),
            loadings,
            self.obs_var[None, :, None],
        )
