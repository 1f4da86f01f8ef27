"""Values for the sites of a model that offers none to start from."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._errors import MODEL_ERRORS
from ._supports import bijection

_T = TypeVar("_T")
_REACHES = np.geomspace(1, 100, 100)  # from the origin, of one try after another at a first point
_MEDIAN_OF = 101  # prior draws
_JITTER = 0.1  # at the very origin a product of sites is zero, and a variance may be singular
Start = Callable[[Any], Tensor | None]
"""From a site to a value for it, as Pyro's ``init_to_median`` is."""


def near_origin(site: Any, reach: float = 0.0) -> Tensor:
    """A value whose unconstrained coordinates are all near one random number within ``reach``."""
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
    free = like.new_empty(transform.inverse_shape(like.shape)).normal_(0, _JITTER)
    return transform(free + like.new_empty(()).uniform_(-reach, reach))


def near_prior(site: Any) -> Tensor:
    """The same, but at the prior's median in any coordinate whose central 90% excludes zero."""
    origin, law = near_origin(site), site["fn"]
    if law.support.is_discrete:
        return origin
    transform = bijection(law.support)
    try:
        free = transform.inv(law.sample((_MEDIAN_OF,)))
    except NotImplementedError:
        return origin
    excluded = free.sign().mean(0).abs() > 0.9
    median = free.median(0).values.nan_to_num(0.0, 0.0, 0.0)
    return transform(median.where(excluded, transform.inv(origin)))


def _from_prior(site: Any) -> Tensor:
    origin = near_origin(site)  # which refuses a support that has no coordinates
    try:
        return site["fn"].sample()
    except NotImplementedError:
        return origin


def try_starts(attempt: Callable[["StartAt"], _T]) -> _T:
    """The result of ``attempt`` at the first start at which it raises no error.

    The starts lie ever further from the origin, or are drawn from the prior. If all fail, the error
    is that of the first.
    """
    first = None
    for start in _starts():
        try:
            return attempt(StartAt(start))
        except MODEL_ERRORS as error:
            first = first or error
    assert first is not None
    raise first


def _starts() -> Iterator[Start]:
    yield from (near_origin, near_prior)
    for reach in _REACHES:
        yield from (functools.partial(near_origin, reach=reach), _from_prior)


class StartAt(Messenger):
    """Gives a value to each site that a sampler sees: after any reparameteriser, not before."""

    def __init__(self, start: Start) -> None:
        super().__init__()
        self.start = start

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and not site_is_subsample(msg):
            msg["value"] = self.start(msg)
