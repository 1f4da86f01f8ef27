"""Stationary dynamics whose time scales have names: decays and damped rotations."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._checks import is_number, result_dtype
from ..maps import Dynamics, to_var

# By default a cycle keeps half of its size over this many turns: enough to be seen as a cycle, and
# few enough for its size and phase to follow the data.
_TURNS = 4.0


def _as_scales(name: str, values: Any, above: float, reason: str) -> tuple[float, ...]:
    if hasattr(values, "tolist"):
        values = values.tolist()
    many = isinstance(values, Iterable) and not isinstance(values, str)
    scales = tuple(values) if many else (values,)
    for x in scales:
        if not (is_number(x) and x > above):
            raise ValueError(f"{name} must be finite numbers above {above}, not {x!r}. {reason}")
    return tuple(map(float, scales))


def as_periods(periods: Any) -> tuple[float, ...]:
    """One period or several, as a tuple; refuses what is not a period."""
    reason = "A period is the number of rows in one cycle, such as 24 for a day of hourly rows."
    return _as_scales("periods", periods, 1, reason)


def as_half_lives(name: str, half_lives: Any) -> tuple[float, ...]:
    """The same for half-lives."""
    return _as_scales(name, half_lives, 0, "A half-life is a number of rows.")


def as_span(half_lives: Any) -> tuple[float, ...]:
    """The shortest and the longest of the half-lives that a layer starts from."""
    span = _as_scales("half_lives", half_lives, 0, "A half-life is a length of time.")
    if len(span) != 2 or span[0] > span[1]:
        raise ValueError(f"half_lives must be (shortest, longest), not {half_lives!r}.")
    return span


def rotations(radius: Tensor, angle: Tensor) -> Tensor:
    """``(..., 2 n, 2 n)`` block-diagonal matrices, from ``(..., n)`` radii and angles."""
    cos, sin = radius * angle.cos(), radius * angle.sin()
    diagonal, below = (torch.stack(x, -1).flatten(-2) for x in ([cos, cos], [sin, 0 * sin]))
    below = below[..., :-1].diag_embed(-1)
    return diagonal.diag_embed() + below - below.mT


class StationaryModes(torch.nn.Module):
    """Learnable decays and damped rotations: a VAR(1) of unit variance, one block for each mode.

    A decay of half-life h is one state, ``x[t] = r x[t-1] + sqrt(1 - r^2) z[t]`` with
    ``r = 2^(-1/h)``. A rotation is two, which also turn by ``2 pi / period`` at each step, so that
    the autocorrelation of either is ``r^k cos(2 pi k / period)``. The decays come first. Calling
    the layer returns its :class:`~torchstatvar.Dynamics`.

    Args:
        half_lives: one for each decay, in rows.
        periods: one for each rotation, in rows; above 1, and not necessarily whole. Give 24, 12
            and 8 for a day and its harmonics.
        period_half_lives: of the rotations, one for all or one each; four periods by default.
        learn_half_lives: whether the half-lives of both kinds are learned, or stay fixed.
        learn_periods: the same for the periods. Fix those that a calendar sets.
        device: of the parameters.
        dtype: of the parameters.

    Attributes:
        dim: the number of states, ``len(half_lives) + 2 * len(periods)``.
        lags: 1.

    >>> modes = StationaryModes(half_lives=(3, 50), periods=(24, 168))
    >>> modes().phi.shape
    torch.Size([1, 6, 6])
    >>> modes.periods.detach().round()
    tensor([ 24., 168.])
    """

    lags = 1
    log_half_lives: Tensor
    free_periods: Tensor  # log(period - 1)

    def __init__(
        self,
        half_lives: float | Iterable[float] = (),
        periods: float | Iterable[float] = (),
        *,
        period_half_lives: float | Iterable[float] | None = None,
        learn_half_lives: bool = True,
        learn_periods: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        decays, cycles = as_half_lives("half_lives", half_lives), as_periods(periods)
        if not decays and not cycles:
            raise ValueError("There is no mode: give half_lives, periods or both.")
        if period_half_lives is None:
            period_half_lives = [_TURNS * period for period in cycles]
        damping = as_half_lives("period_half_lives", period_half_lives)
        if len(damping) == 1:
            damping *= len(cycles)
        if len(damping) != len(cycles):
            raise ValueError(
                f"There are {len(cycles)} periods, but {len(damping)} period_half_lives. "
                "Give one for all, or one each."
            )
        self._decays, self.dim = len(decays), len(decays) + 2 * len(cycles)
        self._starts = {
            "log_half_lives": [math.log(h) for h in decays + damping],
            "free_periods": [math.log(period - 1) for period in cycles],
        }
        for name, learn in (("log_half_lives", learn_half_lives), ("free_periods", learn_periods)):
            start = torch.tensor(self._starts[name], device=device, dtype=dtype)
            # An empty parameter would never get a gradient, which distributed training waits for.
            if learn and len(start):
                self.register_parameter(name, torch.nn.Parameter(start))
            else:
                self.register_buffer(name, start)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Go back to the values that the layer was built with, as is needed after ``to_empty``."""
        for name, start in self._starts.items():
            x = getattr(self, name)
            x.copy_(x.new_tensor(start))

    @property
    def half_lives(self) -> Tensor:
        """The current half-life of each decay, in rows."""
        return self.log_half_lives[: self._decays].exp()

    @property
    def periods(self) -> Tensor:
        """The current period of each rotation, in rows."""
        return 1 + self.free_periods.exp()

    @property
    def period_half_lives(self) -> Tensor:
        """The current half-life of each rotation, in rows."""
        return self.log_half_lives[self._decays :].exp()

    @property
    def a(self) -> Tensor:
        """The ``(1, dim, dim)`` unconstrained matrix, for ``to_var(a, gamma0=identity)``.

        Each block is ``r / sqrt(1 - r^2)`` times its rotation.
        """
        rate = math.log(2) * (-self.log_half_lives.double()).exp()
        size = (-rate).exp() * (-torch.expm1(-2 * rate)).rsqrt()
        turns = rotations(size[self._decays :], math.tau / (1 + self.free_periods.double().exp()))
        a = torch.block_diag(size[: self._decays].diag_embed(), turns)
        return a[None].to(result_dtype(self.log_half_lives))

    def forward(self) -> Dynamics:
        """Map the current time scales to a VAR(1).

        Returns:
            Its dynamics, whose ``phi`` is ``(1, dim, dim)`` and whose ``gamma0`` is the identity.
        """
        a = self.a
        return to_var(a, gamma0=torch.eye(self.dim, dtype=a.dtype, device=a.device))

    def extra_repr(self) -> str:
        if self.log_half_lives.is_meta:
            return f"dim={self.dim}"
        names = ("half_lives", "periods", "period_half_lives")
        scales = {name: getattr(self, name).tolist() for name in names}
        return ", ".join(
            f"{name}=[{', '.join(f'{x:.4g}' for x in xs)}]" for name, xs in scales.items() if xs
        )
