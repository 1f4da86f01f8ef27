"""Values for the sites of a model that offers none to start from."""

from collections.abc import Callable
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ._supports import bijection

_MEDIAN_OF = 101  # prior draws
_JITTER = 0.1  # at the very origin a product of sites is zero, and a variance may be singular
Start = Callable[[Any], Tensor | None]
"""From a site to a value for it, as Pyro's ``init_to_median`` is."""


def near_origin(site: Any) -> Tensor:
    """A value whose unconstrained coordinates are small."""
    law = site["fn"]
    try:
        like = law.sample()
    except NotImplementedError:  # as for ImproperUniform
        like = torch.empty(law.shape())
    if law.support.is_discrete:
        return like
    try:
        transform = bijection(law.support)
    except NotImplementedError:
        raise ValueError(
            f"The site {site['name']!r} has the support {law.support}, which has no unconstrained "
            "coordinates. Give it a reparameteriser from pyro.infer.reparam."
        ) from None
    return transform(like.new_empty(transform.inverse_shape(like.shape)).normal_(0, _JITTER))


def at_median(site: Any) -> Tensor:
    """The value whose unconstrained coordinates are the medians of those of the prior's draws."""
    origin, law = near_origin(site), site["fn"]
    if law.support.is_discrete:
        return origin
    transform = bijection(law.support)
    try:
        free = transform.inv(law.sample((_MEDIAN_OF,))).median(0).values
    except NotImplementedError:
        return origin
    return transform(free.nan_to_num(0.0, 0.0, 0.0))


class StartAt(Messenger):
    """Gives a value to each site that a sampler sees: after any reparameteriser, not before."""

    def __init__(self, start: Start) -> None:
        super().__init__()
        self.start = start

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and not site_is_subsample(msg):
            msg["value"] = self.start(msg)
