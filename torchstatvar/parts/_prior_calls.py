"""Calls of any stationary prior: for a VAR, twice over for a VARMA, and for A alone.

Each takes the rows ``y`` that the dynamics are for, and reads only their width and their device.
"""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import TypeGuard, TypeVar

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor

from .._checks import value_check
from ..maps import Dynamics, Root, VARMADynamics, eye_like, join, unconstrain
from ..priors import Prior, dynamics_of_draw
from ._spec import PriorLike

PREFIX = "ma_"
_Drawn = TypeVar("_Drawn")


def sample_var(prior: PriorLike, y: Tensor, lags: int, root: Root = "symmetric") -> Dynamics:
    """Call ``prior``, and check what it returns."""
    dim = y.shape[-1]
    if _samples_a_alone(prior):
        return prior(dim, lags, device=y.device, root=root)
    # A function is told of no device. A default one slows every call, so it holds only here.
    with contextlib.nullcontext() if y.is_cpu else y.device:
        dyn = prior(dim=dim, lags=lags, **_root_argument(prior, root))
    if not isinstance(dyn, Dynamics) or dyn.phi.shape[-3:-1] != (lags, dim):
        raise TypeError(
            f"prior(dim={dim}, lags={lags}) must sample its sites and return "
            "to_var(a, sigma) for that many series and lags."
        )
    return dyn


def sample_matrices(
    prior: PriorLike, y: Tensor, lags: int, ma_lags: int
) -> tuple[Tensor | None, Tensor | None]:
    """A and its moving-average twin, for a model that sets Sigma itself; None for an order of 0."""

    def draw(order: int) -> Tensor:
        if _samples_a_alone(prior):
            return prior._a_given(eye_like(y), order, "symmetric")
        return unconstrain(sample_var(prior, y, order).pacf, "symmetric")

    return _twice(draw, lags, ma_lags) if ma_lags else (draw(lags), None)


def _root_argument(prior: PriorLike, root: Root) -> dict[str, Root]:
    """A prior need know nothing of roots, unless it is asked for another than the usual."""
    if root == "symmetric":
        return {}
    try:
        inspect.signature(prior).bind_partial(root=root)
    except TypeError:
        raise TypeError(
            f"With root={root!r}, the prior is called as prior(dim, lags, root), and must pass "
            "root on to to_var. Give it that argument."
        ) from None
    return {"root": root}


def sample_varma(
    prior: PriorLike, y: Tensor, lags: int, ma_lags: int, root: Root = "symmetric"
) -> VARMADynamics:
    """Sample the prior's sites for phi, and again, with names that start "ma_", for theta.

    Sites whose names start with "sigma" are sampled once, and serve both.
    """
    if _samples_a_alone(prior):
        prior._check_root(root)
        ar = sample_var(prior, y, lags, root) if lags else None
        sigma = prior.sigma(y.shape[-1], y.new_empty(())) if ar is None else ar.sigma
        with _SecondPass({}):
            return join(ar, dynamics_of_draw(prior._a_given(sigma, ma_lags, root), sigma, root))
    ar, ma = _twice(lambda order: sample_var(prior, y, order, root), lags, ma_lags)
    if ar is not None:
        _check_shared("sigma", ar.sigma, ma.sigma)
    return join(ar, ma)


def site_dims(prior: object) -> dict[str, tuple[str, ...]]:
    """The names of the axes of the prior's sites, and of their moving-average copies."""
    own = dict(getattr(prior, "dims", {}))
    copied = own | dict.fromkeys(("a", "pacf"), ("lag", "row", "col"))
    return own | {
        PREFIX + name: tuple("ma_lag" if axis == "lag" else axis for axis in axes)
        for name, axes in copied.items()
    }


def _samples_a_alone(prior: object) -> TypeGuard[Prior]:
    return isinstance(prior, Prior) and type(prior).__call__ is Prior.__call__


def _twice(draw: Callable[[int], _Drawn], lags: int, ma_lags: int) -> tuple[_Drawn | None, _Drawn]:
    """``draw`` at each order. The second call shares the sites of Sigma, and renames the others."""
    with pyro.poutine.trace() as first:
        drawn = draw(lags) if lags else None
    sites = first.trace.nodes
    with _SecondPass({name: sites[name]["value"] for name in sites if name.startswith("sigma")}):
        return drawn, draw(ma_lags)


class Reserved(Messenger):
    """Refuses a site of the prior that would be taken for one of the model's."""

    def __init__(self, names: set[str]) -> None:
        super().__init__()
        self.names = names

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] in self.names:
            raise ValueError(
                f"The prior has a site called {msg['name']!r}, a name that the model uses itself. "
                "Rename it."
            )


class _SecondPass(Messenger):
    """Answers the ``shared`` sites unseen by any other handler, and renames the rest."""

    def __init__(self, shared: Mapping[str, Tensor | None]) -> None:
        super().__init__()
        self.shared = shared

    def _pyro_sample(self, msg: Message) -> None:
        name = str(msg["name"])
        if name in self.shared:
            msg["value"], msg["done"], msg["stop"] = self.shared[name], True, True
        elif not name.startswith("sigma"):
            msg["name"] = PREFIX + name


@value_check
def _check_shared(name: str, first: Tensor, second: Tensor) -> None:
    if not torch.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True):
        raise ValueError(
            "With ma_lags the prior is called twice, and both calls must give the same Sigma. "
            f"Return to_var(a, sigma), with Sigma made only of sites whose names start with "
            f"{name!r}; or subclass priors.Prior."
        )
