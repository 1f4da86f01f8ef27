"""A state that the rows do not show, which the compiled Kalman filter tracks."""

import copy
import itertools
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import process
from ...maps import Root, eye_like, matrix_root, symmetrize
from ...process import LinearGaussian, Moments
from .._innovations import Evidence
from .._part import Parameters
from .._state_space import StateSpaceForm, impact_of, with_scales
from ._rows import STRETCH, Paths, State, Step, normal, times

_DOUBLINGS = 40  # the steady filter is that after 2^40 rows


class HiddenState:
    """The zero-mean process of ``(draw, time, m)`` rows on the fitted scale.

    Args:
        form: builds its model.
        values: of the parts.
        root: the root of Sigma that any scales act through.

    Attributes:
        signal: the weights of the VAR's variables, with their modes, on the state.
    """

    def __init__(self, form: StateSpaceForm, values: Parameters, root: Root) -> None:
        state = form.state(values)
        self.form, self.model = form, form.observed(state, values)
        self.signal = pad(state.obs_matrix[..., 0, :, :], (0, self.model.size - state.size))
        if "dyn" in values:
            self.root, self.inverse_root = matrix_root(values["dyn"].sigma, root)

    @cached_property
    def with_innovations(self) -> "HiddenState":
        """The same process, whose state ends in the VAR's newest white innovation."""
        model, impact, found = self.model, impact_of(self.model, self.inverse_root), copy.copy(self)
        k = impact.shape[-1]
        border = torch.cat([impact, eye_like(impact).expand(len(impact), k, k)], -2)

        def bordered(cov: Tensor) -> Tensor:
            return torch.cat([torch.cat([cov, impact.mT], -2), border], -1)

        found.model = LinearGaussian(
            pad(model.transition, (0, k, 0, k)),
            bordered(model.noise_cov[:, 0])[:, None],
            bordered(model.initial_cov),
            pad(model.obs_matrix, (0, k)),
            model.obs_cov,
        )
        return found

    @property
    def matrices(self) -> list[Tensor]:
        """The transition, the variance of its noise, the loadings and the errors' variances."""
        model = self.model
        return [x[..., 0, :, :] for x in (*model[:2], model.obs_matrix, model.obs_cov)]

    def _scaled(self, scales: Tensor | None) -> LinearGaussian:
        return self.model if scales is None else with_scales(self.model, self.inverse_root, scales)

    def state_after(self, x: Tensor, scales: Tensor | None) -> State:
        """Given rows, and any ``(..., draw, time, 1 or k)`` scales."""
        cov = self.model.initial_cov
        state = Moments(cov.new_zeros(cov.shape[:-1]), cov)
        for start in range(0, x.shape[1], STRETCH):
            rows = slice(start, start + STRETCH)
            model = self._scaled(scales if scales is None else scales[..., rows, :])
            state = process.last_state(model.after(state), self.form.split(x[:, rows]))
        return _in_doubt(*state)

    def _stretches(self, x: Tensor, first: int) -> Iterator[tuple[LinearGaussian, Tensor, Moments]]:
        """From the row ``first`` on: the model of a stretch, its rows, and the states before."""
        mean, _, cov = self.state_after(x[:, :first], None)
        for y in self.form.split(x[:, first:]).split(STRETCH, -2):
            model = self.model.after(Moments(mean, cov))
            means, covs = process.kalman_filter(model, y)
            yield (
                model,
                y,
                Moments(
                    torch.cat([mean[..., None, :], means[..., :-1, :]], -2),
                    torch.cat([cov[..., None, :, :], covs[..., :-1, :, :]], -3),
                ),
            )
            mean, cov = means[..., -1, :], covs[..., -1, :, :]

    def states(self, x: Tensor, first: int) -> Iterator[State]:
        """The states before the rows from ``first`` on, in stretches with an axis of time."""
        return (_in_doubt(*before) for *_, before in self._stretches(x, first))

    def filter(self, x: Tensor, first: int) -> Iterator[Step]:
        """The rows from ``first`` on given the earlier ones, in stretches along time."""
        for model, y, before in self._stretches(x, first):
            density = process.kalman_log_likelihood(model, y, by_row=True)
            error, variance = self._errors(y, before, self.cell_variances(None)[..., None, :])
            density = density.sum(1) if self.form.is_split else density
            yield Step(self.form.join(error), self.form.join(variance), density, _in_doubt(*before))

    def _errors(self, y: Tensor, before: Moments, fresh: Tensor) -> tuple[Tensor, Tensor]:
        """The errors of ``(..., time, k)`` rows, and their variances: ``fresh`` and the state's."""
        weights = self.pull_back(self.matrices[2])[..., None, :, :]
        return y - times(weights, before.mean), (weights @ before.cov * weights).sum(-1) + fresh

    @property
    def regression(self) -> "HiddenState":
        """The model of any one row: this one."""
        return self

    def steps(self, x: Tensor, first: int) -> Iterator["HiddenState"]:
        """A model for each row: this one."""
        return itertools.repeat(self)

    def step(self, state: State, y: Tensor, scales: Tensor) -> Step:
        """Take in the ``(draw, m)`` row y. The state must be that of ``with_innovations``."""
        model, row = (
            self._scaled(scales[..., None, :]).after(Moments(state.mean, state.cov)),
            y[:, None],
        )
        mean, cov = process.last_state(model, row)
        before = Moments(state.mean[..., None, :], state.cov[..., None, :, :])
        error, variance = (
            x[..., 0, :]
            for x in self._errors(row, before, self.cell_variances(scales)[..., None, :])
        )
        white = slice(-self.root.shape[-1], None)
        evidence = Evidence(mean[..., white].square(), 1 - cov.diagonal(0, -2, -1)[..., white])
        return Step(
            error,
            variance,
            process.kalman_log_likelihood(model, row),
            _in_doubt(mean, cov),
            evidence,
        )

    def cell_variances(self, scales: Tensor | None) -> Tensor:
        """Those of each series, given the last state."""
        _, noise, loadings, errors = self.matrices
        typical = (loadings @ noise * loadings).sum(-1) + errors[..., 0]
        if scales is None:
            return typical
        effects = loadings @ impact_of(self.model, self.inverse_root)
        return typical + times(
            effects.square(), (scales - 1).expand(*scales.shape[:-1], effects.shape[-1])
        )

    def reading(self, series: list[int]) -> tuple[Tensor, Tensor]:
        """The weights of some series on the state, and the variances of their errors."""
        _, noise, loadings, errors = self.matrices
        chosen = slice(None) if self.form.is_split else series
        return loadings[..., chosen, :].expand(*noise.shape[:-2], -1, -1), errors[..., chosen, 0]

    def join(self, rows: Tensor, series: list[int]) -> Tensor:
        """``(..., time, k)`` values of what ``reading`` gave, as ``(..., time, series)``."""
        return self.form.join(rows)[..., series] if self.form.is_split else rows

    def pull_back(self, weights: Tensor) -> Tensor:
        """From weights on a state to weights on the one before."""
        return weights @ self.matrices[0]

    def push(self, mean: Tensor) -> Tensor:
        """The next state, less its noise."""
        return times(self.matrices[0], mean)

    def noise_of(self, weights: Tensor) -> Tensor:
        """The variance that one step adds to ``weights @ state``."""
        return weights @ self.matrices[1] @ weights.mT

    def noise(self, scales: Tensor) -> Tensor:
        """A draw of what one step adds to the state: the VAR's innovation, and the modes'."""
        impact, batch = impact_of(self.model, self.inverse_root), scales.shape[:-1]
        (n, k), variances = impact.shape[-2:], self.matrices[1].diagonal(0, -2, -1)
        of_modes = variances * (impact == 0).all(-1)
        return times(impact, scales.sqrt() * normal((*batch, k))) + of_modes.sqrt() * normal(
            (*batch, n)
        )

    def given(self, x: Tensor, first: int, scales: Tensor | None) -> tuple[LinearGaussian, Tensor]:
        """The model of the rows from ``first`` on, given the earlier ones; and those rows."""
        earlier, later = (None, None) if scales is None else scales.tensor_split([first], -2)
        mean, _, cov = self.state_after(x[:, :first], earlier)
        return self._scaled(later).after(Moments(mean, cov)), self.form.split(x[:, first:])

    def sampler(
        self,
        x: Tensor,
        past: int,
        first: int,
        generator: torch.Generator,
        scales: Tensor | None = None,
    ) -> Callable[[int], Paths]:
        """Draws of the rows from ``first`` on, given any ``(copy, draw, time, 1 or k)`` scales."""
        (model, y), (*_, loadings, errors) = self.given(x, first, scales), self.matrices
        mean = self.form.join(process.kalman_smoother(model, y).mean @ loadings.mT)

        def draw(copies: int) -> Paths:
            shape = (copies,) if scales is None else ()
            rows = process.kalman_sample(model, y, shape, generator=generator) @ loadings.mT
            rows += normal(rows.shape, generator) * errors.mT.sqrt()
            return Paths(self.form.join(rows), mean if scales is None else mean.mean(0))

        return draw

    def steady_filter(self) -> tuple[Tensor, Tensor]:
        """After endless complete rows: the ``(..., n, k)`` gain, and the variance of an error.

        Each pass doubles the rows. Given them and the state before them, the last state has the
        mean ``carry @ state`` and the variance ``cov``; they say ``information`` of that state.
        """
        transition, noise, loadings, errors = self.matrices

        def update(cov: Tensor) -> tuple[Tensor, Tensor]:
            sigma = symmetrize(loadings @ cov @ loadings.mT) + errors[..., 0].diag_embed()
            return torch.linalg.solve(sigma, loadings @ cov).mT, sigma

        (gain, sigma), ahead = update(noise), loadings @ transition
        carry, cov = transition - gain @ ahead, noise - gain @ sigma @ gain.mT
        information = ahead.mT @ torch.linalg.inv(sigma) @ ahead
        for _ in range(_DOUBLINGS):
            inverse = torch.linalg.inv(eye_like(cov) + cov @ information)
            carry, cov, information = (
                carry @ inverse @ carry,
                symmetrize(cov + carry @ inverse @ cov @ carry.mT),
                symmetrize(information + carry.mT @ information @ inverse @ carry),
            )
        return update(transition @ cov @ transition.mT + noise)


def _in_doubt(mean: Tensor, cov: Tensor) -> State:
    return State(mean, torch.arange(mean.shape[-1], device=mean.device), cov)
