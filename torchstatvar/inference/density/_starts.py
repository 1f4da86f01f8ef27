"""Values for the sites of a model that offers none to start from."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._errors import MODEL_ERRORS
from ._supports import bijection

MEDIAN_OF = 101  # prior draws
BOX = 2.0  # how far each coordinate of a start may move where a model has no estimate, as in Stan
_REACHES = np.geomspace(1, 100, 100)  # from the origin, of one try after another at a first point
_JITTER = 0.1  # at the very origin a product of sites is zero, and a variance may be singular
_T = TypeVar("_T")


def near_origin(site: Any, reach: float = 0.0) -> Tensor:
    """A value whose unconstrained coordinates are all near one random number within ``reach``."""
    law = site["fn"]
    try:
        transform = bijection(law.support)
    except NotImplementedError:
        raise ValueError(
            f"The site {site['name']!r} has the support {law.support}, which has no unconstrained "
            "coordinates. Give it a reparameteriser from pyro.infer.reparam."
        ) from None
    try:
        like = law.sample()
    except NotImplementedError:  # as for ImproperUniform
        like = torch.empty(law.shape())
    free = like.new_empty(transform.inverse_shape(like.shape)).normal_(0, _JITTER)
    return transform(free + like.new_empty(()).uniform_(-reach, reach))


def near_prior(site: Any) -> Tensor:
    """Near the origin, but at the prior's median in a coordinate whose central 90% excludes it."""
    origin, transform = site["value"], bijection(site["fn"].support)
    free = transform.inv(site["fn"].sample((MEDIAN_OF,)))
    excluded = free.sign().mean(0).abs() > 0.9
    median = free.median(0).values.nan_to_num(0.0, 0.0, 0.0)
    return transform(median.where(excluded, transform.inv(origin)))


class StartAt(Messenger):
    """Gives each continuous site that a sampler sees, after any reparameteriser, ``start(site)``.

    By then the site has a value near the origin, which it keeps if its law has no sampler to call.
    """

    def __init__(self, start: Callable[[Any], Tensor]) -> None:
        super().__init__()
        self.start = start

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and not (site_is_subsample(msg) or msg["fn"].support.is_discrete):
            msg["value"] = near_origin(msg)  # which refuses a support that has no coordinates
            with contextlib.suppress(NotImplementedError):
                msg["value"] = self.start(msg)


def try_starts(attempt: Callable[[Messenger], _T], *given: Messenger) -> _T:
    """The result of ``attempt`` at the first start at which it raises no error.

    After the origin, the prior's centre and any that are ``given``, the starts lie ever further
    from the origin, or are drawn from the prior. If all fail, the error is that of the first.
    """
    starts, errors = [StartAt(near_origin), StartAt(near_prior), *given], list[Exception]()
    drawn = StartAt(lambda site: site["fn"].sample())
    for reach in _REACHES:
        starts += StartAt(functools.partial(near_origin, reach=reach)), drawn
    for start in starts:
        try:
            return attempt(start)
        except MODEL_ERRORS as error:
            errors = errors or [error]
    raise errors[0]
