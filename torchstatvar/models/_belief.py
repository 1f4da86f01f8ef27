"""What the rows so far say of the next hidden state, carried forward without them."""

from collections.abc import Iterator
from typing import NamedTuple

import pyro
import torch
from torch import Tensor, nn

from ..maps import cholesky, map_fields
from ..process import Moments, StateSpace, kalman_filter
from ..process.definitions import linear_scan, times_root
from ._core import Batch, DeepCore, chunk_sizes
from ._hidden import Hidden
from ._networks import Decoder, Drive, Encoder

_DRAWS = 100  # of dynamics that are random, each with a filter of its own
_HELD = 2**22  # numbers in the variances of the rows that are filtered at once
_PROBE_ROWS = 512


class Belief(NamedTuple):
    """For one sequence and each draw of its dynamics, the Gaussian law of the next row's state.

    It needs networks that take each row on its own: see :func:`works_by_rows`.

    Attributes:
        hidden: with a batch of draws. Its mean is that of the last p rows.
        system: its state-space form, whose ``obs_matrix`` reads x from the state.
        state: ``(draw, n)`` means and ``(draw, n, n)`` variances.
    """

    model: DeepCore
    hidden: Hidden
    system: StateSpace
    state: Moments

    @classmethod
    def of(cls, model: DeepCore, past: Batch) -> "Belief":
        """After the rows of ``past``, which alone decide the sequence's embedding."""
        draws = _DRAWS if model.embedding_dim or getattr(model.latent, "prior", None) else 1
        with pyro.plate("draws", draws, dim=-2):
            shared = model.latent.guide()
            dyn = model._sample_dynamics(shared, past.context, *model._encode(past)[2:])
        dyn = map_fields(dyn.expand((draws, 1)), lambda x, event: x.reshape(draws, *event))
        hidden = model._hidden(dyn)
        system = hidden.system(torch.eye(model._path_width, device=past.y.device).double()[None])
        start = Moments(torch.zeros_like(system.initial_cov[..., 0]), system.initial_cov)
        return cls(model, hidden, system, start).after(past)

    @property
    def draws(self) -> int:
        """Of the dynamics."""
        return len(self.state.mean)

    @property
    def stride(self) -> int:
        """How many rows :meth:`through` should take at once."""
        return max(_HELD // self.state.cov.numel(), 1)

    def after(self, rows: Batch) -> "Belief":
        """Given these further rows too."""
        belief = self
        for start in range(0, rows.y.shape[1], self.stride):
            belief = belief.through(rows.cut(start, start + self.stride))[0]
        return belief

    def through(self, rows: Batch) -> tuple["Belief", Moments]:
        """The same; and the ``(draw, time, ...)`` law of each row's state, given those before."""
        z, w = (x.double() for x in self.model._encode(rows)[:2])
        hidden, (mean, cov) = self._over(rows.covariates), self.state
        system = hidden.system(w)._replace(initial_cov=cov)
        f, q = system.transition, system.noise_cov
        # The filter starts at zero, so the mean that the past has left is carried beside it.
        left = linear_scan(f, torch.nn.functional.pad(mean[:, None], (0, 0, 0, z.shape[1] - 1)))
        found = kalman_filter(
            system, hidden.centred(z, w) - (system.obs_matrix @ left[..., None])[..., 0]
        )
        means = torch.cat([mean[:, None], (left + found.mean) @ f.mT], 1)
        covs = torch.cat([cov[:, None], f[:, None] @ found.cov @ f.mT[:, None] + q[:, None]], 1)
        if hidden.mean is not None:
            both = [x for x in (self.hidden.mean, hidden.mean) if x is not None]
            hidden = hidden._replace(mean=torch.cat(both, 1)[:, -self.model.lags :].clone())
        state = Moments(means[:, -1].clone(), covs[:, -1].clone())
        return self._replace(hidden=hidden, state=state), Moments(means[:, :-1], covs[:, :-1])

    def sample(self, covariates: Tensor, count: int) -> Tensor:
        """``(count, time, series)`` draws of the next rows, in float64 on the CPU."""
        sizes = chunk_sizes(count, covariates.shape[1], self.model)
        outputs = (self.model._decode(self._paths(covariates, n), covariates) for n in sizes)
        return torch.cat([self.model.observations(x).sample().cpu().double() for x in outputs])

    def _paths(self, covariates: Tensor, count: int) -> Tensor:
        """``(count, time, m)`` draws of x over the next rows, which have these covariates."""
        (mean, cov), system = self.state, self.system
        shape = (-(-count // self.draws), self.draws, covariates.shape[1], mean.shape[-1])
        noise = mean.new_empty(shape).normal_()
        first = mean[:, None] + times_root(cov[:, None], noise[:, :, :1])
        shocks = torch.cat([first, times_root(system.noise_cov[:, None], noise[:, :, 1:])], 2)
        states = linear_scan(system.transition, shocks)[..., : self.hidden.size]
        paths = self.hidden.path(self._over(covariates).shifted(states)).flatten(0, 1)
        return paths[torch.randperm(len(paths), device=paths.device)[:count]]

    def ahead(
        self, states: Moments, covariates: Tensor, horizons: list[int]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """At each horizon, the mean and Cholesky factor of x from origins with these ``states``.

        The first origin is this belief's, and the covariates run from it to the last target.
        """
        f, q, _, reading, _ = self.system
        reading, added = reading.expand(self.draws, -1, -1), q.new_zeros(())
        hidden, origins = self._over(covariates), states.mean.shape[1]
        driven = None if hidden.mean is None else hidden.driven_path
        for step in range(horizons[-1]):
            if step + 1 in horizons:
                mean = states.mean @ reading.mT
                cov = torch.einsum("dmi,dtij,dnj->tdmn", reading, states.cov, reading) + added
                if driven is not None:
                    mean = mean + driven[:, step : step + origins]
                yield mean, cholesky(cov.transpose(0, 1))
            reading, added = reading @ f, added + reading @ q @ reading.mT

    def _over(self, covariates: Tensor) -> Hidden:
        return self.hidden.driven(self.model._push(covariates))


def works_by_rows(model: DeepCore) -> bool:
    """Whether no network looks along time, as a recurrent or convolutional one does."""
    widths, like = model._row_widths, model.context_units.centre
    return all(_by_rows(getattr(model, name), size, like) for name, size in widths.items())


def _by_rows(network: nn.Module | None, inputs: int, like: Tensor) -> bool:
    """Such a network answers the same whether rows come as one sequence or as one each."""
    if network is None or type(network) in (Decoder, Drive, Encoder):
        return True
    generator = torch.Generator().manual_seed(0)
    rows = torch.rand(1, _PROBE_ROWS, inputs, generator=generator, device="cpu").to(like)
    try:
        answers = network(rows), network(rows.transpose(0, 1))
        together, apart = ([x] if isinstance(x, Tensor) else x for x in answers)
        return all(
            torch.allclose(x[0], y[:, 0], rtol=1e-4, atol=1e-5)
            for x, y in zip(together, apart, strict=True)
        )
    except (RuntimeError, ValueError, IndexError):  # it takes only some lengths
        return False
