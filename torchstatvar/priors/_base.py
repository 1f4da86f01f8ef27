"""What every stationary prior shares."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._checks import as_size
from .._device import checks_are_deferred
from .._dispatch import capturing
from .._errors import RangeWarning
from ..maps import Dynamics, Root, is_held, to_var
from ._hyper import Hyperparameters
from ._sigma import HierarchicalSigma, InverseWishartSigma

GivenSigma = Callable[[Tensor, Root], Tensor]
"""From Sigma and the root of the map to A."""


@dataclass(frozen=True, kw_only=True)
class Prior(Hyperparameters):
    """A prior on the unconstrained matrices A and, independently, on Sigma.

    Calling one inside a Pyro model samples its sites and returns the dynamics. To write your own,
    override :meth:`sample_a`, and name the axes of your sites in ``dims``. The call takes the
    ``root`` of :func:`~torchstatvar.to_var`; under "cholesky" the order of the series matters.

    Args:
        sigma: the prior for the variance of the noise.

    >>> import pyro, pyro.distributions as dist
    >>> class Ridge(Prior):
    ...     def sample_a(self, dim, lags, like):
    ...         zero = like.new_zeros(lags, dim, dim)
    ...         return pyro.sample("a", dist.Normal(zero, 0.2).to_event(3))
    >>> Ridge()(dim=3, lags=2).phi.shape
    torch.Size([2, 3, 3])
    """

    sigma: Callable[[int, Tensor], Tensor] = field(default_factory=InverseWishartSigma)

    dims: ClassVar[dict[str, tuple[str, ...]]] = {}
    """For each site, the names of its axes: "lag", "row", "col", "series", "entry" or your own."""

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        cls.dims = {"sigma_scale": ("series",)} | cls.dims  # any prior may take HierarchicalSigma

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.sigma, type) or not callable(self.sigma):
            raise TypeError(
                "sigma must be a prior for Sigma, such as LKJSigma() with its brackets, or a "
                f"callable sigma(dim, like), not {self.sigma!r}."
            )

    def sample_a(self, dim: int, lags: int, like: Tensor) -> Tensor:
        """Sample the prior's sites, and give A.

        Args:
            dim: the number of series, m.
            lags: the order, p.
            like: a tensor of the dtype and on the device to use.

        Returns:
            ``(..., p, m, m)`` matrices. Any leading axes are those of enclosing plates.
        """
        raise NotImplementedError(f"{type(self).__name__} must define sample_a.")

    def __call__(
        self,
        dim: int,
        lags: int,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        root: Root = "symmetric",
    ) -> Dynamics:
        """Sample the prior's sites, and map them to dynamics.

        Args:
            dim: the number of series, m.
            lags: the order, p.
            dtype: of the sites; by default, torch's.
            device: likewise.
            root: as in :func:`~torchstatvar.to_var`.

        Returns:
            Dynamics whose ``phi`` is ``(..., p, m, m)``. Any leading axes are those of plates.
        """
        self._check_root(root)
        dim, lags = as_size("dim", dim), as_size("lags", lags)
        like = torch.empty((), dtype=dtype, device=device)
        return dynamics_of_draw(*self._sample(dim, lags, like, root), root)

    def _check_root(self, root: Root) -> None:
        """Refuse a root under which the prior would not be what it says."""

    def _sample_sites(self, dim: int, lags: int, like: Tensor) -> GivenSigma:
        """Sample the sites behind A, which come before Sigma's, though A may depend on Sigma."""
        a = self.sample_a(dim, lags, like)
        return lambda sigma, root: a

    def _sample(self, dim: int, lags: int, like: Tensor, root: Root) -> tuple[Tensor, Tensor]:
        a_given, sigma = self._sample_sites(dim, lags, like), self.sigma(dim, like)
        return a_given(sigma, root), sigma

    def _a_given(self, sigma: Tensor, lags: int, root: Root) -> Tensor:
        """Sample matrices for a Sigma that is already drawn, as the MA part of a VARMA needs."""
        return self._sample_sites(sigma.shape[-1], lags, sigma.new_empty(()))(sigma, root)

    def _start(self, guess: dict[str, Tensor], root: Root) -> dict[str, Tensor]:
        """Starting values for other sites, that agree with a ``guess`` at "a" and "sigma"."""
        start = getattr(self.sigma, "_start", None)
        return {} if start is None else start(guess["sigma"])

    def _on_diagonals(self) -> Self:
        """This prior with A and Sigma centred on diagonals, unless it was given a count of factors.

        That suits hidden series, which have no lags or shocks of their own since any rotation of
        them serves as well. It is also what every prior was in formats 1 and 2.
        """
        if isinstance(self.sigma, HierarchicalSigma) and self.sigma.factors is None:
            return self._with(sigma=HierarchicalSigma(self.sigma.anchor, factors=0))
        return self

    def _with(self, **changes: object) -> Self:
        """``dataclasses.replace``, without a call of whatever constructor a subclass has."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


def on_diagonals(prior: Any) -> Any:
    """:meth:`Prior._on_diagonals`, which leaves a plain callable as it is."""
    return prior._on_diagonals() if isinstance(prior, Prior) else prior


def matrices_of(prior: object, like: Tensor, lags: int, root: Root) -> tuple[Tensor, Tensor] | None:
    """Sample A and Sigma without the map, if the map is all that a call of ``prior`` adds.

    The last axis of ``like`` counts the series.
    """
    if not isinstance(prior, Prior) or type(prior).__call__ is not Prior.__call__:
        return None
    prior._check_root(root)
    return prior._sample(like.shape[-1], lags, like.new_empty(()), root)


def broadcasts(prior: object) -> bool:
    """Whether ``prior`` is known to take many draws of its sites at once, along a first axis.

    The mark counts only on the very class that bears it, since a subclass may sample otherwise.
    """
    parts = prior, getattr(prior, "sigma", None)
    return all(vars(type(part)).get("_broadcasts", False) for part in parts)


def dynamics_of_draw(a: Tensor, sigma: Tensor, root: Root = "symmetric") -> Dynamics:
    """``to_var``, except that a forward draw from the far tail warns instead of raising.

    Pyro runs a model forward merely to count its plates, and a tail draw must not end an inference
    that would never have gone there. Under a gradient the error stands, as a divergence.
    """
    unread = a.is_meta or checks_are_deferred() or capturing(a, sigma)
    if a.requires_grad or sigma.requires_grad or unread:
        return to_var(a, sigma, root=root)
    dyn = to_var(a, sigma, root=root, check=False)
    if lost := int((~is_held(dyn)).sum()):
        warnings.warn(
            f"{lost} of {dyn.batch_shape.numel()} draws of A lie beyond what {dyn.phi.dtype} can "
            "hold: their dynamics are non-stationary by rounding, or NaN. For prior predictive "
            "draws use float64 or a tighter prior; a sampler never accepts such values.",
            RangeWarning,
            stacklevel=3,
        )
    return dyn
