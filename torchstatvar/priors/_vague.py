"""The vague prior of Roy, McElroy and Linton (the paper's section 3.5)."""

from dataclasses import dataclass
from typing import ClassVar

import pyro
import torch
from torch import Tensor

from ..distributions import LagEntries
from ..maps import Root, matrix_root, to_var
from ._base import GivenSigma, Prior
from ._entries import record
from ._families import normal


@dataclass(frozen=True, kw_only=True)
class Vague(Prior):
    """Standard normal matrices C, each of which is what one more lag explains of the variance::

        Sigma_p = Sigma
        Sigma_{s-1} = Sigma_s + C_s C_s'
        P_s = Sigma_{s-1}^(-1/2) C_s

    So each ``C_s C_s'`` is Wishart(m, I), and the orientation of ``P_s`` is uniform. It shrinks
    nothing, and expects a stationary variance of about m p: with many series it overfits.

    The sites are "c", ``(lags, dim, dim)``, and "sigma". A depends on both.

    Args:
        sigma: the prior for the variance of the noise; IW(m + 4, I) by default.

    >>> Vague()(dim=3, lags=2).phi.shape
    torch.Size([2, 3, 3])
    """

    dims: ClassVar = {"c": ("lag", "row", "col")}
    _broadcasts = True

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Refuse, since A depends on Sigma here."""
        raise TypeError("Under Vague, A depends on Sigma. Call the prior itself to sample both.")

    def _check_root(self, root: Root) -> None:
        if root == "cholesky":
            raise ValueError(
                "Vague is defined by symmetric roots. Leave root out, or use Adaptive."
            )

    def _sample_sites(self, dim: int, lags: int, like: Tensor) -> GivenSigma:
        c = pyro.sample("c", LagEntries(normal(like.new_ones(lags, dim, dim)), 3))
        return lambda sigma, root: record(_to_a(c, sigma))

    def _start(self, guess: dict[str, Tensor], root: Root) -> dict[str, Tensor]:
        dyn = to_var(guess["a"], guess["sigma"])
        roots = matrix_root(dyn.scales[:-1] @ dyn.scales[:-1].mT, "symmetric")[0]
        return super()._start(guess, root) | {"c": roots @ dyn.pacf}


def _to_a(c: Tensor, sigma: Tensor) -> Tensor:
    """A from ``(..., p, m, m)`` C and Sigma. ``I - P P'`` is formed without a subtraction."""
    x, last = c.double(), sigma.double()[..., None, :, :]
    explained = torch.nn.functional.pad(x @ x.mT, (0, 0, 0, 0, 0, 1))
    variances = last + explained.flip(-3).cumsum(-3).flip(-3)
    whitener = matrix_root(variances[..., :-1, :, :], "symmetric")[1]
    b = matrix_root(whitener @ variances[..., 1:, :, :] @ whitener, "symmetric")[1]
    return (b @ whitener @ x).to(c.dtype)
