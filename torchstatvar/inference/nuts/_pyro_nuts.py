"""Pyro's NUTS on a flat log density, with the statistics that Pyro does not keep."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from pyro.infer import NUTS
from pyro.infer.mcmc.nuts import _TreeInfo
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from ..density import LogDensity

_KEY = "u"
_FIRST_STEP = 0.5  # about right for a density that comes whitened
# Pyro's default swings so widely that the averaged step size comes out too small.
_STEP_DAMPING = 0.12


class Tuning(NamedTuple):
    """What a sampler aims for."""

    target_accept: float
    max_tree_depth: int


class Stats(NamedTuple):
    """One transition, under ArviZ's names."""

    lp: float
    energy: float
    acceptance_rate: float
    step_size: float
    n_steps: int
    tree_depth: int
    diverging: bool


Sampler = Callable[[LogDensity, int, int, int, Tuning, int], Iterator[tuple[np.ndarray, Stats]]]
"""As :func:`run_pyro`."""


class _Potential(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, density: LogDensity) -> Tensor:
        value, ctx.grad = density(u.numpy(force=True))
        return u.new_tensor(-value)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return -grad * torch.from_numpy(ctx.grad), None


class _FlatNUTS(NUTS):
    """Pyro builds the trees and adapts the step size; only the leapfrog step is replaced.

    Pyro's own goes through autograd and a mass matrix, at many times the cost of our gradient.
    The density comes whitened, so the mass matrix is the identity.
    """

    def __init__(self, density: LogDensity, step_size: float, tuning: Tuning) -> None:
        super().__init__(
            potential_fn=lambda z: _Potential.apply(z[_KEY], density),
            step_size=step_size,
            adapt_mass_matrix=False,
            target_accept_prob=tuning.target_accept,
            max_tree_depth=tuning.max_tree_depth,
        )
        self._density = density
        self._adapter._step_size_adapt_scheme = DualAveraging(gamma=_STEP_DAMPING)

    def _build_basetree(
        self,
        z: Any,
        r: Any,
        z_grads: Any,
        log_slice: Tensor,
        direction: int,
        energy_current: Tensor,
    ) -> _TreeInfo:
        step = self.step_size if direction == 1 else -self.step_size
        momentum = r[_KEY].numpy() - 0.5 * step * z_grads[_KEY].numpy()
        position = z[_KEY].numpy() + step * momentum
        value, grad = self._density(position)
        momentum += 0.5 * step * grad
        energy = 0.5 * float(momentum.dot(momentum)) - value
        self._initial_energy = energy_current.item()
        error = math.inf if math.isnan(energy) else energy - self._initial_energy
        diverging, accept = error > self._max_sliced_energy, math.exp(min(-error, 0.0))

        z = {_KEY: torch.from_numpy(position)}
        self._energies.append((z, energy))
        self._accept_sum += accept
        self._diverged |= diverging
        r, z_grads = {_KEY: torch.from_numpy(momentum)}, {_KEY: torch.from_numpy(-grad)}
        unscaled = {(_KEY,): r[_KEY]}
        potential, weight, accepts = torch.from_numpy(np.array([-value, -error, accept])).unbind()
        end = z, r, unscaled, z_grads
        return _TreeInfo(
            *end, *end, z, potential, z_grads, unscaled, weight, False, diverging, accepts, 1
        )

    def _is_turning(self, r_left_unscaled: Any, r_right_unscaled: Any, r_sum: Any) -> bool:
        left, right, total = (r[_KEY,].numpy() for r in (r_left_unscaled, r_right_unscaled, r_sum))
        rho = total - 0.5 * (left + right)
        return bool(left.dot(rho) <= 0 or right.dot(rho) <= 0)

    def transition(self) -> tuple[np.ndarray, Stats]:
        """Take one draw."""
        self._energies: list[tuple[object, float]] = []
        self._accept_sum, self._diverged, step_size = 0.0, False, self.step_size
        # Overflow is how a trajectory diverges, and the tree needs neither validation nor autograd.
        with np.errstate(all="ignore"), pyro.validation_enabled(False), torch.inference_mode():
            self.sample(self.initial_params)
        z, potential, _ = self._fetch_from_cache()
        energy = next((e for leaf, e in self._energies if leaf is z), self._initial_energy)
        steps = len(self._energies)
        rate, depth = self._accept_sum / steps, steps.bit_length()
        stats = Stats(-potential.item(), energy, rate, step_size, steps, depth, self._diverged)
        return z[_KEY].numpy(), stats


def run_pyro(
    density: LogDensity, size: int, warmup: int, draws: int, tuning: Tuning, seed: int
) -> Iterator[tuple[np.ndarray, Stats]]:
    """From the origin, ``warmup`` transitions that adapt the step size and then ``draws`` more."""
    torch.default_generator.manual_seed(seed)
    kernel = _FlatNUTS(density, _FIRST_STEP, tuning)
    kernel.initial_params = {_KEY: torch.zeros(size, dtype=torch.float64, device="cpu")}
    # Pyro ends adaptation at step t - 1 of t, and so needs one more to average the step size.
    with np.errstate(all="ignore"):
        kernel.setup(warmup + 1 if warmup else 0)
    for _ in range(warmup + draws):
        yield kernel.transition()
