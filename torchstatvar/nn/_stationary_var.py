"""The stationary VAR as a layer."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._checks import as_size, check_covariance, check_square, result_dtype, value_check
from .._limits import check_counts
from ..maps import (
    Dynamics,
    Root,
    VARMADynamics,
    check_root,
    covariance_from_free,
    free_from_covariance,
    from_var,
    to_var,
    to_varma,
)
from ..process import log_likelihood, simulate, varma_log_likelihood, varma_next_row, varma_simulate

_check_variance = value_check(check_covariance)


class StationaryVAR(torch.nn.Module):
    """A learnable VAR(p) that is stationary for every value of its parameters.

    ``y[t] = phi[0] @ y[t-1] + ... + phi[p-1] @ y[t-p] + eps[t]``, with ``eps[t] ~ N(0, sigma)``.
    It starts as white noise. Calling it returns its :class:`~torchstatvar.Dynamics`. Under
    ``PyroModule[StationaryVAR]``, ``a`` and the variance that it holds may be a ``PyroSample``.

    Args:
        dim: the number of series, m.
        lags: the order, p.
        ma_lags: the order of a moving-average part, q. With one, the layer is what
            :class:`StationaryVARMA` describes.
        sigma: the ``(..., m, m)`` variance of the noise to start from; the identity by default.
        gamma0: the stationary variance to start from, to be held instead of ``sigma``.
        learn_variance: whether that variance is learned or stays fixed.
        root: as in :func:`~torchstatvar.to_var`.
        batch_shape: the shape of a batch of independent processes.
        device: of the parameters; by default that of the variance given, or torch's.
        dtype: of the parameters, likewise.

    Attributes:
        a: the ``(..., p, m, m)`` unconstrained matrices.
        ma_a: the ``(..., q, m, m)`` ones of the moving-average part, if there is one.
        free_variance: the ``(..., m (m + 1) / 2)`` unconstrained numbers behind a learned variance.
        sigma: the current variance of the noise, unless the layer holds ``gamma0``.
        gamma0: the current stationary variance, if the layer holds that.

    >>> layer = StationaryVAR(dim=3, lags=2, gamma0=torch.eye(3), learn_variance=False)
    >>> y = layer.rsample(50, (8,)).detach()
    >>> layer.log_prob(y).sum().backward()
    >>> layer().phi.shape, layer.a.grad.shape
    (torch.Size([2, 3, 3]), torch.Size([2, 3, 3]))
    """

    def __init__(
        self,
        dim: int,
        lags: int = 1,
        *,
        ma_lags: int = 0,
        sigma: Tensor | None = None,
        gamma0: Tensor | None = None,
        learn_variance: bool = True,
        root: Root = "symmetric",
        batch_shape: Sequence[int] = (),
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        dim = as_size("dim", dim)
        ma_lags = as_size("ma_lags", ma_lags, 0)
        lags = as_size("lags", lags, 0 if ma_lags else 1)
        size = math.prod(batch_shape) * (lags + ma_lags + 1) * dim**2
        check_counts(size, dim=dim, lags=lags, ma_lags=ma_lags, batch_size=math.prod(batch_shape))
        check_root(root)
        if sigma is not None and gamma0 is not None:
            raise ValueError("Give sigma or gamma0, not both: each determines the other.")
        if ma_lags and gamma0 is not None:
            raise ValueError("Only a VAR can hold gamma0. With ma_lags, give sigma instead.")
        self.dim, self.lags, self.ma_lags, self.root = dim, lags, ma_lags, root
        self._held, start = ("sigma", sigma) if gamma0 is None else ("gamma0", gamma0)
        given = start is not None
        if start is None:
            start = torch.eye(dim, device=device, dtype=dtype)
        check_square(self._held, start)
        # Not buffers, so that they outlive ``to_empty`` and stay out of the state dict.
        self._starts = {self._held: start.detach().clone()} if given else {}
        if start.shape[-1] != dim:
            raise ValueError(f"{self._held} is for {start.shape[-1]} series, but dim is {dim}.")
        _check_variance(self._held, start)
        if dtype is None and not start.is_floating_point():
            dtype = torch.get_default_dtype()
        batch = torch.broadcast_shapes(tuple(batch_shape), start.shape[:-2])
        start = start.detach().to(device=device, dtype=dtype).expand(*batch, dim, dim)
        # An empty parameter would never get a gradient, which distributed training waits for.
        for name, count in (("a", lags), ("ma_a", ma_lags)):
            if count:
                setattr(self, name, torch.nn.Parameter(start.new_zeros(*batch, count, dim, dim)))
        if learn_variance:
            self.free_variance = torch.nn.Parameter(free_from_covariance(start))
        else:
            self.register_buffer("fixed_variance", start.clone())
        self._learn_variance = learn_variance

    @classmethod
    def from_var(
        cls, phi: Tensor, sigma: Tensor, *, learn_variance: bool = True, root: Root = "symmetric"
    ) -> Self:
        """Make a layer that starts at a given VAR.

        Args:
            phi: ``(..., p, m, m)`` stationary coefficients. Their batch becomes the layer's.
            sigma: ``(..., m, m)`` variance of the noise.
            learn_variance: whether ``sigma`` is learned or stays fixed.
            root: as in :func:`~torchstatvar.to_var`.

        Returns:
            A layer whose dynamics have this ``phi`` and ``sigma``.

        Raises:
            DomainError: ``phi`` is not stationary.

        >>> StationaryVAR.from_var(torch.tensor([[[0.5]]]), torch.eye(1))().phi.detach()
        tensor([[[0.5000]]])
        """
        return cls._starting_at(sigma, learn_variance, root, a=from_var(phi, sigma, root=root))

    @classmethod
    def _starting_at(cls, sigma: Tensor, learn: bool, root: Root, **matrices: Tensor) -> Self:
        """A layer that starts at ``a``, and at ``ma_a`` if that is given too."""
        both = torch.broadcast_tensors(*(x[..., :0, :, :] for x in matrices.values()))
        orders = [*(x.shape[-3] for x in matrices.values()), 0]
        layer = cls(
            sigma.shape[-1],
            orders[0],
            ma_lags=orders[1],
            sigma=sigma,
            learn_variance=learn,
            root=root,
            batch_shape=both[0].shape[:-3],
            dtype=result_dtype(*both),
        )
        layer._starts |= {name: x.detach().clone() for name, x in matrices.items()}
        layer.reset_parameters()
        return layer

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Go back to the values that the layer was built with, as is needed after ``to_empty``.

        >>> with torch.device("meta"):
        ...     layer = StationaryVAR(dim=1)
        >>> layer.to_empty(device="cpu").reset_parameters()
        >>> layer().gamma0.item()
        1.0
        """
        for name, x in (*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)):
            if name in ("a", "ma_a"):
                x.copy_(self._start(name, x, otherwise=torch.zeros_like(x)))
            elif name in ("free_variance", "fixed_variance"):
                identity = torch.eye(self.dim, dtype=x.dtype, device=x.device)
                variance = self._start(self._held, x, otherwise=identity)
                x.copy_(free_from_covariance(variance) if self._learn_variance else variance)

    def _start(self, name: str, like: Tensor, *, otherwise: Tensor) -> Tensor:
        start = self._starts.get(name, otherwise)
        if start.is_meta and not like.is_meta:
            raise ValueError(
                f"The layer was given its {name} on the meta device, which holds no values to go "
                f"back to. Load a state dict, or make {name} on the CPU and pass device='meta'."
            )
        return start.to(like)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_starts" not in state:  # saved by a release that kept none; a fixed variance is one
            fixed = self._buffers.get("fixed_variance")
            self._starts = {} if fixed is None else {self._held: fixed.clone()}

    def __getattr__(self, name: str) -> Tensor:  # type: ignore[override]
        # Not a property, which would refuse the assignment of a PyroSample.
        try:
            return super().__getattr__(name)  # type: ignore[return-value]
        except AttributeError:
            if name != self.__dict__.get("_held"):
                raise
        if self._learn_variance:
            return covariance_from_free(self.free_variance)
        return self.fixed_variance

    def forward(self) -> Dynamics | VARMADynamics:
        """Map the current parameters to a stationary process.

        Returns:
            Its :class:`~torchstatvar.Dynamics`, whose ``phi`` is ``(*batch_shape, p, m, m)``; or
            with ``ma_lags``, its :class:`~torchstatvar.VARMADynamics`.
        """
        if self.ma_lags:
            return to_varma(self.a if self.lags else None, self.ma_a, self.sigma, root=self.root)
        return to_var(self.a, root=self.root, **{self._held: getattr(self, self._held)})

    def log_prob(self, y: Tensor) -> Tensor:
        """The exact log likelihood of zero-mean series, whose first rows follow the stationary law.

        Args:
            y: ``(..., time, m)``. Only with ``ma_lags`` may it hold NaN; for a VAR with gaps, pass
                the layer's dynamics to :func:`~torchstatvar.process.marginal_log_likelihood`.

        Returns:
            One number a series, in the shape that ``(...)`` and the layer's batch broadcast to.
        """
        return (varma_log_likelihood if self.ma_lags else log_likelihood)(self(), y)

    def rsample(
        self, duration: int, sample_shape: Sequence[int] = (), *, history: Tensor | None = None
    ) -> Tensor:
        """Draw zero-mean paths.

        Args:
            duration: the number of rows.
            sample_shape: the shape of the independent draws.
            history: ``(..., time, m)`` rows to continue. Without them, the paths start in the
                stationary law.

        Returns:
            Differentiable ``(*sample_shape, ..., duration, m)`` paths, where ``...`` is the batch
            of the layer and of ``history``.
        """
        duration = as_size("duration", duration)
        dyn = self()
        batch = dyn.batch_shape
        if history is not None:
            batch = torch.broadcast_shapes(batch, history.shape[:-2])
        noise = dyn.phi.new_empty(*sample_shape, *batch, duration, self.dim).normal_()
        return (varma_simulate if self.ma_lags else simulate)(dyn, noise, history=history)

    def transition(self, history: Tensor) -> torch.distributions.MultivariateNormal:
        """The law of the next row, as the prior of a latent state that is drawn step by step.

        Args:
            history: the ``(..., time, m)`` rows so far. Any number will do, even none.

        Returns:
            Pyro's normal distribution, which is also one of torch's, with the batch shape ``(...)``
            and the event shape ``(m,)``.
        """
        from pyro.distributions import MultivariateNormal  # importing the layers loads only torch

        dyn = self()
        if self.ma_lags:
            mean, scale = varma_next_row(dyn, history)
        else:
            mean = simulate(dyn, dyn.phi.new_zeros(1, self.dim), history=history)[..., 0, :]
            scale = dyn.scales[..., min(history.shape[-2], self.lags), :, :]
        return MultivariateNormal(mean, scale_tril=scale.to(result_dtype(mean, scale)))

    def extra_repr(self) -> str:
        kind = "learned" if self._learn_variance else "fixed"
        orders = f"lags={self.lags}" + f", ma_lags={self.ma_lags}" * bool(self.ma_lags)
        return f"dim={self.dim}, {orders}, {self._held}={kind}, root={self.root!r}"
