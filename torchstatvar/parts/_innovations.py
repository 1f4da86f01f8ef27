"""Innovations that are normal given their scales: ``root(Sigma) @ (sqrt(scales) * z)``."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from ..maps import Root
from ._part import Array, Parameters, Part

INNOVATIONS: dict[str, type["Innovations"]] = {}
"""Every law that ``noise=`` can name. A subclass of :class:`Innovations` enters itself."""


class Evidence(NamedTuple):
    """What a row says of a scale s: a likelihood of ``s^(-counts / 2) exp(-squares / (2 s))``.

    Both are ``(..., m)``. This is exact, with counts of one, where the row shows its innovation.
    """

    squares: Tensor
    counts: Tensor


class Innovations(Part, ABC):
    """A law of the scales, which have a mean of one, so that Sigma stays the variance.

    A subclass names itself, as in ``class Laplace(Innovations, noise="laplace")``, and writes
    ``scales``; and ``sample``, if the law has parameters. The rest has defaults that serve any law
    whose rows are independent. The methods read the parameters from ``values``, with any leading
    axes of draws, since forecasts use them too.

    Attributes:
        path: the name in a posterior of the ``(time, 1 or m)`` logs of the scales.
        root: which root of Sigma. With one scale it makes no difference, and Cholesky's is cheap.
        per_series: whether each series has an independent scale. If not, all share one.
        persistent: whether a row's scales depend on the last row's.
        closed_form: whether it has ``log_density``.
        needs_small_steps: whether NUTS is known to diverge at its usual acceptance rate.
    """

    path: ClassVar[str] = "log_scale"
    path_array: ClassVar[Array] = Array(("time", "scale"), internal=True)
    root: ClassVar[Root] = "cholesky"
    per_series: ClassVar[bool] = False
    persistent: ClassVar[bool] = False
    closed_form: ClassVar[bool] = False
    needs_small_steps: ClassVar[bool] = False

    def __init_subclass__(cls, noise: str) -> None:
        INNOVATIONS[noise] = cls

    @staticmethod
    @abstractmethod
    def scales(values: Parameters, last: Tensor | None) -> Distribution:
        """The law of a row's ``(..., 1 or m)`` scales given the ``last``; None at the first row."""

    @classmethod
    def propose(cls, values: Parameters, prior: Distribution, evidence: Evidence) -> Distribution:
        """A law near that of the scales given their row, for particles to be drawn from."""
        return prior

    @classmethod
    def place(cls, values: Parameters, raw: Tensor, level: Tensor) -> Tensor:
        """The logs of the scales, from ``(..., time, 1 or m)`` coordinates of about unit sd.

        ``level`` is about where the data put them, given Sigma.
        """
        return raw

    @classmethod
    def log_prior(cls, values: Parameters, logs: Tensor) -> Tensor:
        """The log density of the coordinates from which ``place`` made these ``logs``."""
        logs = logs.movedim(-2, 0)
        return (cls.scales(values, None).log_prob(logs.exp()) + logs).sum((0, -1))

    @classmethod
    def log_density(cls, values: Parameters, white: Tensor) -> Tensor:
        """By row, that of ``(..., time, m)`` errors of unit variance, whatever their scales."""
        raise NotImplementedError

    @classmethod
    def cells(cls, values: Parameters, typical: Tensor, given: Tensor) -> Distribution:
        """The law of each entry of an innovation, whose variances are ``given`` at drawn scales.

        Those at scales of one are ``typical``, from which a closed form may do without the draw.
        """
        return Normal(torch.zeros_like(given), given.sqrt(), validate_args=False)


def innovations_named(noise: str) -> type[Innovations]:
    """The law that ``noise=`` names, other than the Gaussian."""
    if not isinstance(noise, str) or noise not in INNOVATIONS:
        raise ValueError(
            f"noise={noise!r} is not known: choose from {['gaussian', *sorted(INNOVATIONS)]}."
        )
    return INNOVATIONS[noise]
