"""What every engine takes and gives: ``engine(model, run, **options) -> Draws``."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyro
import torch

from .._checks import check_count
from .._limits import check_counts
from .._random import forked_rng


@dataclass(frozen=True)
class Run:
    """The settings that all engines share."""

    chains: int
    draws: int
    warmup: int | None
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        check_count("chains", self.chains)
        check_count("draws", self.draws)
        check_count("warmup", 0 if self.warmup is None else self.warmup, 0)
        check_count("seed", self.seed, 0)
        check_counts(chains=self.chains, draws=self.draws, warmup=self.warmup or 0)


@dataclass
class Draws:
    """An engine's result, on the scale that was fitted.

    Attributes:
        values: ``(chain, draw, ...)`` arrays of what the model's ``describe`` gives.
        stats: the sampler's ``(chain, draw)`` statistics, under ArviZ's names.
        info: facts about the run that JSON can hold.
        warnings: what the engine found wrong, in words, each with its remedy.
        incomplete: why the run ended early, if it did.
        interrupted: whether that was Ctrl-C.
        leftover: ``(1, draw, ...)`` draws of a run that ended early which fill no whole chain.
        make_draw: instead of ``values``, a function that gives draw i of one chain, the same
            at every call. Such draws are made on demand if they are too large to hold.
        one_error_away: ``(axis, ...)`` values, one standard error from a point estimate along
            each principal axis of its variance.
        guide: the variational distribution that the draws come from.
        spec: of the model that was fitted, which a resumed run may keep from an earlier format.
    """

    values: dict[str, np.ndarray]
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    incomplete: str | None = None
    interrupted: bool = False
    leftover: dict[str, np.ndarray] = field(default_factory=dict)
    make_draw: Callable[[int], dict[str, np.ndarray]] | None = None
    one_error_away: dict[str, np.ndarray] = field(default_factory=dict)
    guide: torch.nn.Module | None = None
    spec: Any = None

    def thinned(self, step: int) -> "Draws":
        """With every ``step``-th draw of each chain. It has diverged if any of its run has."""
        if step == 1:
            return self
        values, stats = (
            {k: x[:, ::step].copy() for k, x in d.items()} for d in (self.values, self.stats)
        )
        starts = range(0, (diverged := self.stats["diverging"]).shape[1], step)
        stats["diverging"] = np.logical_or.reduceat(diverged, starts, 1)
        return replace(self, values=values, stats=stats)


@contextlib.contextmanager
def isolated(seed: int, device: torch.device) -> Iterator[None]:
    """A seeded world for ``device``, where new tensors are float64, and which leaves no trace.

    A user's prior can then make its tensors without naming a dtype. These settings belong to the
    whole process, so only one thread is in here at a time.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(forked_rng(seed, device))
        stack.enter_context(pyro.get_param_store().scope())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float64)
        yield
