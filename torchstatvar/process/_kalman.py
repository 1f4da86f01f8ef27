"""Exact inference in a state-space model: one interface to two engines.

CPU tensors take the compiled sequential kernels; everything else takes the scan in torch. NaN in
``y`` means that the cell was not observed. Work is done in float64, and without jitter.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from .._checks import check_finite, check_tensor, result_dtype, value_check
from .._device import checks_are_deferred, needs_no_sync
from .._dispatch import Buffer, Launch, Operator
from .._errors import DomainError
from ..maps import symmetrize
from ._kalman_adjoint import scan_log_likelihood, scan_solve
from ._kalman_scan import Gains, shift
from ._linear_gaussian import AXES, LinearGaussian, Moments, StateSpace, check_model, take_rows
from ._values import all_finite, check_not_infinite, times_root

_MANY_STATES, _MAX_TAPE = 128, 2**28  # the latter in numbers

Model = StateSpace | LinearGaussian
_MATRICES = {name: AXES[name] for name in StateSpace._fields} | {"initial_cov": "s n n"}
_AXES = {"y": "t k", "drive": "t n", **_MATRICES, "seen": "t k"}


def kalman_log_likelihood(
    model: Model, y: Tensor, *, loc: Tensor | None = None, check: bool = True, by_row: bool = False
) -> Tensor:
    """The exact log density of a series under a state-space model.

    Args:
        model: of n states and k series. Its batch broadcasts with that of ``y``.
        y: ``(..., time, k)``, with NaN in the cells that were not observed.
        loc: the mean of ``y``, which broadcasts with it; zero by default.
        check: whether to wait for a GPU to look for faults. If not, they show there as NaN.
        by_row: whether to give the ``(..., time)`` density of each row, given those before it.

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
    steps, n = task.inputs[1].shape[-2:]
    # Unlike the kernel, the scan need not keep a variance for every row.
    whole = _LIKELIHOOD.reference if n > _MANY_STATES and steps * n**2 > _MAX_TAPE else _LIKELIHOOD
    if by_row:
        (total,) = _MOMENTS(*task.inputs, kind="rows")
    else:
        (total,) = whole(*task.inputs, free=task.model.free_entries)
    return task.finish(total) if check or needs_no_sync(y.device) else total.to(task.dtype)


def kalman_filter(model: Model, y: Tensor, *, loc: Tensor | None = None) -> Moments:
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
    return _Task(model, y, loc).moments("filtered")


def last_state(model: Model, y: Tensor) -> Moments:
    """The last of :func:`kalman_filter`'s moments, without the cost of keeping the others."""
    mean, cov = _Task(model, y, None).moments("last")
    return Moments(mean[..., -1, :], cov[..., -1, :, :])


def kalman_smoother(model: Model, y: Tensor, *, loc: Tensor | None = None) -> Moments:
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
    return _Task(model, y, loc).moments("smoothed")


