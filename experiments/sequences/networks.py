"""A stack of the layers, and its rivals."""

from collections.abc import Callable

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
    They have no gate: a product of two inputs in every block extrapolates wildly. Each block can
    stand for one more pass around the oscillator's feedback loop, so depth counts more than width.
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
