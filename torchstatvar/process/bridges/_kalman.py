"""The compiled Kalman engine as autograd functions. Inputs are float64."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._dispatch import as_array, needs_replay, replay
from ...kernels import kalman
from ...kernels.kalman import Arrays
from ..definitions import EVENT_DIMS, StateSpace, scan_infer, scan_solve


class KalmanProblem:
    """A model and its pattern of gaps as the kernels take them, with one flat batch axis."""

    def __init__(self, model: Sequence[Tensor], seen: Tensor, batch: torch.Size) -> None:
        self.batch, self.size = batch, math.prod(batch)
        self.model = tuple(self.flat(x, n) for x, n in zip(model, EVENT_DIMS, strict=True))
        self.varied = any(x.shape[:-n].numel() > 1 for x, n in zip(model, EVENT_DIMS, strict=True))
        self.steps, self.k, self.n = *seen.shape[-2:], model[0].shape[-1]
        mask = np.broadcast_to(seen.numpy(), (*batch, self.steps, self.k))
        self.seen = np.array(mask, order="C").reshape(self.size, self.steps, self.k)

    def flat(self, x: Tensor, dims: int) -> np.ndarray:
        event = x.shape[-dims:]
        return as_array(x, (*self.batch, *event)).reshape(self.size, *event)

    def tensor(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(x.reshape((*self.batch, *x.shape[1:])))

    def bars(self, count: int) -> Arrays:
        return tuple(np.zeros((count, *x.shape[1:])) for x in self.model)

    def scratch(self) -> tuple[Arrays, Arrays]:
        return kalman.allocate(self.steps, self.k, self.n, self.model[4].shape[-1] == 1)

    def infer(self, y: Tensor, backward: bool, moments: bool) -> tuple[Arrays, Arrays]:
        """The log likelihood, means and variances; and the gradients, that of ``y`` first."""
        paths = (self.size if moments else 1, self.steps, self.n)
        x, r, u = np.empty(paths), np.empty(paths), np.empty(self.seen.shape)
        # Variances depend on the model and the gaps alone, so series that share both share them.
        fresh = np.ones(self.size, bool)
        fresh[1:] = self.varied or (self.seen[1:] != self.seen[:-1]).any((1, 2))
        groups, count = fresh.cumsum() - 1, int(fresh.sum())
        covs = np.empty((count, self.steps * moments, self.n, self.n))
        out, data = np.empty(self.size), (self.model, self.seen[fresh], groups, self.flat(y, 2))
        shared, own = (self.bars(n * backward) for n in (count, self.size))
        kalman.infer(*data, backward, out, (x, r, u), covs, shared, own, *self.scratch())
        bars = (bar + part[groups] for bar, part in zip(own, shared, strict=True))
        covs = covs if count == self.size else covs[groups]
        return (out, x, covs), (np.negative(u, out=u), *bars) if backward else ()

    def solve(self, sides: Arrays, primal: Arrays | None = None) -> tuple[Arrays, Arrays]:
        """The solutions x, r and u; and given those of the ``primal``, the model's adjoints."""
        shape = (len(sides[0]), self.size, self.steps)
        found = tuple(np.empty((*shape, size)) for size in (self.n, self.n, self.k))
        bars = self.bars(0 if primal is None else self.size)
        kalman.solve(self.model, self.seen, sides, found, primal or found, bars, *self.scratch())
        return found, bars


class CompiledLikelihood(torch.autograd.Function):
    """The log likelihood. Its gradient is taken at once, so no tape outlives a series."""

    @staticmethod
    def forward(ctx: Any, batch: torch.Size, learn: bool, seen: Tensor, *inputs: Tensor) -> Tensor:
        problem = KalmanProblem(inputs[1:], seen, batch)
        (out, _, _), ctx.bars = problem.infer(inputs[0], learn, False)
        ctx.save_for_backward(seen, *inputs)
        return problem.tensor(out)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        seen, *inputs = ctx.saved_tensors
        if needs_replay([grad]):
            return None, None, None, *replay(_twin(seen, False, slice(1)), inputs, [grad])
        weights = grad.numpy(force=True).reshape(-1)
        found: list[Tensor | None] = [None, None, None]
        for bar, x, needed in zip(ctx.bars, inputs, ctx.needs_input_grad[3:], strict=True):
            weighted = (bar.T * weights).T.reshape(*grad.shape, *bar.shape[1:]) if needed else None
            found.append(torch.from_numpy(weighted).sum_to_size(x.shape) if needed else None)
        return tuple(found)


class CompiledMoments(torch.autograd.Function):
    """``scan_infer``, through which its gradients are taken."""

    @staticmethod
    def forward(
        ctx: Any, batch: torch.Size, smooth: bool, seen: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        problem = KalmanProblem(inputs[1:], seen, batch)
        ctx.save_for_backward(seen, *inputs)
        ctx.set_materialize_grads(False)
        ctx.smooth = smooth
        return tuple(map(problem.tensor, problem.infer(inputs[0], smooth, True)[0]))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        seen, *inputs = ctx.saved_tensors
        return None, None, None, *replay(_twin(seen, ctx.smooth, slice(3)), inputs, grads)


def _twin(seen: Tensor, smooth: bool, outputs: slice) -> Any:
    return lambda y, *model: scan_infer(StateSpace(*model), seen, y, smooth)[outputs]


class CompiledSolve(torch.autograd.Function):
    """``scan_solve``, for ``y`` and ``drift`` that have the whole batch shape."""

    @staticmethod
    def forward(ctx: Any, seen: Tensor, y: Tensor, drift: Tensor, *model: Tensor) -> Tensor:
        ctx.problem = problem = KalmanProblem(model, seen, y.shape[1:-2])
        sides = [as_array(x).reshape(len(x), -1, *x.shape[-2:]) for x in (y, drift)]
        ctx.solution, _ = problem.solve((*sides, np.empty((len(y), problem.size, 0, 0))))
        ctx.save_for_backward(seen, y, drift, *model)
        return torch.from_numpy(ctx.solution[0].reshape(drift.shape).copy())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        seen, *inputs = ctx.saved_tensors
        if needs_replay([grad]):

            def twin(y: Tensor, drift: Tensor, *model: Tensor) -> list[Tensor]:
                return [scan_solve(StateSpace(*model), seen, y, drift)]

            return None, *replay(twin, inputs, [grad])
        y, drift, *model = inputs
        tilt = as_array(grad).reshape(ctx.solution[0].shape)
        nothing = np.empty((*tilt.shape[:2], 0, 0))
        (_, r, u), bars = ctx.problem.solve((nothing, nothing, tilt), ctx.solution)
        return (
            None,
            torch.from_numpy(-u).view(y.shape),
            torch.from_numpy(r).view(drift.shape),
            *(ctx.problem.tensor(g).sum_to_size(x.shape) for g, x in zip(bars, model, strict=True)),
        )