def kalman_sample(
    model: Model,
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
    y, drive, *matrices, seen = task.inputs
    (steps, k), n, (_, noise_cov, initial_cov, _, obs_cov) = y.shape[-2:], task.model.size, matrices
    shape = (math.prod(sample_shape), *task.batch, steps, n + k)
    noise = torch.randn(shape, generator=generator, dtype=torch.float64, device=y.device)
    root = functools.partial(times_root, definite=definite)
    later = root(take_rows(noise_cov, slice(1, None)), noise[..., 1:, :n])
    shocks = drive + torch.cat([root(initial_cov, noise[..., :1, :n]), later], -2)
    # The draws go last in the batch, where neighbours share their variances.
    sides = (x.movedim(0, -3) for x in (y + times_root(obs_cov, noise[..., n:]), shocks))
    shared = *(x.unsqueeze(-4) for x in matrices), seen.unsqueeze(-3)
    (paths,) = _SOLVE(*sides, *shared, free=task.model.free_entries)
    return task.finish(paths.movedim(-3, 0).reshape(*sample_shape, *shocks.shape[1:]).contiguous())


class _Task:
    """Checked arguments, as the operators take them: the initial mean is part of the drive."""

    def __init__(self, model: Model, y: Tensor, loc: Tensor | None) -> None:
        check_tensor("y", y)
        centred = y.double() if loc is None else y.double() - loc
        self.batch = check_model(model, centred)
        self.model = model = LinearGaussian.of(model)
        self.dtype = result_dtype(y, *model[:5])
        drive = centred.new_zeros(steps := centred.shape[-2], model.size)
        if model.drive is not None:
            drive = drive + model.drive
        if model.initial_mean is not None:
            drive = drive + pad(model.initial_mean[..., None, :], (0, 0, 0, steps - 1))
        f, q, p0, c, r = (x.double() for x in model[:5])
        # The gaps are those of y alone: NaN in loc is a fault, not a missing cell.
        seen = (y == y).expand(*y.shape[:-2], *centred.shape[-2:])
        self.inputs = centred, drive, f, q, p0.unsqueeze(-3), c, r, seen

    def moments(self, kind: str) -> Moments:
        mean, cov = _MOMENTS(*self.inputs, kind=kind)
        return Moments(self.finish(mean), cov.to(self.dtype))

    def finish(self, result: Tensor) -> Tensor:
        """``result`` in the inputs' precision, unless it shows a breakdown."""
        if not checks_are_deferred() and not all_finite(result):
            y, *others, seen = self.inputs
            token = _explain("y", result, torch.where(seen, y, 0.0), *others)
            result = result if token is None else result + token
        return result.to(self.dtype)


@value_check
def _explain(name: str, result: Tensor, y: Tensor, *model: Tensor) -> None:
    if not result.isnan().any() and not y.isinf().any():
        return
    check_not_infinite(name, y)
    check_finite("loc", y)
    for field, x in zip(("drive", *StateSpace._fields), model, strict=True):
        check_finite(field, x)
    raise DomainError(
        f"The observed cells of {name} have a singular or indefinite variance, and so no density. "
        "Series without noise need linearly independent rows of obs_matrix: give them some noise "
        "in obs_cov, or drop those that the others determine."
    )


def _for_scan(*inputs: Tensor) -> list[Tensor]:
    """The operators' inputs as the scan takes them."""
    y, drive, f, q, *rest, seen = inputs
    return [*(x[..., None] for x in (y, drive, seen)), shift(f, -1), shift(q, -1), *rest]


def _moments_by_scan(*inputs: Tensor, kind: str) -> list[Tensor]:
    y, drive, *model = _for_scan(*inputs)
    gains = Gains.of(*model)
    (mean, errors), cov = gains.filter(y, drive), gains.filtered
    if kind == "rows":
        return [gains.log_likelihood(errors)[..., 0]]
    if kind == "smoothed":
        mean, onward = gains.smooth(mean, errors)[0], gains.transition @ cov
        cov = symmetrize(cov - onward.mT @ gains.curvatures()[..., 1:, :, :] @ onward)
    cov = cov.expand(*mean.shape[:-1], -1)
    return [mean[..., 0], cov[..., -1:, :, :] if kind == "last" else cov]


def _solve_by_scan(*inputs: Tensor, free: np.ndarray) -> list[Tensor]:
    y, drive, *model = _for_scan(*inputs)
    columns = (x.transpose(-4, -1) for x in (y, drive))
    return [scan_solve(*columns, *model).transpose(-4, -1)[..., 0]]


def _infer(
    launch: Launch,
    inputs: Sequence[Buffer],
    *,
    smooth: bool,
    kept: Sequence[bool],
    covs: int = 0,
    free: np.ndarray | None = None,
    adjoint: tuple[Buffer, tuple[Buffer, ...]] | None = None,
) -> tuple[Buffer, tuple[Buffer, ...], Buffer, tuple[Buffer, ...]]:
    """The kernel's densities by row, solutions, variances and gradients in the matrices.

    Args:
        launch: runs it.
        inputs: the operators'.
        smooth: whether to run back, or else only to filter.
        kept: which of the solutions x, r and u are wanted.
        covs: for how many of the last rows the variances are.
        free: the entries of the transition that need a gradient, if any gradient is wanted.
        adjoint: a tilt, and the solutions whose adjoint it is.
    """
    y, drive, *model, seen = inputs
    count, (steps, k), n, nothing = launch.count, y.shape[1:], drive.shape[-1], np.empty((1, 0, 0))
    tilt, primal = adjoint or (nothing, (nothing,) * 3)
    sides = (nothing, nothing, tilt) if adjoint else (y, drive, tilt)
    solutions = tuple(
        launch.empty((count, steps, size)) if wanted else np.empty((1, steps, size))
        for size, wanted in zip((n, n, k), kept, strict=True)
    )
    rows, variances = launch.empty((count, steps)), launch.empty((count, covs, n, n))
    shapes = [x.shape[1:] for x in model]
    shapes[3] = shapes[3] if launch.wanted[5] and free is not None else (0, k, n)
    sizes = [len(x) if adjoint else count for x in model]
    bars = tuple(
        np.empty((1, 0, 0, 0)) if free is None else launch.zeros((size, *shape))
        for size, shape in zip(sizes, shapes, strict=True)
    )
    mask = np.zeros((n, n), bool) if free is None else free
    space = kernels.kalman.allocate(steps, k, mask, model[4].shape[-1] == 1)
    results = rows, solutions, variances, primal, bars, tuple(map(np.empty, shapes))
    launch(kernels.kalman.infer, tuple(model), seen, sides, smooth, *results, space)
    return rows, solutions, variances, bars


def _likelihood_by_kernel(launch: Launch, *inputs: Buffer, free: np.ndarray) -> tuple[Any, Any]:
    """Its gradient is taken at once, so that no tape outlives a series."""
    learn, kept = any(launch.wanted), (False, launch.wanted[1], launch.wanted[0])
    rows, (_, r, u), _, bars = _infer(
        launch, inputs, smooth=learn, kept=kept, free=free if learn else None
    )
    return [rows.sum(-1)], lambda grad: launch.weigh([-u, r, *bars], grad)


def _moments_by_kernel(launch: Launch, *inputs: Buffer, kind: str) -> tuple[Any, None]:
    covs = {"rows": 0, "last": 1}.get(kind, inputs[0].shape[1])
    found = _infer(
        launch, inputs, smooth=kind == "smoothed", kept=(covs > 0, False, False), covs=covs
    )
    return (found[1][0], found[2]) if covs else found[:1], None


def _solve_by_kernel(launch: Launch, *inputs: Buffer, free: np.ndarray) -> tuple[Any, Any]:
    learn = any(launch.wanted)
    primal = _infer(launch, inputs, smooth=True, kept=(True, learn, learn))[1]

    def backward(tilt: Buffer) -> list[Buffer]:
        found = _infer(
            launch, inputs, smooth=True, kept=(False, True, True), free=free, adjoint=(tilt, primal)
        )
        (_, r, u), bars = found[1], found[3]
        return [-u, r, *bars]

    return [launch.copy(primal[0]) if learn else primal[0]], backward


_LIKELIHOOD = Operator(
    _AXES, lambda *x, free: [scan_log_likelihood(*_for_scan(*x))], _likelihood_by_kernel
)
_MOMENTS = Operator(_AXES, _moments_by_scan, _moments_by_kernel)
_SOLVE = Operator(_AXES, _solve_by_scan, _solve_by_kernel)
