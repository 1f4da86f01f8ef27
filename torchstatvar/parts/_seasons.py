"""The harmonics of a seasonal mean, and the regressors of the whole mean.

The counts here were chosen on the training and validation rows of ETTh1 and ETTh2.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.time import Calendar
from ._spec import Spec

HARMONICS = 6  # in the mean of a long period, and among the rotations of the shortest
_IN_FULL = 24  # a period of up to this many rows has a mean of any shape
_SAME = 1e-9  # frequencies this close are one


def harmonics_of(periods: Sequence[float]) -> list[float]:
    """The frequencies of the seasonal mean, in cycles a row, the lowest first."""
    return distinct(
        f
        for period in periods
        for f in multiples(period, _IN_FULL if period <= _IN_FULL else HARMONICS)
    )


def multiples(period: float, count: int) -> list[float]:
    """Up to ``count`` harmonics. A period below two rows looks the same as a longer one."""
    if period < 2:
        return [1 - 1 / period]
    return [k / period for k in range(1, min(count, int(period / 2)) + 1)]


def distinct(frequencies: Iterable[float]) -> list[float]:
    """The frequencies in order, each once."""
    ordered = sorted(frequencies)
    return [f for f, before in zip(ordered, [-1.0, *ordered], strict=False) if f - before > _SAME]


def has_sine(frequency: float) -> bool:
    """Whether a wave has a phase. A constant has none, nor has a cycle of two rows."""
    return 0 < frequency < 0.5 - _SAME


def waves(frequencies: Tensor, times: Sequence[float] | np.ndarray) -> tuple[Tensor, Tensor]:
    """The ``(row, harmonic)`` cosines and sines at these times, which are counted in rows."""
    cycles = frequencies.new_tensor(np.asarray(times))[:, None] * frequencies
    # Rounded, so that rows of one season are equal, and a season never observed shows in the rank.
    angles = 2 * math.pi * cycles.remainder(1).round(decimals=9)
    return angles.cos(), angles.sin()


def first_times(members: Sequence[pd.DataFrame]) -> list[float]:
    """How many rows each member of a panel begins after the first one, on the local clock.

    So their seasons are in step by their dates or row numbers.
    """
    if len({type(x.index.dtype) for x in members}) > 1:
        raise ValueError(
            "With periods, every member's rows need an index of the same kind, such as dates, "
            "which says in which season they begin."
        )
    if (calendar := Calendar.of([x.index for x in members])) is None:
        return [0.0] * len(members)
    ticks = [calendar._replace(is_local=True).ticks(x.index[:1])[0] for x in members]
    return [float((tick - ticks[0]) / calendar.step) for tick in ticks]


def design_of(exog: Tensor, spec: Spec) -> Tensor:
    """The mean's regressors: ones if the level is a parameter, ``exog``, cosines and sines.

    With inputs, a dummy for each of a member's first p rows comes last.
    """
    harmonics = harmonics_of(spec.periods)
    cos, sin = waves(exog.new_tensor(harmonics), spec.clock or np.arange(len(exog)))
    sines = sum(map(has_sine, harmonics))
    first = [np.eye(n, spec.lags * bool(spec.inputs)) for n in spec.members or [len(exog)]]
    level = exog.new_ones(len(exog), int(spec.mean))
    return torch.cat([level, exog, cos, sin[:, :sines], exog.new_tensor(np.vstack(first))], 1)


def driving_columns(x: Tensor, spec: Spec) -> Tensor:
    """Ones for the columns of such a design that feed through the dynamics, and else zeros."""
    found = np.arange(x.shape[-1]) >= x.shape[-1] - spec.lags
    found[[spec.mean + one["column"] for one in (spec.inputs or {}).values()]] = True
    return x.new_tensor(found)
