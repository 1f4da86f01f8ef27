"""What a prior believes before it sees data."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pyro
import torch

from .._checks import check_count
from .._errors import RangeWarning
from .._limits import check_counts
from .._random import forked_rng
from ..maps import Dynamics, spectral_radius
from ._base import Prior
from ._entries import off_diagonal

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def prior_draws(
    prior: Callable[..., Dynamics], dim: int, lags: int, *, draws: int = 1000, seed: int = 0
) -> Dynamics:
    """Independent draws of the dynamics.

    Args:
        prior: a :class:`Prior`, or any callable ``prior(dim, lags)`` that returns dynamics.
        dim: the number of series, m.
        lags: the order, p.
        draws: how many to make.
        seed: repeats them.

    Returns:
        Dynamics in float64, with the batch shape ``(draws,)``.

    >>> from torchstatvar.priors import Exchangeable
    >>> prior_draws(Exchangeable(), dim=3, lags=2, draws=50).pacf.shape
    torch.Size([50, 2, 3, 3])
    """
    for name, count in (("dim", dim), ("lags", lags), ("draws", draws)):
        check_count(name, count)
    check_count("seed", seed, 0)
    check_counts(5 * draws * lags * dim**2, dim=dim, lags=lags, draws=draws)
    if isinstance(prior, type) or not callable(prior):
        raise TypeError(f"prior must be a stationary prior, such as Adaptive(), not {prior!r}.")
    with forked_rng(seed, torch.device("cpu")), torch.no_grad(), pyro.poutine.block():
        if isinstance(prior, Prior) and _is_built_in(prior) and _is_built_in(prior.sigma):
            with pyro.plate("draws", draws):
                return prior(dim, lags, dtype=torch.float64, device="cpu")
        # A user's own code need not broadcast.
        options = {"dtype": torch.float64, "device": "cpu"} if isinstance(prior, Prior) else {}
        each = [prior(dim=dim, lags=lags, **options) for _ in range(draws)]
    return Dynamics(*(torch.stack(field).double() for field in zip(*each, strict=True)))


def _is_built_in(prior: object) -> bool:
    return type(prior).__module__.startswith(f"{__package__}.")


def plot_prior(
    prior: Callable[..., Dynamics], dim: int, lags: int, *, draws: int = 1000, seed: int = 0
) -> "Figure":
    """The prior densities of P's entries, on the diagonal and off it, and of the spectral radius.

    Humps near -1 and 1 mean that the prior on A is too wide: see :func:`unimodal_limit`.

    Args:
        prior: a :class:`Prior`, or any callable ``prior(dim, lags)`` that returns dynamics.
        dim: the number of series, m.
        lags: the order, p.
        draws: how many to make.
        seed: repeats them.

    Returns:
        A figure of three panels, or of two for one series.

    >>> from torchstatvar.priors import Exchangeable
    >>> len(plot_prior(Exchangeable(), dim=2, lags=2, draws=100).axes)
    3
    """
    from matplotlib import colormaps, pyplot

    with warnings.catch_warnings(action="ignore", category=RangeWarning):  # counted in the title
        dyn = prior_draws(prior, dim, lags, draws=draws, seed=seed).to("cpu")
    panels = {"Diagonal of P": dyn.pacf.diagonal(dim1=-2, dim2=-1)}
    if dim > 1:
        panels["Off-diagonal of P"] = off_diagonal(dyn.pacf)
    size = (3.6 * (len(panels) + 1), 3.2)
    figure, axes = pyplot.subplots(1, len(panels) + 1, figsize=size, layout="constrained")
    colours = colormaps["viridis"](np.linspace(0, 0.85, lags))
    for ax, (label, entries) in zip(axes, panels.items(), strict=False):
        for lag, colour in enumerate(colours):
            ax.stairs(*_density(entries[:, lag], -1.0, 51), color=colour, label=f"lag {lag + 1}")
        ax.set(xlabel=label, xlim=(-1, 1))
    axes[0].set_ylabel("Prior density")
    axes[0].legend(frameon=False, fontsize="small", ncols=1 + (lags - 1) // 8)
    radius = spectral_radius(dyn.phi)
    axes[-1].stairs(*_density(radius, 0.0, 40), fill=True, color=colours[0])
    axes[-1].set(xlabel="Spectral radius", xlim=(0, 1))
    if lost := int((~(radius < 1)).sum()):
        axes[-1].set_title(f"{lost} of {draws} draws round to 1", fontsize="small")
    return figure


def _density(values: torch.Tensor, lowest: float, bins: int) -> tuple[np.ndarray, np.ndarray]:
    counts, edges = np.histogram(values.numpy(), bins, (lowest, 1.0))
    return counts / (values.numel() * np.diff(edges)), edges
