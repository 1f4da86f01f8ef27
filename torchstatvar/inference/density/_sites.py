"""What Pyro's record of a site says: its kind, its plates, and its likelihood point by point."""

from typing import Any

import torch
from pyro.distributions import Delta, MaskedDistribution
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_factor, site_is_subsample
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal

from ...distributions import VAR, VARMA, LatentVAR
from ...maps import Dynamics, side_by_side
from ...process import all_finite, kalman_log_likelihood, lagged
from ._supports import log_prob


def has_value(site: Any) -> bool:
    """Whether a site is a variable of the model, and no parameter, plate or factor."""
    return site["type"] == "sample" and not (site_is_factor(site) or site_is_subsample(site))


def is_derived(law: Any) -> bool:
    """Whether a site is deterministic, or has been made so by a reparameteriser."""
    return is_derived(law.base_dist) if hasattr(law, "base_dist") else isinstance(law, Delta)


def plate_axes(site: Any) -> list[str | None]:
    """For each axis of a site's value, the name of the plate that runs along it, if one does."""
    shape = torch.as_tensor(site["value"]).shape
    plates = [plate for plate in site["cond_indep_stack"] if plate.vectorized]
    batch = len(shape) - len(site["fn"].event_shape)
    # pyro.deterministic takes every axis for the event's, unless it is told otherwise.
    if site["infer"].get("_deterministic") and not batch:
        batch = len(shape) * any(plate.dim <= -len(shape) for plate in plates)
    names = {(batch + plate.dim, plate.size): plate.name for plate in plates}
    return [names.get(axis) for axis in enumerate(shape)]


def pointwise(site: Any) -> Tensor:
    """The terms whose sum an observed site adds to the log density, along its first axes."""
    return _weighted(site["fn"], torch.as_tensor(site["value"]), site["scale"], site["mask"])[0]


def _weighted(law: Any, value: Tensor, scale: Any = 1, mask: Any = None) -> tuple[Tensor, int]:
    """The terms, and how many axes of the event they keep, to which the weights must spread."""
    method = type(law).log_prob
    if method is Independent.log_prob:
        terms, kept = _weighted(law.base_dist, value)
        kept += law.reinterpreted_batch_ndims
    elif method is MaskedDistribution.log_prob and law._mask is not False:
        terms, kept = _weighted(law.base_dist, value, mask=law._mask)
    elif type(law) in (VAR, VARMA, LatentVAR):
        terms, kept = law._spread(_by_row(law, value), 1), 1
    else:
        terms, kept = log_prob(law, value, True), 0
    weights = (x[(..., *[None] * kept)] if isinstance(x, Tensor) else x for x in (scale, mask))
    return scale_and_mask(terms, *weights), kept


def _by_row(law: Any, y: Tensor) -> Tensor:
    """The log density of each row, given those before it."""
    dyn, model = law.dyn, law._model()
    if not (type(law) is VAR and isinstance(dyn, Dynamics) and all_finite(y)):
        return kalman_log_likelihood(model, y, loc=law.loc, by_row=True)
    # With no gaps, only the first p rows need the filter, which would cost as much as the sampling.
    x = law._shift(y, -1).double()
    first = kalman_log_likelihood(model, x[..., : dyn.lags, :], by_row=True)
    means = lagged(x, dyn.lags) @ side_by_side(dyn.phi.double()).mT
    later = MultivariateNormal(means, dyn.sigma.double().unsqueeze(-3)).log_prob(x)
    return torch.cat([first, later[..., dyn.lags :]], -1)
