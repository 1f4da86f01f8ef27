"""Coordinates for half-normal sds that the data may not tell from zero.

The log of such an sd has a long flat tail beside a steep wall, and no one step size suits both.
These coordinates are logarithmic only near zero, and linear beyond. They change no prior.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import AffineTransform, ComposeTransform, SoftplusTransform

from .._model import Values

ERROR_SITE = "measurement_sd_raw"
_FIRST_SHARE = 0.25  # of what a series' own lag leaves: a start for the error, and a large move
_KNEE = 0.25  # standard errors of that variance. A sharper knee would shorten the steps


def sample_softly(
    name: str, law: dist.Distribution, knee: Tensor, loc: Tensor | float, unit: Tensor
) -> Tensor:
    """A positive draw from ``law``, which well above ``knee`` is ``loc + unit * site``."""
    steps = AffineTransform(loc / knee, unit / knee), SoftplusTransform(), AffineTransform(0, knee)
    to_value = ComposeTransform(list(steps))
    site = dist.TransformedDistribution(law, [to_value.inv]).to_event(knee.dim())
    return to_value(pyro.sample(name, site))


class MeasurementErrors:
    """The sds of errors on a VAR, from the ``(time, m)`` deviations of the series from their mean.

    The data fix a sum of an error's variance and Sigma's far better than either. So the site is
    that sum, in which the ridge between the two is straight all the way to an error of zero.
    """

    def __init__(self, x: Tensor) -> None:
        pairs = (x[1:] * x[:-1]).isfinite()
        now, before = (rows.nan_to_num() * pairs for rows in (x[1:], x[:-1]))
        # One more pair, with no correlation, keeps a short or broken series from the edge.
        variance = x.square().nanmean(0)
        sizes = (now.square().sum(0) + variance) * (before.square().sum(0) + variance)
        explained = (now * before).sum(0).square() / sizes
        self.left, self.slope = variance * (1 - explained), 1 / (1 + explained)
        self.knee = _KNEE * self.left * (2 / x.isfinite().sum(0).to(x.dtype)).sqrt()

    def sample(self, scale: Tensor, sigma: Tensor) -> Values:
        """The sds, each HalfNormal(``scale``) whatever ``sigma`` is."""
        law = dist.Gamma(torch.full_like(scale, 0.5), 0.5 / scale.square())  # of their squares
        loc = self.slope * (self.left - sigma.diagonal())
        variance = sample_softly(ERROR_SITE, law, self.knee, loc, _FIRST_SHARE * self.left)
        return {"measurement_sd": variance.sqrt()}

    def start(self, sigma: Tensor) -> Values:
        """The site, beside this start for Sigma."""
        moved = self.slope * (self.left - sigma.diagonal()) / (_FIRST_SHARE * self.left)
        return {ERROR_SITE: 1 - moved}
