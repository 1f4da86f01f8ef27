"""The two priors of the paper's section 5 that do not enforce stationarity."""

from dataclasses import dataclass, field
from typing import NoReturn

from .._checks import is_number
from ._hyper import Hyperparameters
from ._sigma import InverseWishartSigma

_MAX_RATIO = 1e10  # the sampler loses as many digits as own / cross has


class Comparator(Hyperparameters):
    """A normal prior on phi itself. The likelihood is conditional on the first p rows."""

    def __call__(self, dim: int, lags: int) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} does not enforce stationarity, so it has no Dynamics to give "
            "a Pyro model. Pass it to fit(data, lags, prior=...), or use a stationary prior."
        )


@dataclass(frozen=True, kw_only=True)
class Minnesota(Comparator):
    """Shrinks towards separate, short autoregressions. At lag r, in the equation of series i::

        phi[r-1, i, i] ~ Normal(first_lag if r == 1 else 0, variance own / r^2)
        phi[r-1, i, j] ~ Normal(0, variance cross * s[i]^2 / (r^2 s[j]^2))

    Sigma is fixed at ``diag(s^2)``, the residual variances of univariate AR(p) fits. The posterior
    of phi is normal, and its draws need not be stationary. For :func:`torchstatvar.fit` only.

    Args:
        own: the prior variance of a series' own first lag.
        cross: that of another series' first lag, in units of their residual sds.
        first_lag: the prior mean of a series' own first lag: 1 centres on a random walk.

    >>> import torchstatvar as tsv
    >>> result = tsv.fit(tsv.data.example_table(), 2, prior=Minnesota(), mean=False)
    >>> result.posterior["phi"].shape
    (4, 1000, 2, 3, 3)
    """

    own: float = 0.04
    cross: float = 0.01
    first_lag: float = 0.0

    _positive = "own", "cross"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_number(self.first_lag):
            raise ValueError(f"first_lag must be a finite number, not {self.first_lag!r}.")
        if self.own > _MAX_RATIO * self.cross:
            raise ValueError(
                f"cross must be at least own / {_MAX_RATIO:g}, which already shuts out the other "
                f"series, not {self.cross!r}."
            )


@dataclass(frozen=True, kw_only=True)
class SemiConjugate(Comparator):
    """Every entry of phi is ``Normal(0, variance)``, and Sigma is independently inverse Wishart.

    The posterior is drawn by Gibbs sampling, and its draws need not be stationary. For
    :func:`torchstatvar.fit` only.

    Args:
        variance: the prior variance of a coefficient.
        sigma: the prior for the variance of the noise; IW(m + 4, I) by default.

    >>> import torchstatvar as tsv
    >>> table = tsv.data.example_table()
    >>> result = tsv.fit(table, 2, prior=SemiConjugate(), draws=400, progress=False)
    >>> list(result.posterior)
    ['phi', 'sigma', 'mean']
    """

    variance: float = 10.0
    sigma: InverseWishartSigma = field(default_factory=InverseWishartSigma)

    _positive = ("variance",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.sigma, InverseWishartSigma):
            raise TypeError(
                f"sigma must be an InverseWishartSigma, the conjugate choice, not {self.sigma!r}."
            )
