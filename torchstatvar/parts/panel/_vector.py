"""A member's parameters as one real vector, whose entries are each normal in the population."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...maps import Dynamics, VARMADynamics, eye_like, matrix_root, to_var, to_varma
from .._factors import unit_dynamics
from .._part import Parameters
from .._spec import Spec


class Pieces(NamedTuple):
    """The pieces of such a vector.

    A correlation matrix C stands as ``Z = (C^(1/2) - C^(-1/2)) / 2``. Every symmetric Z leads back
    to one, and the order of the series does not matter, as it would to a Cholesky factor. Members
    differ in the entries off the diagonal of Z, which are about half the correlations.

    Attributes:
        a: ``(..., p, m, m)``.
        coef: ``(..., k, m)`` the coefficients of the mean.
        log_sd: ``(..., m)`` of the noise: the VAR's, or under factors the measurement errors.
        links: ``(..., m (m - 1) / 2)`` the entries of Z below its diagonal; none under factors.
    """

    a: Tensor
    coef: Tensor
    log_sd: Tensor
    links: Tensor

    def join(self) -> Tensor:
        """The ``(..., size)`` vector."""
        return torch.cat([self.a.flatten(-3), self.coef.flatten(-2), self.log_sd, self.links], -1)

    def split(self, vector: Tensor) -> "Pieces":
        """Another vector, of any batch shape, in pieces like these."""
        shapes = [x.shape[-event:] for x, event in zip(self, (3, 2, 1, 1), strict=True)]
        pieces = zip(vector.split([x.numel() for x in shapes], -1), shapes, strict=True)
        return Pieces(*(x.reshape(*vector.shape[:-1], *shape) for x, shape in pieces))


class Population:
    """The typical member, from ``values`` that have "a", "sigma" and "coef" besides the parts' own.

    Attributes:
        centre: its vector, in pieces.
    """

    def __init__(self, spec: Spec, values: Parameters) -> None:
        self.spec, self.values, sigma = spec, values, values["sigma"]
        if spec.factors:
            log_sd = values["measurement_sd"].log()
            links = log_sd[..., :0]
        else:
            root, inverse = matrix_root(_correlation(sigma), "symmetric")
            z = (root - inverse) / 2
            self.diagonal, log_sd = z.diagonal(0, -2, -1), sigma.diagonal(0, -2, -1).log() / 2
            links = z.flatten(-2)[..., _below(z.shape[-1], z.device)]
        self.centre = Pieces(values["a"], values["coef"], log_sd, links)

    def spreads(self, values: Parameters) -> Tensor:
        """The sd between members of each entry of the vector, from the spreads among ``values``."""
        links = self.centre.links
        links = values["correlation_spread"][..., None].expand_as(links) if links.numel() else links
        return Pieces(values["spread"], values["coef_spread"], values["noise_spread"], links).join()

    def member(self, vector: Tensor, floor: Tensor, *, check: bool = True) -> Parameters:
        """The own values of members with this ``vector``, whose noise variances gain ``floor``."""
        own = self.centre.split(vector)
        found, sd, sigma = {"a": own.a, "coef": own.coef}, own.log_sd.exp(), None
        if self.spec.factors:
            found["measurement_sd"] = (sd.square() + floor).sqrt()
        else:
            m = sd.shape[-1]
            lower = own.links.new_zeros(*own.links.shape[:-1], m * m)
            lower = lower.index_copy(-1, _below(m, lower.device), own.links).unflatten(-1, (m, m))
            z = lower + lower.mT + self.diagonal.diag_embed()
            root = z + matrix_root(eye_like(z) + z @ z, "symmetric")[0]
            sigma = (
                _correlation(root @ root.mT) * (sd[..., None] * sd[..., None, :])
                + floor.diag_embed()
            )
        return found | {
            "dyn": dynamics_from(self.spec, own.a, self.values.get("ma_a"), sigma, check=check)
        }


def dynamics_from(
    spec: Spec, a: Tensor, ma_a: Tensor | None, sigma: Tensor | None, *, check: bool = False
) -> Dynamics | VARMADynamics:
    """The map that these parts call for. Factors take no ``sigma``."""
    if spec.factors or sigma is None:
        return unit_dynamics(a, ma_a, check=check)
    if ma_a is None:
        return to_var(a, sigma, root=spec.root, check=check)
    return to_varma(a, ma_a, sigma, root=spec.root, check=check)


def _correlation(cov: Tensor) -> Tensor:
    sd = cov.diagonal(dim1=-2, dim2=-1).sqrt()
    return cov / (sd[..., None] * sd[..., None, :])


def _below(dim: int, device: torch.device) -> Tensor:
    row, col = torch.tril_indices(dim, dim, -1, device=device)
    return row * dim + col
