"""Any stationary prior as a prior for a VARMA: it is sampled twice, with one Sigma."""

import inspect
from collections.abc import Callable, Mapping

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor

from ..._checks import value_check
from ...maps import Dynamics, Root, VARMADynamics, join, to_var, unconstrain
from ...priors import Prior, dynamics_of_draw

PREFIX = "ma_"
PriorLike = Callable[..., Dynamics]


def sample_var(prior: PriorLike, dim: int, lags: int, root: Root = "symmetric") -> Dynamics:
    """Call ``prior``, and check what it returns."""
    dyn = prior(dim=dim, lags=lags, **_root_argument(prior, root))
    if not isinstance(dyn, Dynamics) or dyn.phi.shape[-3:-1] != (lags, dim):
        raise TypeError(
            f"prior(dim={dim}, lags={lags}) must sample its sites and return "
            "to_var(a, sigma) for that many series and lags."
        )
    return dyn


def sample_unit_var(prior: PriorLike, dim: int, lags: int) -> Dynamics:
    """Dynamics with the prior's A and with Gamma_0 = I. Sigma is sampled only if it must be."""
    identity = torch.eye(dim)
    if isinstance(prior, Prior) and _samples_a_alone(prior):
        return to_var(prior._on_diagonals()._a_given(identity, lags, "symmetric"), gamma0=identity)
    return to_var(unconstrain(sample_var(prior, dim, lags).pacf, "symmetric"), gamma0=identity)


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
    prior: PriorLike, dim: int, lags: int, ma_lags: int, root: Root = "symmetric"
) -> VARMADynamics:
    """Sample the prior's sites for phi, and again, with names that start "ma_", for theta.

    Sites whose names start with "sigma" are sampled once, and serve both.
    """
    if isinstance(prior, Prior) and _samples_a_alone(prior):
        prior._check_root(root)
        ar = sample_var(prior, dim, lags, root) if lags else None
        sigma = prior.sigma(dim, torch.empty(())) if ar is None else ar.sigma
        with _SecondPass({}):
            return join(ar, dynamics_of_draw(prior._a_given(sigma, ma_lags, root), sigma, root))
    with pyro.poutine.trace() as first:
        ar = sample_var(prior, dim, lags, root) if lags else None
    sites = first.trace.nodes
    with _SecondPass({name: sites[name]["value"] for name in sites if name.startswith("sigma")}):
        ma = sample_var(prior, dim, ma_lags, root)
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


def _samples_a_alone(prior: Prior) -> bool:
    kind = type(prior)
    return kind.__call__ is Prior.__call__ or kind._a_given is not Prior._a_given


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
