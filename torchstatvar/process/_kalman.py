"""Exact inference in a state-space model: one interface to two engines.

CPU tensors take the compiled sequential kernels; everything else takes the scan in torch. NaN in
``y`` means that the cell was not observed. Work is done in float64, and without jitter.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import check_finite, check_tensor, result_dtype, value_check
from .._device import checks_are_deferred, reads_freely
from .._dispatch import can_compile, capturing, takes_adjoints
from .._errors import DomainError
from .definitions import (
    Moments,
    ScanSolve,
    StateSpace,
    all_finite,
    check_model,
    check_not_infinite,
    scan_infer,
    scan_log_likelihood,
    scan_solve,
    times_root,
)

_MAX_COMPILED = 128  # the kernels' limit on states, and on series under full noise


def kalman_log_likelihood(
    model: StateSpace, y: Tensor, *, loc: Tensor | None = None, check: bool = True
) -> Tensor:
    """The exact log density of a series under a state-space model.

    Args:
        model: of n states and k series. Its batch broadcasts with that of ``y``.
        y: ``(..., time, k)``, with NaN in the cells that were not observed.
        loc: the mean of ``y``, which broadcasts with it; zero by default.
        check: whether to wait for a GPU to look for faults. If not, they show there as NaN.

    Returns:
        The log density of each series' observed cells, in the batch shape ``(...)``.

    Raises:
        DomainError: an input is not finite, or the observed cells have a singular variance.

    >>> import torchstatvar as tsv
    >>> model = StateSpace.of(tsv.to_var(torch.zeros(1, 1, 1).double(), torch.eye(1)))
    >>> kalman_log_likelihood(model, torch.tensor([[torch.nan], [0.0]]))
    tensor(-0.9189, dtype=torch.float64)
    """
    task = _Task(model, y, loc)
    if task.small and (recorder := capturing(task.y, *task.model)):
        from .bridges import captured_filter

        return task.finish(captured_filter(recorder, task.model, task.seen, task.y, task.batch))
    if task.compiled:
        from .bridges import CompiledLikelihood

        inputs = task.y, *task.model
        learn = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        return task.finish(CompiledLikelihood.apply(task.batch, learn, task.seen, *inputs))
    total = scan_log_likelihood(task.model, task.seen, task.y)
    return task.finish(total) if check or reads_freely(y.device) else total.to(task.dtype)


def kalman_filter(model: StateSpace, y: Tensor, *, loc: Tensor | None = None) -> Moments:
    """The moments of each state, given the rows of ``y`` up to its own.

    Args:
        model: of n states and k series. Its batch broadcasts with that of ``y``.
        y: ``(..., time, k)``, with NaN in the cells that were not observed.
        loc: the mean of ``y``, which broadcasts with it; zero by default.

    Returns:
        ``mean``, ``(..., time, n)``, and ``cov``, ``(..., time, n, n)``.

    >>> import torchstatvar as tsv
    >>> model = StateSpace.of(tsv.to_var(torch.tensor([[[0.75]]]), torch.eye(1)))
    >>> kalman_filter(model, torch.tensor([[torch.nan], [1.0], [torch.nan]])).mean.flatten()
    tensor([0.0000, 1.0000, 0.6000], dtype=torch.float64)
    """
    return _moments(_Task(model, y, loc), smooth=False)


def kalman_smoother(model: StateSpace, y: Tensor, *, loc: Tensor | None = None) -> Moments:
    """The moments of each state, given all the rows of ``y``.

    Args:
        model: of n states and k series. Its batch broadcasts with that of ``y``.
        y: ``(..., time, k)``, with NaN in the cells that were not observed.
        loc: the mean of ``y``, which broadcasts with it; zero by default.

    Returns:
        ``mean``, ``(..., time, n)``, and ``cov``, ``(..., time, n, n)``.

    >>> import torchstatvar as tsv
    >>> model = StateSpace.of(tsv.to_var(torch.tensor([[[0.75]]]), torch.eye(1)))
    >>> kalman_smoother(model, torch.tensor([[torch.nan], [1.0], [torch.nan]])).mean.flatten()
    tensor([0.6000, 1.0000, 0.6000], dtype=torch.float64)
    """
    return _moments(_Task(model, y, loc), smooth=True)


def kalman_sample(
    model: StateSpace,
    y: Tensor,
    sample_shape: Sequence[int] = (),
    *,
    loc: Tensor | None = None,
    generator: torch.Generator | None = None,
    definite: bool = False,
) -> Tensor:
    """Draw the whole path of the states, given all the rows of ``y``.

    A draw is the smoothed mean of a model whose every noise has been shifted by a draw from its
    own law, so no conditional variance, which may be singular, is ever factored.

    Args:
        model: of n states and k series. Its batch broadcasts with that of ``y``.
        y: ``(..., time, k)``, with NaN in the cells that were not observed.
        sample_shape: the shape of the independent draws for each series.
        loc: the mean of ``y``, which broadcasts with it; zero by default.
        generator: the source of randomness; torch's global one by default.
        definite: vouches that the variances of the first state and of the states' noise are
            positive definite but for rows of zeros, which spares a training step a look at them.

    Returns:
        Differentiable ``(*sample_shape, ..., time, n)`` paths.

    >>> import torchstatvar as tsv
    >>> model = StateSpace.of(tsv.to_var(torch.zeros(2, 3, 3), torch.eye(3)))
    >>> kalman_sample(model, torch.randn(10, 3), (4,)).shape
    torch.Size([4, 10, 6])
    """
    task = _Task(model, y, loc)
    model, (steps, k), n = task.model, y.shape[-2:], model.transition.shape[-1]
    shape = (math.prod(sample_shape), *task.batch, steps, n + k)
    noise = torch.randn(shape, generator=generator, dtype=torch.float64, device=y.device)
    root = functools.partial(times_root, definite=definite)
    start = root(model.initial_cov[..., None, :, :], noise[..., :1, :n])
    drift = torch.cat([start, root(model.noise_cov[..., None, :, :], noise[..., 1:, :n])], -2)
    shifted = task.y + times_root(model.obs_cov, noise[..., n:])
    if task.compiled and len(noise):
        from .bridges import CompiledSolve

        paths = CompiledSolve.apply(task.seen, shifted, drift, *model)
    elif takes_adjoints():
        paths = ScanSolve.apply(task.seen, shifted, drift, *model)
    else:
        paths = scan_solve(model, task.seen, shifted, drift)
    return task.finish(paths.reshape(*sample_shape, *paths.shape[1:]))


class _Task:
    """Checked float64 arguments, and the engine that suits them."""

    def __init__(self, model: StateSpace, y: Tensor, loc: Tensor | None) -> None:
        check_tensor("y", y)
        self.y = y.double() if loc is None else y.double() - loc
        self.batch = check_model(model, self.y)
        self.dtype = result_dtype(y, *model)
        # The gaps are those of y alone: NaN in loc is a fault, not a missing cell.
        self.seen = (y == y).expand(self.y.shape)
        self.model = StateSpace(*(x.double() for x in model))
        self.small = max(model.transition.shape[-1], model.obs_cov.shape[-1]) <= _MAX_COMPILED
        self.compiled = self.small and can_compile(1, self.y, *self.model)

    def finish(self, result: Tensor) -> Tensor:
        """``result`` in the inputs' precision, unless it shows a breakdown."""
        if not checks_are_deferred() and not all_finite(result):
            token = _explain("y", result, torch.where(self.seen, self.y, 0.0), *self.model)
            result = result if token is None else result + token
        return result.to(self.dtype)


@value_check
def _explain(name: str, result: Tensor, y: Tensor, *model: Tensor) -> None:
    if not result.isnan().any() and not y.isinf().any():
        return
    check_not_infinite(name, y)
    check_finite("loc", y)
    for field, x in zip(StateSpace._fields, model, strict=True):
        check_finite(field, x)
    raise DomainError(
        f"The observed cells of {name} have a singular or indefinite variance, and so no density. "
        "Series without noise need linearly independent rows of obs_matrix: give them some noise "
        "in obs_cov, or drop those that the others determine."
    )


def _moments(task: _Task, smooth: bool) -> Moments:
    if task.compiled:
        from .bridges import CompiledMoments

        _, mean, cov = CompiledMoments.apply(task.batch, smooth, task.seen, task.y, *task.model)
    else:
        _, mean, cov = scan_infer(task.model, task.seen, task.y, smooth)
    return Moments(task.finish(mean), cov.to(task.dtype))
