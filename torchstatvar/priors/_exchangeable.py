"""The exchangeable prior (the paper's section 3.2)."""

from dataclasses import dataclass
from typing import ClassVar

import pyro
import pyro.distributions as dist
from torch import Tensor

from ..distributions import LagEntries
from ._base import Prior
from ._hyper import Hyper, spread

# Marginal variances of an entry, just under those at which the prior on P turns multimodal.
_VARIANCES = {1: 0.3, 2: 0.45, 3: 0.65, 4: 0.8, 5: 0.95}
_CORRELATION = 0.7


def paper_defaults(dim: int) -> dict[str, float]:
    """The default e, f2, g and h for so many series."""
    if dim not in _VARIANCES:
        return {"e": 0.0, "f2": 0.7, "g": 2.1, "h": 0.333}  # the paper's, for m = 10 and 20
    f2 = _CORRELATION * _VARIANCES[dim]
    g = max(3 * f2, 1.365)  # the paper's ratio, kept above 1 so that the variance exists
    return {"e": 0.0, "f2": f2, "g": g, "h": (_VARIANCES[dim] - f2) * (g - 1)}


@dataclass(frozen=True, kw_only=True)
class Exchangeable(Prior):
    """Treats all series alike. At each lag, for the diagonal entries and again for the others::

        mu ~ Normal(e, variance f2)
        omega ~ Gamma(g, rate h)
        a[i, j] ~ Normal(mu, variance 1 / omega)

    Each hyperparameter is a number, one number a lag, or one ``(diagonal, off-diagonal)`` pair a
    lag; a single pair, ``[(d, o)]``, serves every lag. The defaults are the paper's: a correlation
    of 0.7 between entries, and a variance just under the limit of a unimodal prior on P.

    The sites are "mu" and "omega", each ``(lags, 2)``, "a" and "sigma".

    Args:
        e: the mean of ``mu``.
        f2: the variance of ``mu``.
        g: the shape of ``omega``.
        h: the rate of ``omega``.
        sigma: the prior for the variance of the noise; IW(m + 4, I) by default.

    >>> Exchangeable(e=[(0.5, 0.0), (0.0, 0.0)])(dim=3, lags=2).phi.shape
    torch.Size([2, 3, 3])
    """

    e: Hyper | None = None
    f2: Hyper | None = None
    g: Hyper | None = None
    h: Hyper | None = None

    dims: ClassVar = {"mu": ("lag", "entry"), "omega": ("lag", "entry")}
    _tables = "e", "f2", "g", "h"
    _broadcasts = True

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Sample the sites above, and give A, as :meth:`Prior.sample_a` describes."""
        e, f2, g, h = self._by_lag(lags, like, **paper_defaults(dim))
        mu = pyro.sample("mu", dist.Normal(e, f2.sqrt(), validate_args=False).to_event(2))
        omega = pyro.sample("omega", dist.Gamma(g, h, validate_args=False).to_event(2))
        law = dist.Normal(spread(mu, dim), spread(omega.rsqrt(), dim), validate_args=False)
        return pyro.sample("a", LagEntries(law, 3))
