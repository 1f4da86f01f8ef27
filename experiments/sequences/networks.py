"""A stack of the layers, and its rivals."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchstatvar.nn import StateSpaceLayer

_FEEDBACK = 0.3  # shrinks the perceptron's output, so that the stack starts near a linear one
_BOUND = 100.0  # of that output, far beyond its use, so that only a transition can overflow
_STEP = 0.5  # the share of the way that each block moves the path; a whole step can diverge
_DEPTHS = 10, 20  # each training step draws a depth, so that no one depth is learned
# Outside training. Shorter steps lead to the same path, and still converge on louder inputs.
_SAFE_STEP, _SAFE_DEPTH = 0.2, 100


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
    """Blocks that share their weights: a perceptron, and then a linear recurrent layer.

    Each block drives the layer by the input and by the perceptron of the path so far, a step late.
    So the stack converges on a system with its nonlinearity inside the feedback loop, as the
    oscillator's is, and yet every block runs over the whole sequence at once.
    """

    def __init__(self, layer: type[StateSpaceLayer], width: int, states: int, hidden: int) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(1, width), nn.Linear(width, 1)
        self.layer = layer(width, states, states, half_lives=(2, 20))
        self.perceptron = nn.Sequential(
            nn.Linear(width, hidden),
            nn.Tanhshrink(),  # cubic near zero, as the spring is, and linear far from it
            nn.Linear(hidden, width),
            nn.Hardtanh(-_BOUND, _BOUND),
        )

    def forward(self, u: Tensor) -> Tensor:
        step, depth = _SAFE_STEP, _SAFE_DEPTH
        if self.training:
            step, depth = _STEP, int(torch.randint(_DEPTHS[0], _DEPTHS[1] + 1, ()))
        drive = self.first(u)
        x = self.layer(drive)[0]
        for _ in range(depth):
            late = nn.functional.pad(self.perceptron(x), (0, 0, 1, -1))
            x = x.lerp(self.layer(drive + _FEEDBACK * late)[0], step)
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
