"""Gaussian forecasts from many origins at once, given what is believed of the state at each."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...process import Recursion
from .._law import Targets
from ._filter import Belief


class Ahead(NamedTuple):
    """Forecasts of k series of a zero-mean process.

    Attributes:
        mean: ``(draw, horizon, origin, k)``.
        noise: ``(draw, horizon, k, k)``, the variance due to future shocks.
        carried: by origin, a ``(draw, horizon, k, u)`` root of that due to an uncertain state.
    """

    mean: Tensor
    noise: Tensor
    carried: dict[int, Tensor]

    @classmethod
    def of(cls, recursion: Recursion, known: list[Belief], targets: Targets) -> "Ahead":
        """From one belief an origin."""
        state = torch.stack([belief.mean for belief in known], 1)
        loadings = recursion.loadings(recursion.eye(recursion.dim)[targets.chosen])
        loading, noise, kept = next(loadings), state.new_zeros(()), []
        for step in range(1, targets.horizons[-1] + 1):
            response = recursion.on_error(loading) @ recursion.scale
            loading, noise = next(loadings), noise + response @ response.mT
            if step in targets.horizons:
                kept.append((loading, noise))
        weights, variances = (torch.stack(x, 1) for x in zip(*kept, strict=True))
        carried = {
            origin: weights[..., belief.at] @ _root(belief.cov)[:, None]
            for origin, belief in enumerate(known)
            if len(belief.at)
        }
        return cls(torch.einsum("dhkn,don->dhok", weights, state), variances, carried)

    def variance(self) -> Tensor:
        """Of each entry of ``mean``."""
        total = self.noise.diagonal(dim1=-2, dim2=-1)[:, :, None].expand_as(self.mean).clone()
        for origin, root in self.carried.items():
            total[:, :, origin] += root.square().sum(-1)
        return total

    def sample(self, copies: int, generator: torch.Generator) -> Tensor:
        """Joint draws of the k series, ``(copies, *mean.shape)``."""

        def normal(*shape: int) -> Tensor:
            return self.mean.new_empty(copies, *shape).normal_(generator=generator)

        shocks = torch.einsum("dhij,cdhoj->cdhoi", _root(self.noise), normal(*self.mean.shape))
        for origin, root in self.carried.items():
            state = normal(len(root), root.shape[-1])
            shocks[:, :, :, origin] += torch.einsum("dhiu,cdu->cdhi", root, state)
        return self.mean + shocks


def _root(cov: Tensor) -> Tensor:
    """A VARMA's state can have a singular variance, and an explosive mode can swamp the others."""
    factor, failed = torch.linalg.cholesky_ex(cov)
    if (bad := failed != 0).any():
        values, vectors = torch.linalg.eigh(cov[bad].nan_to_num(0, 0, 0))
        factor[bad] = vectors * values.clamp(min=0).sqrt()[..., None, :]
    return factor
