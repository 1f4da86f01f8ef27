"""The deep model's dynamics: learned or random, and shared or made per sequence."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.util import sum_rightmost
from torch import Tensor, nn
from torch.distributions import biject_to

from ..maps import (
    Dynamics,
    Root,
    check_root,
    covariance_from_free,
    free_from_covariance,
    from_pacf,
    to_var,
)
from ..nn import drift_of
from ..priors import Prior
from ._running import run_network

Shared = tuple[Tensor, Tensor]
_CORRELATIONS = (0.2, 1 - 1e-6)  # bounds on those across a mean gap, at the start
_START_LOG_SD = -3.0  # narrow, so that the first draws keep the dynamics that the data gave


class LatentDynamics(nn.Module):
    """``to_var(a + network(features), variance)``, of which ``a`` and the variance are shared.

    Under a prior, the guide of each of its sites is an independent normal on the unconstrained
    scale. Unlike an autoguide's, its parameters exist from the start.

    In continuous time the sum is the matrix of a ``StationaryOU``, whose starting ``log_rates``
    are for one mean gap between rows, and the dynamics are its drift.
    """

    root: Root = "symmetric"
    continuous = False
    log_rates: Tensor

    def __init__(
        self,
        dim: int,
        lags: int,
        prior: Prior | None,
        unit_variance: bool,
        network: nn.Module | None,
        root: Root,
        continuous: bool,
    ) -> None:
        super().__init__()
        check_root(root)
        self.root = root
        if root == "cholesky":  # A means something else, so a state dict of the other must not load
            self.register_buffer("cholesky_root", torch.zeros(0))
        self.dim, self.lags, self.prior, self.unit_variance = dim, lags, prior, unit_variance
        self.network, self.continuous = network, continuous
        if continuous:
            self.register_buffer("log_rates", torch.zeros(dim))
        if prior is None:
            self.a = nn.Parameter(torch.zeros(lags, dim, dim))
            if not unit_variance:
                self.free_variance = nn.Parameter(torch.zeros(dim * (dim + 1) // 2))
            return
        if not isinstance(prior, Prior):
            raise TypeError(f"prior must be a stationary tsv.priors.Prior, not {prior!r}.")
        prior._check_root(root)
        with torch.random.fork_rng([]), poutine.block(), _real_device():
            trace = poutine.trace(self.sample_shared).get_trace(torch.eye(dim))
        laws: dict[str, Any] = {name: site["fn"] for name, site in trace.iter_stochastic_nodes()}
        self.supports = {name: law.support for name, law in laws.items()}
        shapes = [biject_to(law.support).inverse_shape(law.shape()) for law in laws.values()]
        self.locs = nn.ParameterList(torch.zeros(shape) for shape in shapes)
        self.log_sds = nn.ParameterList(torch.full(shape, _START_LOG_SD) for shape in shapes)

    @property
    def eye(self) -> Tensor:
        """The identity, made when needed: a state dict would not restore a buffer of it."""
        like = self.a if self.prior is None else self.locs[0]
        return torch.eye(self.dim, dtype=like.dtype, device=like.device)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """White noise, and under a prior a narrow guide."""
        for x in self.parameters(recurse=False) if self.prior is None else self.locs:
            x.zero_()
        for x in () if self.prior is None else self.log_sds:
            x.fill_(_START_LOG_SD)
        for x in self.buffers(recurse=False):
            x.zero_()

    def start(self, correlation: Tensor) -> None:
        """Start at the VAR(1) with unit variance and this ``Cov(x[t], x[t-1])``.

        From zero, Adam would need thousands of steps to reach the large A of persistent dynamics.
        """
        if self.continuous:
            rates = -correlation.norm(dim=1).clamp(*_CORRELATIONS).log()
            self.log_rates.copy_(rates.log())
            self.a.copy_((correlation - correlation.T).triu() / (4 * rates.outer(rates).sqrt()))
            return
        a = correlation.new_zeros(self.lags, self.dim, self.dim)
        a[0] = from_pacf(correlation, root=self.root)
        sigma = self.eye - correlation @ correlation.T
        if self.prior is None:
            self.a.copy_(a)
            if not self.unit_variance:
                self.free_variance.copy_(free_from_covariance(sigma))
            return
        values = {"a": a, "sigma": self.eye.to(a) if self.unit_variance else sigma}
        values |= self.prior._on_diagonals()._start(values, self.root)
        for (name, support), loc in zip(self.supports.items(), self.locs, strict=True):
            if name in values:
                loc.copy_(biject_to(support).inv(values[name]))

    def model(self) -> Shared:
        """Sample the shared A and variance from their prior, or take their estimates."""
        if self.prior is not None:
            return self.sample_shared(self.eye)
        return self.a, self.eye if self.unit_variance else covariance_from_free(self.free_variance)

    def sample_shared(self, eye: Tensor) -> Shared:
        """Sample them from the prior, in the dtype and on the device of the identity ``eye``."""
        assert self.prior is not None
        prior = self.prior._on_diagonals()
        variance = eye if self.unit_variance else prior.sigma(self.dim, eye.new_empty(()))
        return prior._a_given(variance, self.lags, self.root), variance

    def guide(self) -> Shared:
        """Sample the same from their approximate posterior."""
        if self.prior is None:
            return self.model()
        values = {}
        sites = zip(self.supports.items(), self.locs, self.log_sds, strict=True)
        for (name, support), loc, log_sd in sites:
            normal = dist.Normal(loc, log_sd.exp(), validate_args=False).to_event()
            free = pyro.sample(f"{name}_unconstrained", normal, infer={"is_auxiliary": True})
            value = (transform := biject_to(support))(free)
            stretch, batch = transform.log_abs_det_jacobian(free, value), free.dim() - loc.dim()
            log_density = -sum_rightmost(stretch, stretch.dim() - batch)
            point = dist.Delta(value, log_density, value.dim() - batch, validate_args=False)
            values[name] = pyro.sample(name, point)
        with poutine.block(), poutine.condition(data=values):
            return self.model()

    def forward(self, shared: Shared, features: Tensor) -> Dynamics | Tensor:
        """The dynamics of sequences with these ``(..., context_dim + embedding_dim)`` features."""
        a, variance = shared
        if self.network is not None:
            change = run_network(self.network, features.flatten(0, -2))
            if change.shape[1:].numel() != a.shape[-3:].numel():
                raise ValueError(
                    f"dynamics_net must give lags * dim * dim = {a.shape[-3:].numel()} numbers a "
                    f"sequence, not {tuple(change.shape[1:])}."
                )
            a = a + change.reshape(*features.shape[:-1], *a.shape[-3:])
        if self.continuous:
            return drift_of(a[..., 0, :, :], self.log_rates)
        if self.unit_variance:
            return to_var(a, gamma0=variance, root=self.root)
        return to_var(a, variance, root=self.root)


def _real_device() -> torch.device:
    """The default device, unless that is "meta", on which a prior's bounds would have no values."""
    device = torch.get_default_device()
    return torch.device("cpu") if device.type == "meta" else device
