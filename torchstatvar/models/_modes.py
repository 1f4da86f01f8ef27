"""What ``periods=`` adds to the hidden series: levels that wander, and cycles that change."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..maps import Dynamics, eye_like, to_var
from ..nn import StationaryModes

_HARMONICS = 6  # of the shortest period
_SHAPES = 8  # cycles of the shortest period, at most; its k-th harmonic has 1 / k as many
_OTHER_SHAPES = 2  # those of a longer period: its seasonal pattern, and one way for that to vary
_TURNS = 4  # of a cycle, at least, over which its size and phase are measured for a start
_MEMORY = (0.5, 0.99)  # bounds on a mode's starting correlation across that many rows
_AVERAGED = 2 / 3  # of the variance of a random walk's change is left between its moving averages
_SMOOTHED = 1.5  # times as much as its moving average does a level move
_LASTING = 64  # turns of the longest period in the half-life of a lasting level
_LASTING_SHARE = 0.15  # of the variance of a passing level's steps, in a lasting one's
_LEAST_SD = 0.01  # of a hidden series that the modes explain, or that the data have no room for


class Modes(nn.Module):
    """``x[t] = mixing @ (loadings @ u[t] + v[t])``, for the VAR v and the modes u.

    These are two levels for each hidden series, and then damped rotations. A passing level reverts
    as the data's moving averages do, and a lasting one takes over a shift that stays. The mixing is
    fixed at the start so that x has unit variance, as v has, and as networks learn best from.

    A rotation that hardly decays is a seasonal mean whose phase is read from the data. So the
    model needs no calendar, and a sequence or window may begin anywhere in the cycle.

    The levels' half-lives and loadings are measured at the start, and not learned. The likelihood
    looks one row ahead, and would slow them until forecasts no longer follow a shift.
    """

    mixing: Tensor

    def __init__(self, dim: int, periods: Sequence[float]) -> None:
        super().__init__()
        first, self.span = min(periods), max(periods)
        self.shapes = dict.fromkeys(sorted(periods, reverse=True), min(dim, _OTHER_SHAPES))
        for k in range(1, max(min(_HARMONICS, int(first / 2)), 1) + 1):
            self.shapes[first / k] = math.ceil(min(dim, _SHAPES) / k)
        self.scales = StationaryModes(
            half_lives=[turns * self.span for turns in (_TURNS, _LASTING) for _ in range(dim)],
            periods=[period for period, count in self.shapes.items() for _ in range(count)],
            period_half_lives=_TURNS * self.span,
            learn_periods=False,
        )
        self.loadings = nn.Parameter(torch.empty(dim, self.scales.dim))
        self.register_buffer("mixing", torch.empty(dim, dim))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.normal_(self.loadings, std=self.loadings.shape[1] ** -0.5)
        nn.init.eye_(self.mixing).mul_(0.5**0.5)

    def forward(self) -> tuple[Dynamics, Tensor]:
        """The dynamics of u, and the map from u and v, side by side, to x."""
        a = self._fixed_levels(self.scales.a.double(), -2)
        reading = torch.cat([self.mixing @ self._fixed_levels(self.loadings, -1), self.mixing], -1)
        # Both roots give the same dynamics to these blocks, and this one needs no eigenvalues.
        return to_var(a, gamma0=eye_like(a), root="cholesky"), reading.double()

    def _fixed_levels(self, x: Tensor, axis: int) -> Tensor:
        """``x``, with no gradient for the levels along that axis of modes."""
        levels, cycles = x.tensor_split([2 * len(self.mixing)], axis)
        return torch.cat([levels.detach(), cycles], axis)

    def start(self, paths: Tensor, present: Tensor, sizes: Tensor) -> Tensor:
        """Start at the moving averages of orthonormal ``(sequence, time, dim)`` paths.

        A cycle's size and phase are the moving average of the paths, turned back by its angle.
        The paths count by their ``sizes`` in the data. Returns the rest of them, orthonormal too.
        """
        sizes, rows = sizes.double().clamp(min=_LEAST_SD), present.sum() ** 0.5
        paths = paths * sizes * rows
        times = torch.arange(paths.shape[1], dtype=paths.dtype, device=paths.device)[:, None]
        level, loadings, memory = _slow_part(paths, present, self.span, paths.shape[-1])
        paths, half_lives = paths - level, [_AVERAGED * memory]
        half_lives.append(torch.full_like(memory, _LASTING * self.span))
        lasting = (_LASTING_SHARE * half_lives[1] / half_lives[0]).sqrt()
        columns = [_SMOOTHED * loadings, _SMOOTHED * loadings * lasting]
        for period, count in self.shapes.items():
            turn, span = (2j * math.pi * times / period).exp(), max(self.span, _TURNS * period)
            wave, loadings, memory = _slow_part(paths / turn, present, span, count)
            sides = 1 if period == 2 else 2  # a real wave is two that turn opposite ways
            paths = paths - sides * (wave * turn).real
            columns.append(sides**0.5 * torch.stack([loadings.real, -loadings.imag], -1).flatten(1))
            half_lives.append(memory)
        rest = paths * present[..., None] / (sizes * rows)
        variances, vectors = torch.linalg.eigh((rest.mT @ rest).sum(0))
        sds = variances.clamp(min=_LEAST_SD**2).sqrt()
        whiten = vectors / sds @ vectors.T
        self.mixing.copy_(vectors * sds @ vectors.T)
        self.loadings.copy_(whiten / sizes @ torch.cat(columns, 1))
        self.scales.log_half_lives.copy_(torch.cat(half_lives).log())
        return rest @ whiten


def _slow_part(x: Tensor, present: Tensor, span: float, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """The leading components of a moving average: their sum, their loadings and half-lives."""
    rows, seen = round(span), present[..., None].double()
    average = seen * _moving_sum(x * seen, rows) / _moving_sum(seen, rows).clamp(min=1)
    flat = average[present]
    variances, vectors = torch.linalg.eigh(flat.T @ flat.conj() / len(flat))
    variances, vectors = variances.flip(0)[:rank], vectors.flip(1)[:, :rank]
    scores = average @ vectors.conj()
    early, late = scores[:, :-rows] * seen[:, rows:], scores[:, rows:] * seen[:, :-rows]
    size = (early.abs().square() + late.abs().square()).sum((0, 1)) / 2
    memory = ((early.conj() * late).real.sum((0, 1)) / size).nan_to_num().clamp(*_MEMORY)
    return scores @ vectors.T, vectors * variances.clamp(min=1e-6).sqrt(), -rows / memory.log2()


def _moving_sum(x: Tensor, rows: int) -> Tensor:
    totals = pad(x, (0, 0, rows // 2 + 1, (rows - 1) // 2)).cumsum(1)
    return totals[:, rows:] - totals[:, :-rows]
