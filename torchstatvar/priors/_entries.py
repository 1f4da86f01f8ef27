"""Entries with a learned scale, in coordinates where a sampler meets no funnel.

Sampling ``x ~ F(loc, scale)`` directly fails when the scale is small, and sampling
``(x - loc) / scale`` fails when the data pin x down. With ``width^2 = scale^2 + KNEE^2`` and
``q = scale / width``, the same law is::

    raw ~ F(q loc, width)
    x = (1 - q^2) loc + q raw

This is the first choice for scales well above ``KNEE`` and the second well below it.
"""

import math
from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .._device import constant
from ._families import centred_normal, soft_laplace

KNEE = 0.06  # the standard error of an entry of A, from a few hundred rows

Family = Callable[[Tensor], dist.TorchDistribution]
"""From a scale to a law that is centred on zero."""


def unit_for(dim: int, lags: int) -> float:
    """The unit of a raw site, in which Pyro's default starts are ordinary processes at any size."""
    return 1 / math.sqrt(dim * lags)


def diagonal_unit(lags: int) -> float:
    """The same, for a site that holds only the diagonals."""
    return unit_for(4, lags)


def sample_entries(
    name: str, scale: Tensor, *, unit: float, event_dim: int, family: Family = centred_normal
) -> Tensor:
    """Draw ``x ~ family(scale)`` through the site ``name``, which holds ``raw / unit``."""
    width = _width(scale, unit)
    return scale / width * pyro.sample(name, family(width).to_event(event_dim))


def sample_diagonals(name: str, loc: Tensor, scale: Tensor, *, dim: int) -> Tensor:
    """Likewise ``dim`` entries a lag from ``SoftLaplace(loc, scale)``, each ``(..., p, 1)``."""
    unit = diagonal_unit(loc.shape[-2])
    width = _width(scale, unit)
    step = scale / width
    centre = step * loc / unit**2
    law = soft_laplace(centre.expand(*centre.shape[:-1], dim), width)
    return loc + step * (pyro.sample(name, law.to_event(2)) - centre)


def _width(scale: Tensor, unit: float) -> Tensor:
    return scale.hypot(constant(KNEE, scale)) / unit


def off_diagonal(x: Tensor) -> Tensor:
    """``(..., m, m)`` matrices without their diagonals, as ``(..., m, m - 1)``."""
    m = x.shape[-1]
    skewed = x.flatten(-2)[..., 1:].unflatten(-1, (m - 1, m + 1))[..., :m]
    return skewed.reshape(*x.shape[:-2], m, m - 1)


def assemble(diagonal: Tensor, others: Tensor) -> Tensor:
    """The matrices with this ``(..., m)`` diagonal and this :func:`off_diagonal`."""
    m = diagonal.shape[-1]
    skewed = torch.nn.functional.pad(others.reshape(*others.shape[:-2], m - 1, m), (0, 1))
    flat = torch.nn.functional.pad(skewed.flatten(-2), (1, 0))
    return flat.unflatten(-1, (m, m)) + diagonal.diag_embed()


def record(a: Tensor) -> Tensor:
    """Name A in the trace, so that ``Predictive`` and a ``Fit`` hold it."""
    return pyro.deterministic("a", a, event_dim=3)


def whole_start(a: Tensor) -> dict[str, Tensor]:
    """A start near ``(p, m, m)`` matrices, for a prior that samples them all as "a_raw"."""
    return {"a_raw": a / unit_for(a.shape[1], len(a))}


def split_start(diagonal: Tensor, a: Tensor) -> dict[str, Tensor]:
    """The same, for a prior that samples a ``(p, m)`` diagonal apart from the rest of ``a``."""
    lags, dim = diagonal.shape
    return {
        "diagonal_raw": diagonal / diagonal_unit(lags),
        "off_diagonal_raw": off_diagonal(a) / unit_for(dim, lags),
    }


def raw_sds(dim: int, lags: int, rows: int) -> dict[str, float]:
    """About the posterior sds of the two sites of :func:`split_start`, after so many rows."""
    sd = 1 / math.sqrt(rows + KNEE**-2)
    return {"diagonal_raw": sd / diagonal_unit(lags), "off_diagonal_raw": sd / unit_for(dim, lags)}
