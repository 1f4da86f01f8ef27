"""What a trained deep model says about rows."""

import contextlib
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import pyro
import torch
from torch import Tensor

from .._random import forked_rng
from ..parts import Law, Paths, Rows, as_float64
from ._belief import Belief, works_by_rows
from ._core import Batch, DeepCore, chunk_sizes
from ._networks import Decoder

_ALL = slice(None)


class DeepLaw(Law):
    """The posterior predictive law of a deep model, with one draw for each sequence.

    A sequence's context sets its dynamics, and the guide supplies all that is random. The rows
    may be shared by the sequences, or have an axis for them first.

    Args:
        model: the trained networks.
        context: ``(sequence, context_dim)``.
    """

    kind = "deep"
    dims: ClassVar = {"context": ("feature",)}

    def __init__(self, model: DeepCore, context: np.ndarray) -> None:
        super().__init__(
            {"context": context}, model.observations.units.spread.cpu().double().numpy()
        )
        self.model = model

    @property
    def state_size(self) -> int:
        return self.model.lags * self.model.dim

    @torch.no_grad()
    def sample(
        self,
        rows: Rows,
        past: int,
        copies: int,
        generator: torch.Generator,
        *,
        kept: slice | list[int] = _ALL,
    ) -> Paths:
        """As in :class:`Law`, but of the ``kept`` rows only. The mean is that of the copies."""
        model, batch, draws = self.model, self.batch(rows), []
        # A user's decoder may look along the path, and so must see all of it.
        before, after = (kept, _ALL) if type(model.decoder) is Decoder else (_ALL, kept)
        with _drawing_from(generator, batch.y.device):
            for paths in self._paths(batch, copies):
                output = model._decode(paths[:, :, before], batch.covariates[:, before])
                draws.append(model.observations(output).sample()[:, :, after].cpu())
        known = as_float64(rows.values[..., kept, :])
        return _with_mean(torch.where(known.isnan(), torch.cat(draws).double(), known))

    def forecast(self, rows: Rows, past: int, copies: int) -> Paths:
        """The empty rows after the ``past``, by torch's own generator."""
        if (self.model.modes is None and self.model.levels is None) or not works_by_rows(
            self.model
        ):
            return self.sample(rows, past, copies, torch.default_generator, kept=slice(past, None))
        # Modes and levels make the state large, so the past is filtered and not drawn.
        batch, draws = self.batch(rows), []
        for at in range(len(self)):
            own = Batch(*(x[at : at + 1] for x in batch))
            belief = Belief.of(self.model, own.cut(0, past))
            draws.append(belief.sample(own.covariates[:, past:], copies))
        return _with_mean(torch.stack(draws, 1))

    @torch.no_grad()
    def states(self, rows: Rows, copies: int, generator: torch.Generator) -> Tensor:
        """``(copy, sequence, time, state)`` draws of the hidden path behind ``rows``."""
        batch = self.batch(rows)
        with _drawing_from(generator, batch.y.device):
            return torch.cat([x[..., -self.model.dim :].cpu() for x in self._paths(batch, copies)])

    def batch(self, rows: Rows) -> Batch:
        """``rows`` and the context as the networks take them, on their device."""
        like = self.model.context_units.centre
        y, known, context = map(as_float64, (rows.values, rows.exog, self.arrays["context"]))
        extras = (x.to(like) if x.shape[-1] else None for x in (known, context))
        return self.model._checked(y.to(like).expand(len(self), -1, -1), *extras)

    def _paths(self, batch: Batch, copies: int) -> Iterator[Tensor]:
        encoding = self.model._encode(batch)
        for size in chunk_sizes(copies, batch.y.shape[:2].numel(), self.model):
            with pyro.plate("draws", size, dim=-2):
                paths = self.model._sample_paths(batch, encoding)
            yield paths


def _with_mean(samples: Tensor) -> Paths:
    return Paths(samples, samples.mean(0))


def _drawing_from(
    generator: torch.Generator, device: torch.device
) -> contextlib.AbstractContextManager[None]:
    """Pyro takes no generator, so another than torch's own seeds a fork of that."""
    if generator is torch.default_generator:
        return contextlib.nullcontext()
    return forked_rng(int(torch.randint(2**62, (), generator=generator, device="cpu")), device)
