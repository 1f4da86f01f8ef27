"""One draw from each of many small posteriors, by as many Hamiltonian chains run in step."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_TARGET_ACCEPT, _FIRST_STEP = 0.8, 0.5
_TRAVEL, _MAX_LEAPS = math.pi / 2, 32  # a quarter turn makes a standard normal forget its start
_TRANSITIONS, _MAX_ROUNDS = 8, 12  # in a round; and how many of those
_MAX_MEMORY = 0.3  # the correlation over a round, beyond its noise, of chains that have mixed
_MAX_STUCK = 0.01  # the share of chains that may have stood still for a whole round


def sample_each(
    log_density: Callable[[Tensor], Tensor], start: Tensor, generator: torch.Generator
) -> tuple[Tensor, bool]:
    """The last points of the chains, and whether they have forgotten where they were.

    The first round is warm-up. Rounds go on until one ends with no memory of its beginning.

    Args:
        log_density: from ``(chain, size)`` points to their ``(chain,)`` log densities, which
            should be roughly standard normal. NaN rejects a point.
        start: the first points.
        generator: the source of randomness.
    """

    @torch.enable_grad()
    def evaluate(z: Tensor) -> tuple[Tensor, Tensor]:
        value = log_density(z := z.detach().requires_grad_())
        return value.detach().nan_to_num(-math.inf), torch.autograd.grad(value.sum(), z)[0]

    z, step, count = start, _FIRST_STEP, len(start)
    value, grad = evaluate(z)
    for done in range(_MAX_ROUNDS):
        before = z
        for _ in range(_TRANSITIONS):
            # Steps of many sizes free a chain that is somewhere narrower than the rest.
            size = step * z.new_empty(count, 1).uniform_(0.4, 1.4, generator=generator)
            momentum = torch.empty_like(z).normal_(generator=generator)
            energy, moved, slope = momentum.square().sum(-1) / 2 - value, z, grad
            for _ in range(min(math.ceil(_TRAVEL / step), _MAX_LEAPS)):
                momentum = momentum + size / 2 * slope
                moved = moved + size * momentum
                reached, slope = evaluate(moved.where(moved.isfinite(), z))
                momentum = momentum + size / 2 * slope
            chance = (energy + reached - momentum.square().sum(-1) / 2).clamp(max=0).exp()
            chance = chance.nan_to_num(0.0)
            taken = torch.empty_like(chance).uniform_(generator=generator) < chance
            z, grad = moved.where(taken[:, None], z), slope.where(taken[:, None], grad)
            value = reached.where(taken, value)
            step *= math.exp(float(chance.mean()) - _TARGET_ACCEPT)
        if done and _has_mixed(before, z):
            return z, True
    return z, False


def _has_mixed(before: Tensor, after: Tensor) -> bool:
    if (before == after).all(-1).double().mean() > _MAX_STUCK:
        return False
    x, y = before - before.mean(0), after - after.mean(0)
    memory = ((x * y).sum(0) / (x.norm(dim=0) * y.norm(dim=0))).nan_to_num()
    return bool(memory.max() < _MAX_MEMORY + 3 / math.sqrt(len(x)))
