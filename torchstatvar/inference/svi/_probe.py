"""Telling whether two Pyro programs are the same, by what they compute.

A ``repr`` misses a prior's closures, constants and code, and changes when the prior gains a field
that has no effect. Its log density at a few fixed points depends on just what matters.
"""

import contextlib
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from ..._errors import DomainError
from ...parts import isolated

_SPREADS = (0.2, 1.0)  # one point near the centre, which any map can take, and one further out
_TOLERANCE = 1e-8  # well above what another processor's rounding does to a float64 sum
_OBSERVED = "the likelihood"


class _FixedPoint(Messenger):
    """Gives each latent site a value that depends on its name alone, and keeps the densities."""

    def __init__(self, spread: float) -> None:
        super().__init__()
        self.spread = spread
        self.found: dict[str, float] = {}

    def _pyro_sample(self, msg: Message) -> None:
        law: Any = msg["fn"]
        if site_is_subsample(msg) or (not msg["is_observed"] and law.support.is_discrete):
            return
        name = _OBSERVED if msg["is_observed"] else str(msg["name"])
        if not msg["is_observed"]:
            transform = biject_to(law.support)
            shape = transform.inverse_shape(law.batch_shape + law.event_shape)
            msg["value"] = transform(self.spread * _fixed_noise(name, shape))
        density = law.log_prob(msg["value"]) * msg["scale"]
        self.found[name] = self.found.get(name, 0.0) + density.sum().item()


def _fixed_noise(name: str, shape: Sequence[int]) -> Tensor:
    """Normal numbers whose rows have a length of about one."""
    stream = np.random.RandomState(zlib.crc32(name.encode()))  # NumPy never changes this one
    return torch.tensor(stream.standard_normal(shape)) / math.sqrt(max([1, *shape[-1:]]))


def probe(
    program: Callable[[], Any], device: torch.device, spreads: Sequence[float] = _SPREADS
) -> dict[str, Any]:
    """The log density of each site of ``program`` at fixed points, as plain values."""
    densities = []
    for spread in spreads:
        with isolated(0, device), torch.no_grad(), pyro.validation_enabled(False):
            point = _FixedPoint(spread)
            # The point may be beyond the model's domain, and a deep model's prior may take only
            # float32 or a GPU. That must not stop a save, and the sites before it still count.
            with contextlib.suppress(DomainError, RuntimeError), pyro.poutine.block(), point:
                program()
        densities.append(point.found)
    return {"spreads": list(spreads), "densities": densities}


def differences(
    saved: Mapping[str, Any], program: Callable[[], Any], device: torch.device
) -> list[str]:
    """The sites at which ``program`` is not the one whose :func:`probe` was ``saved``."""
    present = probe(program, device, saved["spreads"])
    names = set()
    for then, now in zip(saved["densities"], present["densities"], strict=True):
        for name in then.keys() | now.keys():
            values = then.get(name, 0.0), now.get(name, 0.0)
            if not np.isclose(*values, rtol=_TOLERANCE, atol=_TOLERANCE, equal_nan=True):
                names.add(name)
    return sorted(names)
