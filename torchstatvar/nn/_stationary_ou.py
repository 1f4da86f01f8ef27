"""Stationary dynamics in continuous time."""

import math

import torch
from torch import Tensor

from .._checks import as_size, check_finite, check_tensor, result_dtype, value_check
from .._device import checks_are_deferred
from .._dispatch import as_array, capturing
from .._limits import check_counts
from ..maps import Transitions, eye_like, symmetrize
from ..process import is_readable
from ._stationary_modes import as_span

_TERMS, _RADIUS = 12, 0.25  # of the exponential's series, which is exact to rounding within that
_MOST_SQUARINGS = 42  # they reach 1e12 times the shortest time scale; a longer gap counts as that
_SPARE_SQUARINGS = 8  # in a captured graph, which then serves drifts 256 times as fast


class StationaryOU(torch.nn.Module):
    """A learnable Ornstein-Uhlenbeck process whose law is N(0, I) at every time.

    ``dx = F x dt + L dB``, with ``F = W - W' - L L' / 2``. Every stable Ornstein-Uhlenbeck process
    is similar to one of these. Calling it on the times of some rows gives their
    :class:`~torchstatvar.Transitions`: ``phi = expm(F dt)`` and ``sigma = I - phi phi'``. It starts
    as independent decays. Under ``PyroModule[StationaryOU]``, ``a`` may be a ``PyroSample``.

    Args:
        dim: the number of states, m.
        half_lives: the shortest and the longest half-life to start from, in the unit of the times.
            The states' are spaced evenly between them on a log scale.
        device: of the parameters.
        dtype: of the parameters.

    Attributes:
        a: an ``(m, m)`` unconstrained matrix, which starts at zero and has no unit. Its diagonal
            is the log of each state's rate of decay, over the rate that it started with. The
            entries below correlate the noise, and those above are W, in units of those rates.

    >>> process = StationaryOU(1, half_lives=(2, 2))
    >>> process(torch.tensor([0.0, 2.0, 2.0, 6.0])).phi.detach().flatten()
    tensor([1.0000, 0.5000, 1.0000, 0.2500])
    """

    log_rates: Tensor  # of decay, at the start

    def __init__(
        self,
        dim: int,
        *,
        half_lives: tuple[float, float] = (1.0, 10.0),
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dim, self._span = as_size("dim", dim), as_span(half_lives)
        check_counts(dim**2, dim=dim)
        self.a = torch.nn.Parameter(torch.empty(dim, dim, device=device, dtype=dtype))
        self.register_buffer("log_rates", self.a.new_empty(dim))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Go back to the values that the layer was built with, as is needed after ``to_empty``."""
        for x in self.parameters(recurse=False):
            x.zero_()
        ends = (math.log(math.log(2) / half_life) for half_life in self._span)
        torch.linspace(next(ends), next(ends), self.dim, out=self.log_rates)

    @property
    def drift(self) -> Tensor:
        """The current ``(m, m)`` matrix F."""
        return drift_of(a := self.a, self.log_rates).to(result_dtype(a))

    @property
    def half_lives(self) -> Tensor:
        """The ``(m,)`` times in which the roots of F halve, longest first."""
        rates = -torch.linalg.eigvals(drift_of(a := self.a, self.log_rates)).real
        return (math.log(2) / rates.sort().values).to(result_dtype(a))

    def forward(self, times: Tensor) -> Transitions:
        """The steps from each time to the next.

        Args:
            times: ``(..., time)``, which may repeat but not fall. Pad a short sequence with its
                last time. Times far from zero need float64 or whole numbers to keep their gaps.

        Returns:
            ``(..., time, m, m)`` transitions, in the layer's precision. The first is the identity.

        Raises:
            ValueError: a time is not finite, or is before the one that it follows.
        """
        check_tensor("times", times)
        if not times.dim() or not times.numel():
            raise ValueError(
                f"times must have shape (..., time), not empty, but has {tuple(times.shape)}."
            )
        if times.device != (a := self.a).device:
            raise ValueError(f"times is on {times.device}, but the layer is on {a.device}.")
        token = _check_times("times", times)
        exact = times.double() if times.is_floating_point() else times.long()
        gaps = exact.diff(prepend=exact[..., :1]).double()
        steps = discretize(drift_of(a, self.log_rates), gaps if token is None else gaps + token)
        return steps.to(result_dtype(a))

    def extra_repr(self) -> str:
        return f"dim={self.dim}"


def drift_of(a: Tensor, log_rates: Tensor) -> Tensor:
    """F in float64, from ``(..., m, m)`` matrices like ``StationaryOU.a`` and the first rates."""
    x = a.double()
    size = (2 * (log_rates + x.diagonal(0, -2, -1)).exp()).sqrt()
    lower, upper = eye_like(x) + x.tril(-1) / x.shape[-1] ** 0.5, x.triu(1)
    return size[..., None] * (upper - upper.mT - lower @ lower.mT / 2) * size[..., None, :]


def discretize(drift: Tensor, gaps: Tensor) -> Transitions:
    """The steps of a ``(..., m, m)`` drift over ``(..., time)`` gaps.

    It scales and squares ``phi - I`` and not ``phi``. So a short gap keeps its digits however often
    it is halved, ``sigma`` is no difference of nearly equal terms, and a gap of zero gives zero.
    """
    longest = gaps.detach().amax().clamp(min=1e-100)
    speed = drift.detach().abs().sum(-1).amax() / _RADIUS
    squarings = _count_squarings(speed * longest)
    if squarings == _MOST_SQUARINGS:
        gaps, longest = (torch.minimum(x, 2.0**squarings / speed) for x in (gaps, longest))
    terms = [small := drift * (longest / 2.0**squarings)]
    for k in range(2, _TERMS + 1):
        terms.append(terms[-1] @ small / k)
    powers = torch.arange(1, _TERMS + 1, dtype=gaps.dtype, device=gaps.device)
    change = (gaps / longest)[..., None] ** powers @ torch.stack(terms, -3).flatten(-2)
    change = change.unflatten(-1, drift.shape[-2:])
    for _ in range(squarings):
        change = (change @ change).add(change, alpha=2)
    return Transitions(change + eye_like(change), -symmetrize(change @ change.mT + 2 * change))


def _count_squarings(size: Tensor) -> int:
    """The halvings that bring ``size`` below one; or the most, where it may not be looked at."""
    if recorder := capturing(size):
        with torch._C.DisableTorchFunction():
            seen = as_array(size).item() * 2**_SPARE_SQUARINGS
    else:
        seen = size.item() if is_readable(size) and not checks_are_deferred() else math.inf
    if not seen < 2.0 ** (_MOST_SQUARINGS - 1):
        return _MOST_SQUARINGS
    count = max(math.frexp(seen)[1], 0)
    if recorder:
        recorder.require(size <= 2.0**count)
    return count


def _falls(times: Tensor) -> Tensor:
    return times[..., 1:] < times[..., :-1]


def _refuse_times(name: str, times: Tensor) -> None:
    check_finite(name, times)
    if (bad := _falls(times)).any():
        *batch, at = bad.nonzero()[0].tolist()
        raise ValueError(
            f"{name} must not fall, but its entry {(*batch, at + 1)} is "
            f"{times[*batch, at + 1].item()}, after {times[*batch, at].item()}. Sort the rows by "
            "time, and pad a short sequence with its last time."
        )


_check_times = value_check(_refuse_times, faults=lambda x: _falls(x).any() | ~x.isfinite().all())
