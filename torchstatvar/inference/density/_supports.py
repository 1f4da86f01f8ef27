"""From unconstrained coordinates to a site's support, and a density of zero outside it."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from pyro.distributions.util import scale_and_mask, sum_rightmost
from torch import Tensor
from torch.distributions import (
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    biject_to,
    constraints,
)
from torch.distributions.transforms import ComposeTransform, IndependentTransform, Transform

from ..._errors import DomainError
from ...distributions import covariance

_MIXTURE: Any = getattr(constraints, "MixtureSameFamilyConstraint", ())  # older torch has none


def bijection(support: Any) -> Transform:
    """``biject_to``, and also for the supports that torch leaves out: mixtures' and Wishart's."""
    if isinstance(support, constraints.independent):
        inner = bijection(support.base_constraint)
        return IndependentTransform(inner, support.reinterpreted_batch_ndims)
    if isinstance(support, _MIXTURE) and not bounds(support):
        return bijection(support.base_constraint)
    return biject_to(covariance if support is constraints.positive_definite else support)


def bounds(support: Any) -> list[Tensor]:
    """The tensors that define ``support``."""
    if isinstance(support, constraints.Constraint):
        support = list(vars(support).values())
    if isinstance(support, list | tuple):
        return [x for part in support for x in bounds(part)]
    return [support] if isinstance(support, Tensor) else []


def log_prob(law: Any, value: Any, observed: bool) -> Tensor:
    """``law.log_prob(value)``, but minus infinity beyond the bounds of its support.

    There torch either raises an error or applies its formula regardless, and neither is right when
    a bound or the value moves with a sampled one. A latent site lies in its declared support by
    construction, but that of a mixture or a transformed law can be wider than the true one.
    """
    method = type(law).log_prob
    if method is Independent.log_prob:
        parts = log_prob(law.base_dist, value, observed)
        return sum_rightmost(parts, law.reinterpreted_batch_ndims)
    if method is MaskedDistribution.log_prob and law._mask is not False:
        return scale_and_mask(log_prob(law.base_dist, value, observed), mask=law._mask)
    if method is MixtureSameFamily.log_prob:
        value = value.unsqueeze(-1 - len(law.event_shape))
        parts = log_prob(law.component_distribution, value, True)
        return (parts + law.mixture_distribution.logits).logsumexp(-1)
    breaches = _breaches(law, lambda: value) if observed else []
    if method is TransformedDistribution.log_prob:
        breaches += _breaches(law.base_dist, lambda: ComposeTransform(law.transforms).inv(value))
    try:
        density = law.log_prob(value)
    except ValueError as error:  # as under validate_args=True
        if any(breach.any() for breach in breaches):
            raise DomainError(*error.args) from error
        raise
    for breach in breaches:
        density = density.masked_fill(sum_rightmost(breach, len(law.event_shape)) > 0, -math.inf)
    return density


def _breaches(law: Any, value: Callable[[], Any]) -> list[Tensor]:
    """For each bound of ``law``'s support, whether ``value()`` lies beyond it."""
    try:
        support = law.support
    except (AttributeError, NotImplementedError):  # a user's own law need not declare one
        return []
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return [
        beyond(torch.as_tensor(value()), getattr(support, name))
        for name, beyond in (("lower_bound", torch.lt), ("upper_bound", torch.gt))
        if hasattr(support, name)
    ]
