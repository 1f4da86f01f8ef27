"""A stack of the layers, its rivals, and the optimiser that trains them all."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from torchstatvar.nn import StateSpaceLayer

_BRANCH = 0.3  # shrinks each residual branch, so that the stack starts near the identity


class Unconstrained(StateSpaceLayer):
    """The same layer from the same start, without the map: ``a`` is the transition itself."""

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.a.data, self.b.data = (x.detach().clone() for x in super()._mapped(self.a.dtype))

    def _mapped(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return self.a, self.b


class Diagonal(StateSpaceLayer):
    """A complex diagonal transition, parameterised and normalised as a linear recurrent unit is."""

    def __init__(self, width: int, states: int, block: int, **options: tuple[float, float]) -> None:
        super().__init__(width, states, 2, **options)
        roots = torch.linalg.eigvals(self.phi.detach())[:, 0]
        self.a = nn.Parameter(torch.stack([-roots.abs().log(), roots.angle().abs()]).log())

    def _mapped(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        rate, angle = self.a.exp()
        cos, sin = (-rate).exp() * angle.cos(), (-rate).exp() * angle.sin()
        root = (-torch.expm1(-2 * rate)).sqrt().repeat_interleave(2)
        return torch.stack([cos, -sin, sin, cos], -1).view(-1, 2, 2), root[:, None] * self.b


class Stack(nn.Module):
    """Residual blocks, each a linear recurrent layer and a perceptron.

    Their ``x - tanh(x)`` is cubic near zero, as the oscillator's spring is, and linear far from it.
    They have no gate: a product of two inputs in every block extrapolates wildly.
    """

    def __init__(
        self, layer: type[StateSpaceLayer], depth: int, width: int, states: int, hidden: int
    ) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(1, width), nn.Linear(width, 1)
        self.blocks = nn.ModuleList(
            nn.ModuleList(
                [
                    layer(width, states, states, half_lives=(2, 20)),
                    nn.Sequential(
                        nn.Linear(width, hidden), nn.Tanhshrink(), nn.Linear(hidden, width)
                    ),
                ]
            )
            for _ in range(depth)
        )

    def forward(self, u: Tensor) -> Tensor:
        x = self.first(u)
        for layer, perceptron in self.blocks:
            y = layer(x)[0]
            x = x + _BRANCH * (y + perceptron(y))
        return self.last(x)


class Gru(nn.Module):
    """One GRU and a linear readout."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.gru, self.last = nn.GRU(1, hidden, batch_first=True), nn.Linear(hidden, 1)

    def forward(self, u: Tensor) -> Tensor:
        return self.last(self.gru(u)[0])


NETWORKS: dict[str, Callable[..., nn.Module]] = {
    "dense": lambda **sizes: Stack(StateSpaceLayer, **sizes),
    "diagonal": lambda **sizes: Stack(Diagonal, **sizes),
    "unconstrained": lambda **sizes: Stack(Unconstrained, **sizes),
    "gru": Gru,
}


class Soap:
    """Adam in the eigenbases of each gradient's row and column products, after SOAP."""

    FAST, SLOW = 0.95, 0.99  # the decay of the first moment, and of all second ones
    REFRESH = 20  # steps between eigendecompositions

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.state: dict[Tensor, dict[str, Tensor]] = {x: {} for x in parameters}
        self.steps = 0

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Move the parameters, and clear their gradients."""
        self.steps += 1
        rate *= (1 - self.SLOW**self.steps) ** 0.5 / (1 - self.FAST**self.steps)
        for x, state in self.state.items():
            g, x.grad = x.grad.reshape(-1, x.shape[-1]), None
            if not state:
                state.update(mean=0 * g, square=0 * g, rows=g @ g.T, columns=g.T @ g)
            state["rows"].addmm_(g, g.T, beta=self.SLOW, alpha=1 - self.SLOW)
            state["columns"].addmm_(g.T, g, beta=self.SLOW, alpha=1 - self.SLOW)
            if self.steps < self.REFRESH or self.steps % self.REFRESH == 0:
                for side, products in (("left", "rows"), ("right", "columns")):
                    state[side] = torch.linalg.eigh(state[products].double())[1].float()
            left, right = state["left"], state["right"]
            state["mean"].lerp_(g, 1 - self.FAST)
            state["square"].lerp_((left.T @ g @ right).square_(), 1 - self.SLOW)
            move = left.T @ state["mean"] @ right / (state["square"].sqrt() + 1e-12)
            x.add_((left @ move @ right.T).view_as(x), alpha=-rate)
