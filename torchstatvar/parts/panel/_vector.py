"""A member's parameters as one real vector, whose entries are each normal in the population."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...maps import eye_like, matrix_root


class Parts(NamedTuple):
    """The pieces of such a vector.

    A correlation matrix C stands as ``Z = (C^(1/2) - C^(-1/2)) / 2``. Every symmetric Z leads back
    to one, and the order of the series does not matter, as it would to a Cholesky factor. Members
    differ in the entries off the diagonal of Z, which are about half the correlations.

    Attributes:
        a: ``(..., p, m, m)``.
        coef: ``(..., k, m)`` the level, if it is a parameter, and the slopes.
        log_sd: ``(..., m)`` of the noise.
        links: ``(..., m (m - 1) / 2)`` the entries of Z below its diagonal.
    """

    a: Tensor
    coef: Tensor
    log_sd: Tensor
    links: Tensor

    def join(self) -> Tensor:
        """The ``(..., size)`` vector."""
        return torch.cat([self.a.flatten(-3), self.coef.flatten(-2), self.log_sd, self.links], -1)

    def split(self, vector: Tensor) -> "Parts":
        """Another vector, of any batch shape, in pieces like these."""
        shapes = [x.shape[-event:] for x, event in zip(self, (3, 2, 1, 1), strict=True)]
        pieces = zip(vector.split([x.numel() for x in shapes], -1), shapes, strict=True)
        return Parts(*(x.reshape(*vector.shape[:-1], *shape) for x, shape in pieces))


class Centre(NamedTuple):
    """The parameters of the typical member, and the ``(..., m)`` diagonal of its Z."""

    parts: Parts
    diagonal: Tensor

    @classmethod
    def of(cls, a: Tensor, coef: Tensor, sigma: Tensor) -> "Centre":
        root, inverse = matrix_root(_correlation(sigma), "symmetric")
        z, m = (root - inverse) / 2, sigma.shape[-1]
        links = z.flatten(-2).index_select(-1, _below(m, z.device))
        log_sd = sigma.diagonal(dim1=-2, dim2=-1).log() / 2
        return cls(Parts(a, coef, log_sd, links), z.diagonal(dim1=-2, dim2=-1))

    def sigma(self, own: Parts, floor: Tensor) -> Tensor:
        """The noise variance of members with ``own`` parameters, plus a diagonal ``floor``."""
        m = own.log_sd.shape[-1]
        lower = own.links.new_zeros(*own.links.shape[:-1], m * m)
        lower = lower.index_add(-1, _below(m, lower.device), own.links).unflatten(-1, (m, m))
        z = lower + lower.mT + self.diagonal.diag_embed()
        root, sd = z + matrix_root(eye_like(z) + z @ z, "symmetric")[0], own.log_sd.exp()
        return (
            _correlation(root @ root.mT) * (sd[..., None] * sd[..., None, :]) + floor.diag_embed()
        )


class Evidence(NamedTuple):
    """What each member's own rows say of each entry, roughly: ``(member, size)`` normal estimates.

    It only chooses coordinates. The model is the same whatever it says.
    """

    estimate: Tensor
    precision: Tensor

    def frame(self, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """About the mean and the sd of each entry, given the population and the member's rows.

        In these units members are nearly independent of the population, be they long or short.
        """
        weight = self.precision * spread.square()
        return (centre + weight * self.estimate) / (1 + weight), spread / (1 + weight).sqrt()


def _correlation(cov: Tensor) -> Tensor:
    sd = cov.diagonal(dim1=-2, dim2=-1).sqrt()
    return cov / (sd[..., None] * sd[..., None, :])


def _below(dim: int, device: torch.device) -> Tensor:
    row, col = torch.tril_indices(dim, dim, -1, device=device)
    return row * dim + col
