"""The optimiser of the Silverbox networks, after SOAP (Vyas et al., 2024)."""

from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor


class Soap:
    """Adam in the eigenbases of each gradient's row and column products.

    Parameters of one shape move as a batch, so that a step of a deep stack is cheap.
    """

    FAST, SLOW = 0.95, 0.99  # the decay of the first moment, and of all second ones
    REFRESH = 20  # steps between eigendecompositions

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.groups: dict[torch.Size, list[Tensor]] = defaultdict(list)
        for x in parameters:
            self.groups[x.shape].append(x)
        self.state: dict[torch.Size, dict[str, Tensor]] = {shape: {} for shape in self.groups}
        self.steps = 0

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Move the parameters, and clear their gradients."""
        self.steps += 1
        rate *= (1 - self.SLOW**self.steps) ** 0.5 / (1 - self.FAST**self.steps)
        for shape, group in self.groups.items():
            g = torch.stack([x.grad for x in group]).view(len(group), -1, shape[-1])
            moves = self._direction(g, self.state[shape]).view(-1, *shape)
            for x, move in zip(group, moves, strict=True):
                x.add_(move, alpha=-rate)
                x.grad = None

    def _direction(self, g: Tensor, state: dict[str, Tensor]) -> Tensor:
        if not state:
            state.update(mean=0 * g, square=0 * g, rows=g @ g.mT, columns=g.mT @ g)
        state["rows"].lerp_(g @ g.mT, 1 - self.SLOW)
        state["columns"].lerp_(g.mT @ g, 1 - self.SLOW)
        if self.steps < self.REFRESH or self.steps % self.REFRESH == 0:
            for side, products in (("left", "rows"), ("right", "columns")):
                state[side] = torch.linalg.eigh(state[products].double())[1].float()
        left, right = state["left"], state["right"]
        state["mean"].lerp_(g, 1 - self.FAST)
        state["square"].lerp_((left.mT @ g @ right).square_(), 1 - self.SLOW)
        return (
            left @ (left.mT @ state["mean"] @ right / (state["square"].sqrt() + 1e-12)) @ right.mT
        )
