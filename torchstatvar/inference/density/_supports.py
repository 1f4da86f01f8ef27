"""From unconstrained coordinates to a site's support."""

from typing import Any

import torch
from torch.distributions import biject_to, constraints
from torch.distributions.transforms import IndependentTransform, Transform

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


def bounds(support: Any) -> list[torch.Tensor]:
    """The tensors that define ``support``."""
    if isinstance(support, constraints.Constraint):
        support = list(vars(support).values())
    if isinstance(support, list | tuple):
        return [x for part in support for x in bounds(part)]
    return [support] if isinstance(support, torch.Tensor) else []
