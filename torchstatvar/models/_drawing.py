"""Draws from a trained deep model: by the smoother, or by a filter that forgets the rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from ..maps import cholesky
from ..process import LinearGaussian, Moments, kalman_filter, times_root
from ._networks import MISFITS, Decoder, flat, own_networks
from ._running import Batch, Deep, chunk_sizes

_DRAWS = 100  # of dynamics that are random, each with a filter of its own
_HELD = 2**22  # numbers in the variances of the rows that are filtered at once
_PROBE_ROWS = 512
_ALL = slice(None)


def paths(model: Deep, batch: Batch, samples: int, *, expected: bool = False) -> Iterator[Tensor]:
    """Lots of ``(draw, sequence, time, width)`` hidden paths from the guide, or their means."""
    parts = [(x, model._encode(x)) for x in batch.chunks(model)]
    for size in chunk_sizes(model, samples, batch.y.shape[:2].numel()):
        with pyro.plate("draws", size, dim=-2):
            x = torch.cat([model._program(*part, expected=expected) for part in parts], 1)
        yield x


def outputs(
    model: Deep, batch: Batch, samples: int, kept: Any = _ALL, *, expected: bool = False
) -> Iterator[Tensor]:
    """Lots of the decoder's ``(draw, sequence, time, ...)`` outputs for the ``kept`` rows."""
    # A user's decoder may look along the path, and so must see all of it.
    before, after = (kept, _ALL) if type(model.decoder) is Decoder else (_ALL, kept)
    for x in paths(model, batch, samples, expected=expected):
        yield model._decode(x[:, :, before], batch.covariates[:, before])[:, :, after]


def observe(model: Deep, lots: Any) -> Tensor:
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
    """What the rows so far say of one sequence's latest state, under each draw of its dynamics.

    It needs networks that take each row on its own: see :func:`works_by_rows`.

    Attributes:
        model: the trained networks.
        dyn: the shared dynamics, with a batch of draws.
        state: the ``(draw, n)`` means and ``(draw, n, n)`` variances.
    """

    model: Deep
    dyn: Any
    state: Moments

    @classmethod
    def of(cls, model: Deep, history: Batch) -> "Filter":
        """Before any row. The ``history`` alone decides the sequence's embedding."""
        draws = _DRAWS if model._is_random else 1
        dyn = model._draw_dynamics(history, draws, (draws,))
        cov = _system(model, dyn, history.covariates[:, :1]).initial_cov.expand(draws, -1, -1)
        return cls(model, dyn, Moments(torch.zeros_like(cov[..., 0]), cov))

    @property
    def stride(self) -> int:
        """How many rows :meth:`through` should take at once."""
        return max(_HELD // self.state.cov.numel(), 1)

    def through(self, rows: Batch) -> tuple["Filter", Moments]:
        """Given further ``rows``; and the ``(draw, time, ...)`` filtered moments of each."""
        z, w = (x.double() for x in self.model._encode(rows)[:2])
        system = self.model._hidden(self.dyn, rows.covariates).system(w)
        states = kalman_filter(system.after(self.state), z)
        return self._replace(state=Moments(*(x[:, -1].clone() for x in states))), states

    def after(self, rows: Batch) -> "Filter":
        """Given further ``rows``, however many they are."""
        for start in range(0, rows.y.shape[1], self.stride):
            self = self.through(rows.cut(start, start + self.stride))[0]
        return self

    def sample(self, covariates: Tensor, samples: int) -> Tensor:
        """``(sample, 1, time, series)`` draws of the next rows, which have these covariates."""
        model, dyn, (mean, cov) = self
        system = _system(model, dyn, covariates)
        lots = chunk_sizes(model, samples, covariates.shape[1])
        noise = mean.new_empty(len(mean), -(-samples // len(mean)), system.size)
        x, path = mean[:, None] + times_root(cov[:, None], noise.normal_()), []
        kept = torch.randperm(noise.shape[:2].numel(), device=x.device)[:samples]
        for row in range(covariates.shape[1]):
            step = system.rows(slice(row, row + 1))
            x = x @ step.transition[:, 0].mT + times_root(step.noise_cov, noise.normal_())
            x = x if step.drive is None else x + step.drive
            path.append((x @ step.obs_matrix[0].T).flatten(0, 1)[kept, None].to(covariates))
        return observe(
            model, (model._decode(x, covariates) for x in torch.stack(path, 2).split(lots))
        )

    def ahead(
        self, states: Moments, covariates: Tensor, horizons: list[int]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """At each horizon, the path's mean and Cholesky factor from origins with these ``states``.

        The covariates run from the row after the first origin to the last target.
        """
        system, (mean, cov) = _system(self.model, self.dyn, covariates), states
        # At each row: the map from the state before it to the path at the horizon, and the mean
        # and variance that the rows between add. The map from a row on is that from the next.
        found = system.obs_matrix, *cov.new_zeros(2, 1, 1, 1)
        for step in range(1, horizons[-1] + 1):
            carried, shift, added = (x.roll(-1, -3) for x in found)
            if system.drive is not None:
                shift = shift + carried @ system.drive[..., None]
            added = added + carried @ system.noise_cov @ carried.mT
            found = carried @ system.transition, shift, added
            if step in horizons:
                carried, shift, added = (x[..., : mean.shape[1], :, :] for x in found)
                moved = torch.einsum("dtmi,dtij,dtnj->dtmn", carried, cov, carried)
                yield (carried @ mean[..., None] + shift)[..., 0], cholesky(moved + added)


def _system(model: Deep, dyn: Any, covariates: Tensor) -> LinearGaussian:
    """The state-space form of rows with these covariates, which shows the hidden path itself."""
    identity = model._like.new_ones(1, model._path_width).double().diag_embed()
    return model._hidden(dyn, covariates).system(identity)
