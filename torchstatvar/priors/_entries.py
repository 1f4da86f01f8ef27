"""Entries with a learned scale, in coordinates where a sampler meets no funnel.

Sampling ``x ~ F(loc, scale)`` directly fails when the scale is small, and sampling
``(x - loc) / scale`` fails when the data pin x down. With ``width^2 = scale^2 + KNEE^2`` and
``q = scale / width``, the same law is::

    raw ~ F(q loc, width)
    x = (1 - q^2) loc + q raw

This is the first choice for scales well above ``KNEE`` and the second well below it.
"""

import math

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._device import constant
from ..maps import Root
from ._base import Prior
from ._families import CentredT, normal

KNEE = 0.06  # the standard error of an entry of A, from a few hundred rows


class ScaleMixture(Prior):
    """A prior under which the entries of A, the site "a_raw", are independent given scales."""

    def _start(self, guess: dict[str, Tensor], root: Root) -> dict[str, Tensor]:
        return super()._start(guess, root) | {"a_raw": guess["a"] / _unit_of(guess["a"])}


def _unit_of(matrices: Tensor) -> float:
    """The unit of a raw site, in which Pyro's default starts are ordinary processes at any size."""
    return 1 / math.sqrt(matrices.shape[-2] * matrices.shape[-3])


def diagonal_unit(lags: int) -> float:
    """The unit of a raw site that holds only the diagonals."""
    return 0.5 / math.sqrt(lags)


def sample_entries(name: str, scale: Tensor, df: float | None = None) -> Tensor:
    """Normal or Student t entries with this ``(..., p, m, n)`` scale, through the site ``name``."""
    width = scale.hypot(constant(KNEE, scale)) / _unit_of(scale)
    law = normal(width) if df is None else CentredT(df, width)
    return scale / width * pyro.sample(name, law.to_event(3))


def sample_links(scale: Tensor, df: float | None = None) -> Tensor:
    """``(..., p, m, m)`` matrices with zeros on the diagonal, and entries of this scale off it."""
    if scale.shape[-1] == 1:
        return torch.zeros_like(scale)
    return _with_zero_diagonal(sample_entries("off_diagonal_raw", off_diagonal(scale), df))


def sample_diagonals(loc: Tensor, scale: Tensor, dim: int) -> Tensor:
    """``dim`` entries a lag from ``SoftLaplace(loc, scale)``, each of which is ``(..., p, 1)``."""
    unit = diagonal_unit(loc.shape[-2])
    width = scale.hypot(constant(KNEE, scale)) / unit
    step = scale / width
    centre = step * loc / unit**2
    law = dist.SoftLaplace(centre.expand(*centre.shape[:-1], dim), width, validate_args=False)
    return loc + step * (pyro.sample("diagonal_raw", law.to_event(2)) - centre)


def off_diagonal(x: Tensor) -> Tensor:
    """``(..., m, m)`` matrices without their diagonals, as ``(..., m, m - 1)``."""
    m = x.shape[-1]
    skewed = x.flatten(-2)[..., 1:].unflatten(-1, (m - 1, m + 1))[..., :m]
    return skewed.reshape(*x.shape[:-2], m, m - 1)


def _with_zero_diagonal(others: Tensor) -> Tensor:
    m = others.shape[-2]
    skewed = pad(others.reshape(*others.shape[:-2], m - 1, m), (0, 1))
    return pad(skewed.flatten(-2), (1, 0)).unflatten(-1, (m, m))


def assemble(diagonal: Tensor, others: Tensor) -> Tensor:
    """The matrices with this ``(..., m)`` diagonal and this :func:`off_diagonal`."""
    return _with_zero_diagonal(others) + diagonal.diag_embed()


def record(a: Tensor) -> Tensor:
    """Name A in the trace, so that ``Predictive`` and a ``Fit`` hold it."""
    return pyro.deterministic("a", a, event_dim=3)


def split_start(diagonal: Tensor, links: Tensor) -> dict[str, Tensor]:
    """The raw sites for a ``(p, m)`` diagonal, and for what ``(p, m, m)`` links have off it."""
    return {
        "diagonal_raw": diagonal / diagonal_unit(len(diagonal)),
        "off_diagonal_raw": off_diagonal(links) / _unit_of(links),
    }


def raw_sds(dim: int, lags: int, rows: int) -> dict[str, float]:
    """About the posterior sds of the two sites of :func:`split_start`, after so many rows."""
    sd = 1 / math.sqrt(rows + KNEE**-2)
    return {"diagonal_raw": sd / diagonal_unit(lags), "off_diagonal_raw": sd * (dim * lags) ** 0.5}
