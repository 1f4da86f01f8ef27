"""``measurement_error=True``: every series is read with an independent normal error."""

import math
from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import AffineTransform, ComposeTransform, SoftplusTransform

from ..data import Scaling
from ..maps import Root
from ._data import Data, root_mean_square
from ._model import Values
from ._part import Array, Arrays, Parameters, Part, sample_flat

_SITE = "measurement_sd_raw"
_SCALE = 0.5  # an error may be most of a series of variance one, or nothing at all
_FIRST_SHARE = 0.25  # of what a series' own lag leaves: a start for the error, and a large move
_KNEE = 0.25  # standard errors of that variance. A sharper knee would shorten the steps


def sample_softly(
    name: str, law: dist.Distribution, knee: Tensor, loc: Tensor | float, unit: Tensor
) -> Tensor:
    """A positive draw from ``law``, which well above ``knee`` is ``loc + unit * site``.

    The log of an sd that the data cannot tell from zero has a long flat tail beside a steep wall,
    and no one step size suits both. These coordinates are logarithmic only near zero.
    """
    steps = AffineTransform(loc / knee, unit / knee), SoftplusTransform(), AffineTransform(0, knee)
    to_value = ComposeTransform(list(steps))
    site = dist.TransformedDistribution(law, [to_value.inv]).to_event(knee.dim())
    return to_value(pyro.sample(name, site))


class MeasurementErrors(Part):
    """Each sd is half-normal. Its scale is 0.5, or with seasons the series' sd about them.

    The data fix a sum of an error's variance and Sigma's far better than either. So the site is
    that sum, in which the ridge between the two is straight all the way to an error of zero.
    """

    arrays: ClassVar = {
        "measurement_sd": Array(("series",), (1,)),
        "signal_share": Array(("series",), derived=True),
    }
    sites = (_SITE,)

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        x, self.shares_sigma = data.deviations, self.spec.order and not self.spec.factors
        pairs = (x[1:] * x[:-1]).isfinite()
        now, before = (rows.nan_to_num() * pairs for rows in (x[1:], x[:-1]))
        # One more pair, with no correlation, keeps a short or broken series from the edge.
        variance = x.square().nanmean(0)
        sizes = (now.square().sum(0) + variance) * (before.square().sum(0) + variance)
        explained = (now * before).sum(0).square() / sizes
        self.left, self.slope = variance * (1 - explained), 1 / (1 + explained)
        self.knee = _KNEE * self.left * (2 / x.isfinite().sum(0).to(x.dtype)).sqrt()
        self.scale = root_mean_square(x) if self.spec.periods else torch.full_like(variance, _SCALE)

    def sample(self, values: Parameters) -> Parameters:
        squares = dist.Gamma(torch.full_like(self.scale, 0.5), 0.5 / self.scale.square())
        loc = self._beside(values["dyn"].sigma if self.shares_sigma else None)
        drawn = sample_softly(self.sites[0], squares, self.knee, loc, _FIRST_SHARE * self.left)
        return {next(iter(self.arrays)): drawn.sqrt()}

    def start(self, guess: Values) -> Values:
        return {self.sites[0]: 1 - self._beside(guess.get("sigma")) / (_FIRST_SHARE * self.left)}

    def _beside(self, sigma: Tensor | None) -> Tensor:
        """The variances that lie on the ridge at this Sigma, if the series have one."""
        if sigma is None or not self.shares_sigma:
            return 0 * self.left
        return self.slope * (self.left - sigma.diagonal(0, -2, -1))

    def complete(self, arrays: Arrays, scaling: Scaling) -> Arrays:
        return with_signal_share(arrays)

    def without_prior(self, root: Root) -> Part:
        return _SignedErrors(self.data, self.left.sqrt())


class Overdispersion(MeasurementErrors):
    """The sd of the gamma factor in each negative binomial count's rate.

    It acts much as an error in the log rate does, and so has that prior and those coordinates.
    """

    arrays: ClassVar = {"overdispersion": Array(("series",), (1,))}
    sites = ("overdispersion_raw",)

    def complete(self, arrays: Arrays, scaling: Scaling) -> Arrays:
        return arrays


class _SignedErrors(Part):
    """Each sd is the size of a real number, so that a maximum at zero is an ordinary peak."""

    def __init__(self, data: Data, unexplained: Tensor) -> None:
        super().__init__(data)
        self.first, self.step = (
            _FIRST_SHARE**0.5 * unexplained,
            unexplained / math.sqrt(len(data.y)),
        )

    def sample(self, values: Parameters) -> Parameters:
        return {"measurement_sd": (self.first + self.step * sample_flat(_SITE, self.step)).abs()}

    def start(self, guess: Values) -> Values:
        return {_SITE: torch.zeros_like(self.step)}


def with_signal_share(arrays: Arrays) -> Arrays:
    """With the VAR's share of the variance that it and the error give each series."""
    if "loadings" in arrays:
        signal = np.square(arrays["loadings"]).sum(-1)
    else:
        signal = arrays["gamma0"].diagonal(0, -2, -1)
    return arrays | {"signal_share": signal / (signal + arrays["measurement_sd"] ** 2)}
