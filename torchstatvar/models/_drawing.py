"""Draws from a trained deep model: by the smoother, or by a filter that forgets the rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from ..maps import cholesky
from ..process import LinearGaussian, Moments, kalman_filter, linear_scan, times_root
from ._hidden import Hidden
from ._networks import MISFITS, Decoder, flat, own_networks
from ._running import Batch, Deep, chunk_sizes

_DRAWS = 100  # of dynamics that are random, each with a filter of its own
_HELD = 2**22  # numbers in the variances of the rows that are filtered at once
_PROBE_ROWS = 512
_ALL = slice(None)


def paths(model: Deep, batch: Batch, samples: int) -> Iterator[Tensor]:
    """Lots of ``(draw, sequence, time, width)`` hidden paths from the guide."""
    encoding = model._encode(batch)
    for size in chunk_sizes(model, samples, batch.y.shape[:2].numel()):
        with pyro.plate("draws", size, dim=-2):
            x = model._program(batch, encoding)
        yield x


def outputs(model: Deep, batch: Batch, samples: int, kept: Any) -> Iterator[Tensor]:
    """Lots of the decoder's ``(draw, sequence, time, ...)`` outputs for the ``kept`` rows."""
    # A user's decoder may look along the path, and so must see all of it.
    before, after = (kept, _ALL) if type(model.decoder) is Decoder else (_ALL, kept)
    for x in paths(model, batch, samples):
        yield model._decode(x[:, :, before], batch.covariates[:, before])[:, :, after]


def observe(model: Deep, lots: Iterator[Tensor]) -> Tensor:
    """A draw of the rows for each of the decoder's outputs, in float64 on the CPU."""
    return torch.cat([model.observations(x).sample().cpu().double() for x in lots])


def rows_after(model: Deep, past: Batch, covariates: Tensor, samples: int) -> Tensor:
    """``(sample, sequence, time, series)`` draws of the next rows, which have these covariates."""
    if (model.modes is None and model.levels is None) or not works_by_rows(model):
        future = slice(past.y.shape[1], None)
        return observe(model, outputs(model, past.extended(covariates), samples, future))
    # Modes and levels make the state large, so the past is filtered and not drawn.
    each = ((past.cut(0, None, [at]), known[None]) for at, known in enumerate(covariates))
    return torch.hstack([Filter.of(model, own).after(own).sample(x, samples) for own, x in each])


def works_by_rows(model: Deep) -> bool:
    """Whether no network looks along time, as a recurrent or convolutional one does.

    Such a network answers otherwise when rows come as one sequence than when they come as one each.
    """
    generator = torch.Generator().manual_seed(0)
    for name, (network, width) in own_networks(model).items():
        rows = torch.rand(_PROBE_ROWS, width, generator=generator, device="cpu").to(model._like)
        try:
            if name != "dynamics_net":
                together, apart = (flat(network(x)) for x in (rows[None], rows[:, None]))
                torch.testing.assert_close(together, apart, rtol=1e-4, atol=1e-5)
        except (AssertionError, *MISFITS):
            return False
    return True


class Filter(NamedTuple):
    """What the rows so far say of one sequence's next state, under each draw of its dynamics.

    It needs networks that take each row on its own: see :func:`works_by_rows`.

    Attributes:
        model: the trained networks.
        hidden: the dynamics, with a batch of draws.
        state: the ``(draw, n)`` means and ``(draw, n, n)`` variances of the next state, before its
            covariates drive it.
    """

    model: Deep
    hidden: Hidden
    state: Moments

    @classmethod
    def of(cls, model: Deep, history: Batch) -> "Filter":
        """Before any row. The ``history`` alone decides the sequence's embedding."""
        draws = _DRAWS if model.embedding_dim or getattr(model.latent, "prior", None) else 1
        hidden = model._hidden(model._draw_dynamics(history, draws, (draws,)))
        cov = hidden.system(_identity(model), None).initial_cov
        return cls(model, hidden, Moments(torch.zeros_like(cov[..., 0]), cov))

    @property
    def stride(self) -> int:
        """How many rows :meth:`through` should take at once."""
        return max(_HELD // self.state.cov.numel(), 1)

    def _system(self, covariates: Tensor, w: Tensor) -> LinearGaussian:
        system = self.hidden.system(w, self.model._push(covariates))
        return system._replace(initial_mean=self.state.mean, initial_cov=self.state.cov)

    def through(self, rows: Batch) -> tuple["Filter", Moments]:
        """Given further ``rows``; and the ``(draw, time, ...)`` filtered moments of each."""
        z, w = (x.double() for x in self.model._encode(rows)[:2])
        states = kalman_filter(system := self._system(rows.covariates, w), z)
        later: Any = system.after(Moments(*(x[:, -1] for x in states)))
        return self._replace(state=Moments(later.initial_mean, later.initial_cov)), states

    def after(self, rows: Batch) -> "Filter":
        """Given further ``rows``, however many they are."""
        for start in range(0, rows.y.shape[1], self.stride):
            self = self.through(rows.cut(start, start + self.stride))[0]
        return self

    def sample(self, covariates: Tensor, samples: int) -> Tensor:
        """``(sample, 1, time, series)`` draws of the next rows, which have these covariates."""
        (model, hidden, (mean, cov)), rows = self, covariates.shape[1]
        system = self._system(covariates, _identity(model))

        def lot(size: int) -> Tensor:
            noise = mean.new_empty(-(-size // len(mean)), len(mean), rows, system.size).normal_()
            first = mean[:, None] + times_root(cov[:, None], noise[:, :, :1])
            shocks = torch.cat([first, times_root(system.noise_cov, noise[:, :, 1:])], 2)
            if system.drive is not None:
                shocks += system.drive
            x = hidden.read(linear_scan(system.transition[:, 0], shocks)).flatten(0, 1)
            return model._decode(
                x[torch.randperm(len(x), device=x.device)[:size], None], covariates
            )

        return observe(model, map(lot, chunk_sizes(model, samples, rows)))

    def ahead(
        self, states: Moments, covariates: Tensor, horizons: list[int]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """At each horizon, the mean and Cholesky factor of x from origins with these ``states``.

        The covariates run from the row after the first origin to the last target.
        """
        system, (mean, cov) = self._system(covariates, _identity(self.model)), states
        f, q, carried, added = (
            system.transition,
            system.noise_cov,
            system.obs_matrix,
            cov.new_zeros(()),
        )
        for step in range(horizons[-1]):
            mean = mean @ f[:, 0].mT
            if system.drive is not None:
                mean = mean + system.drive[:, step:][:, : mean.shape[1]]
            added, carried = added + carried @ q @ carried.mT, carried @ f
            if step + 1 in horizons:
                moved = torch.einsum("dmi,dtij,dnj->dtmn", carried[:, 0], cov, carried[:, 0])
                yield self.hidden.read(mean), cholesky(moved + added)


def _identity(model: Deep) -> Tensor:
    """The factors' W that shows the hidden path itself."""
    return model._like.new_ones(1, model._path_width).double().diag_embed()
