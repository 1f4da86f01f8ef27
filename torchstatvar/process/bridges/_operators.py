"""The kernels as operators of a captured graph. Each mirrors the bridge of the same kernel."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._dispatch import Changed, Filled, Recorder, as_array
from ...kernels import drift, gaps, kalman, likelihood, simulate
from ..definitions import EVENT_DIMS, Design, DriftModel, Layout, StateSpace
from ._drift import drift_scratch


def _flat(x: Tensor, batch: Sequence[int], dims: int) -> Tensor:
    """In float64, over the whole ``batch`` as one axis. A graph copies only what is not so."""
    event = x.shape[-dims:]
    return x.double().expand(*batch, *event).reshape(math.prod(batch), *event)


def _zeros(like: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return tuple(x.new_zeros(x.shape) for x in like)


class _WithGradients(torch.autograd.Function):
    """One number for each of a batch, from a kernel that gives its gradients at the same time."""

    @staticmethod
    def forward(ctx: Any, evaluate: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> Tensor:
        out = inputs[0].new_empty(len(inputs[0]))
        ctx.bars = evaluate(Filled(out), *inputs)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        wanted = zip(ctx.bars, ctx.needs_input_grad[1:], strict=True)
        return None, *(
            bar * grad.reshape(-1, *[1] * (bar.dim() - 1)) if needed else None
            for bar, needed in wanted
        )


def captured_log_density(
    recorder: Recorder, phi: Tensor, predictors: Tensor, scales: Tensor, y: Tensor, layout: Layout
) -> Tensor:
    """``log_density``."""

    def evaluate(out: Filled, coefs: Tensor, scales: Tensor, rows: Tensor) -> Sequence[Tensor]:
        n, _, m = rows.shape
        bars = _zeros([coefs, scales, rows if y.requires_grad else rows[:, :0]])
        pairs = np.arange(n).repeat(2).reshape(n, 2)
        recorder.launch(
            likelihood.log_likelihood, coefs, scales, rows, *layout, pairs, np.ones(n), out,
            *map(Changed, bars), likelihood.allocate_scratch(m),
        )  # fmt: skip
        return bars

    batch = np.broadcast_shapes(phi.shape[:-3], y.shape[:-2])
    coefs = torch.cat([predictors, phi.unsqueeze(-4)], -4)
    inputs = _flat(coefs, batch, 4), _flat(scales, batch, 3), _flat(y, batch, 2)
    return _WithGradients.apply(evaluate, *inputs).reshape(batch).to(y.dtype)


def captured_elimination(
    recorder: Recorder, columns: Tensor, errors: Tensor, missing: Tensor
) -> Tensor:
    """The log integral of ``eliminate``."""

    def evaluate(out: Filled, columns: Tensor, errors: Tensor) -> Sequence[Tensor]:
        final, (fill, bar) = Changed.copy_of(errors), _zeros([errors, columns])
        work = gaps.allocate(mask, columns.shape[1] - 1)
        recorder.launch(
            gaps.eliminate, columns, final, mask, Changed(fill), out, Changed(bar), work
        )
        return bar, -final.tensor

    batch = errors.shape[:-2]
    mask = recorder.freeze(missing.expand(errors.shape)).reshape(-1, *errors.shape[-2:])
    inputs = _flat(columns, batch, 3), _flat(errors, batch, 2)
    return _WithGradients.apply(evaluate, *inputs).reshape(batch)


def captured_filter(
    recorder: Recorder, model: StateSpace, seen: Tensor, y: Tensor, batch: torch.Size
) -> Tensor:
    """The log likelihood of ``scan_infer``."""
    (steps, k), n = y.shape[-2:], model.transition.shape[-1]
    mask = recorder.freeze(seen.expand(*batch, steps, k)).reshape(-1, steps, k)
    # Neighbours with the same model and the same gaps share their variances.
    fresh = np.ones(len(mask), bool)
    if all(x.shape[:-dims].numel() == 1 for x, dims in zip(model, EVENT_DIMS, strict=True)):
        fresh[1:] = (mask[1:] != mask[:-1]).any((1, 2))
    groups, count = fresh.cumsum() - 1, int(fresh.sum())

    def evaluate(out: Filled, y: Tensor, *model: Tensor) -> Sequence[Tensor]:
        shared, own, u = _zeros([x[:count] for x in model]), _zeros(model), y.new_empty(y.shape)
        solutions = np.empty((1, steps, n)), np.empty((1, steps, n)), Filled(u)
        recorder.launch(
            kalman.infer, model, mask[fresh], groups, y, True, out, solutions,
            np.empty((count, 0, n, n)), tuple(map(Changed, shared)), tuple(map(Changed, own)),
            *kalman.allocate(steps, k, n, model[4].shape[-1] == 1),
        )  # fmt: skip
        index = torch.from_numpy(groups)
        return -u, *(bar + part[index] for bar, part in zip(own, shared, strict=True))

    inputs = (_flat(x, batch, dims) for x, dims in zip((y, *model), (2, *EVENT_DIMS), strict=True))
    return _WithGradients.apply(evaluate, *inputs).reshape(batch)


def captured_drift(
    recorder: Recorder, model: DriftModel, design: Design, seen: Tensor, y: Tensor
) -> Tensor:
    """The log likelihood of ``model.state_space(design)``."""
    data = (as_array(design.regressors), design.firsts), recorder.freeze(seen)

    def evaluate(out: Filled, *inputs: Tensor) -> Sequence[Tensor]:
        y, *parts = (x[0] for x in inputs)
        bars, u = _zeros(parts), y.new_empty(y.shape)
        out.tensor[0] = recorder.launch(
            drift.log_likelihood, tuple(parts), *data, y, tuple(map(Changed, bars)), Filled(u),
            *drift_scratch(model, design),
        )  # fmt: skip
        return [bar[None] for bar in (-u, *bars)]

    return _WithGradients.apply(evaluate, *(x[None] for x in (y, *model)))[0]


def captured_path(
    recorder: Recorder, coefs: Tensor, scales: Tensor, known: Tensor, noise: Tensor
) -> Tensor:
    """``drive_path``, where ``known`` and ``noise`` have the whole batch shape."""
    own, batch = scales.shape[:-3], noise.shape[:-2]
    which = np.broadcast_to(np.arange(own.numel()).reshape(own), batch).flatten()
    rows = _flat(known, batch, 2), _flat(noise, batch, 2)
    path = _Path.apply(recorder, which, _flat(coefs, own, 4), _flat(scales, own, 3), *rows)
    return path[:, known.shape[-2] :].reshape(noise.shape)


class _Path(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, recorder: Recorder, which: np.ndarray, *inputs: Tensor) -> Tensor:
        coefs, scales, known, noise = inputs
        path = torch.cat([known, noise], 1).contiguous()
        recorder.launch(simulate.drive, coefs, scales, which, noise, Changed(path))
        ctx.save_for_backward(coefs, scales, noise, path)
        ctx.recorder, ctx.which = recorder, which
        return path

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        coefs, scales, noise, path = ctx.saved_tensors
        bars, path_bar = _zeros([coefs, scales, noise]), Changed.copy_of(grad)
        inputs = coefs, scales, ctx.which, noise, path
        ctx.recorder.launch(simulate.drive_adjoint, *inputs, *map(Changed, bars), path_bar)
        return None, None, *bars[:2], path_bar.tensor[:, : path.shape[1] - noise.shape[1]], bars[2]
