"""The exact likelihood of a VAR with missing cells, by integrating out those cells alone.

The standardised errors are linear in the series: with the gaps z set to zero they are e, and in
general e + B z. So z is Gaussian given the rest, with the banded precision B'B. This costs far less
than a filter over p m states, which is kept for where shapes may not depend on the data.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import kernels
from .._checks import check_rows, result_dtype, value_check
from .._device import checks_are_deferred
from .._dispatch import Buffer, Launch, Operator, takes_kernels
from .._errors import DomainError
from ..maps import Dynamics, check_dynamics, cholesky, eye_like, solve
from ._kalman import kalman_log_likelihood, kalman_sample
from ._likelihood import Compressed, log_normalizer
from ._linear_gaussian import StateSpace
from ._values import all_finite, check_not_infinite, is_readable


class Regressions(NamedTuple):
    """A series' standardised errors with zeros in its gaps, and how each cell moves them.

    Attributes:
        columns: ``(..., p + 1, (p + 1) m, m)``. The errors of row t are its window, the rows from
            t - p to t side by side, times ``columns[min(t, p)]``.
        errors: ``(..., time, m)``.
        missing: the mask of the gaps, which broadcasts with ``errors``.
    """

    columns: Tensor
    errors: Tensor
    missing: Tensor

    @classmethod
    def of(cls, dyn: Dynamics, y: Tensor, missing: Tensor) -> "Regressions":
        """In float64, for zero-mean ``y``."""
        return cls.of_windows(
            dyn, _windows(y.double().masked_fill(missing, 0.0), dyn.lags), missing
        )

    @classmethod
    def of_windows(cls, dyn: Dynamics, windows: Tensor, missing: Tensor) -> "Regressions":
        """From the ``(..., time, (p + 1) m)`` windows of the rows."""
        p, m = dyn.lags, dyn.dim
        coefs = torch.cat([dyn.predictors, dyn.phi.unsqueeze(-4)], -4).double()
        own = eye_like(coefs).expand(*coefs.shape[:-3], m, m)
        raw = torch.cat([-coefs.flip(-3).mT.flatten(-3, -2), own], -2)
        columns = torch.linalg.solve_triangular(dyn.scales.double().mT, raw, upper=True, left=False)
        first = min(p, windows.shape[-2])
        start = (windows[..., :first, None, :] @ columns[..., :first, :, :]).squeeze(-2)
        rest = windows[..., first:, :] @ columns[..., p, :, :]
        return cls(columns, torch.cat([start, rest], -2), missing)


def _windows(y: Tensor, lags: int) -> Tensor:
    """Rows t - p to t side by side, with zeros before the first."""
    padded = torch.nn.functional.pad(y, (0, 0, lags, 0))
    return torch.cat([padded[..., i : i + y.shape[-2], :] for i in range(lags + 1)], -1)


class CompressedGaps(NamedTuple):
    """A series with gaps and the mean ``x @ beta``, in a size that follows the number of gaps.

    A gap touches its own row and the next p. These rows, and the first p, are kept as windows, and
    the gaps are integrated out of them alone. All the others are compressed.

    Attributes:
        untouched: those others. It also bears the normaliser of every row.
        y: ``(touched (p + 1), m)``, the windows one below the other, with zeros in the gaps.
        x: the same of the regressors.
        missing: ``(touched, m)``.
    """

    untouched: Compressed
    y: Tensor
    x: Tensor
    missing: Tensor

    @classmethod
    def of(cls, y: Tensor, x: Tensor, lags: int) -> "CompressedGaps":
        """Compress ``(n, m)`` series, of more than ``lags`` rows, and ``(n, k)`` regressors."""
        missing, m = y.isnan(), y.shape[-1]
        touched = _windows(missing.any(-1, keepdim=True), lags).any(-1)
        touched[:lags] = True
        both = torch.cat([y.masked_fill(missing, 0.0), x], -1).double()
        windows = _windows(both, lags).unflatten(-1, (lags + 1, -1))
        # A row of zeros changes nothing, and leaves something to factor if every row is touched.
        design = torch.nn.functional.pad(windows[~touched].flip(1).flatten(1), (0, 0, 0, 1))
        untouched = Compressed.of_regressions(0 * both[:lags], design, m, len(y) - lags)
        kept = windows[touched].flatten(0, 1)
        return cls(untouched, kept[:, :m].contiguous(), kept[:, m:].contiguous(), missing[touched])

    def log_likelihood(self, dyn: Dynamics, beta: Tensor | None = None) -> Tensor:
        """The exact log density, for ``(..., k, m)`` coefficients ``beta``, by the kernels."""
        check_dynamics(dyn)
        rows = self.y if beta is None else self.y - self.x @ beta
        windows = rows.reshape(*rows.shape[:-2], len(self.missing), -1)
        parts = Regressions.of_windows(dyn, windows, self.missing)
        return _ELIMINATE(*parts)[0] + self.untouched.log_likelihood(dyn, beta)


def marginal_log_likelihood(dyn: Dynamics, y: Tensor, *, loc: Tensor | None = None) -> Tensor:
    """The exact log density of a series with gaps, which are integrated out.

    Args:
        dyn: the dynamics of a VAR. Their batch broadcasts with that of ``y``.
        y: ``(..., time, m)``, with NaN in the cells that were not observed.
        loc: the mean, which broadcasts with ``y``; zero by default.

    Returns:
        The log density of each series' observed cells, in the batch shape ``(...)``.

    >>> import torchstatvar as tsv
    >>> dyn = tsv.to_var(torch.zeros(1, 2, 2), torch.eye(2))
    >>> marginal_log_likelihood(dyn, torch.tensor([[0.0, torch.nan]]))  # one standard normal
    tensor(-0.9189)
    """
    check_dynamics(dyn)
    check_rows("y", y, dyn.sigma)
    centred = y if loc is None else y - loc
    dtype, missing = result_dtype(dyn.phi, centred), y.isnan().expand(centred.shape)
    if not (takes_kernels(dyn.phi, centred) or suits_dense(dyn, missing)):
        return kalman_log_likelihood(StateSpace.of(dyn), y, loc=loc).to(dtype)
    total = _ELIMINATE(*Regressions.of(dyn, centred, missing))[0]
    if all_finite(total) is False and is_readable(y):
        check_not_infinite("y", y)
    return (total + log_normalizer(dyn.scales.double(), y.shape[-2])).to(dtype)


def impute(dyn: Dynamics, y: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
    """Draw the gaps of a zero-mean series jointly, given all of its other cells.

    Args:
        dyn: the dynamics of a VAR. Their batch broadcasts with that of ``y``.
        y: ``(..., time, m)``, with NaN in the cells to draw.
        generator: the source of randomness; torch's global one by default.

    Returns:
        ``(..., time, m)``, with the observed cells unchanged. Each element of the batch has its
        own draw, which is differentiable.

    >>> import torchstatvar as tsv
    >>> dyn = tsv.to_var(torch.tensor([[[0.75]]]), torch.tensor([[1e-10]]))
    >>> impute(dyn, torch.tensor([[1.0], [torch.nan]])).round(decimals=3)
    tensor([[1.0000],
            [0.6000]])
    """
    check_dynamics(dyn)
    shape = (*check_rows("y", y, dyn.sigma), *y.shape[-2:])
    dtype, missing = result_dtype(dyn.phi, y), y.isnan()
    if all_finite(y):
        return y.to(dtype).expand(shape).clone()
    learn = torch.is_grad_enabled() and any(x.requires_grad for x in (y, *dyn))
    # The kernel's draws have no gradient.
    if (takes_kernels(dyn.phi, y) and not learn) or suits_dense(dyn, missing):
        noise = torch.randn(shape, generator=generator, dtype=torch.float64, device=y.device)
        eliminate = _eliminate if learn else _ELIMINATE
        fill = eliminate(*Regressions.of(dyn, y, missing), noise=noise)[1]
    else:
        fill = kalman_sample(StateSpace.of(dyn), y, generator=generator)[..., : dyn.dim]
    filled = torch.where(missing, fill, y).to(dtype)
    token = _check_filled("y", y, filled)
    return filled if token is None else filled + token


@value_check
def _check_filled(name: str, y: Tensor, filled: Tensor) -> None:
    check_not_infinite(name, y)
    if not filled.isfinite().all():
        raise DomainError(
            f"The gaps in {name} cannot be drawn: the dynamics are not finite, or so near a unit "
            "root that float64 cannot hold the precision of the gaps."
        )


def suits_dense(dyn: Dynamics, missing: Tensor) -> bool:
    """Whether the elimination can run in torch, and in less memory than a scan over the states."""
    if checks_are_deferred() or not is_readable(missing):
        return False
    count = len(_cells(missing))
    return count**2 <= 8 * missing.shape[-2] * max(dyn.lags * dyn.dim, 8) ** 2


def _cells(missing: Tensor) -> Tensor:
    """The flat indices of the cells that any series of the batch lacks."""
    return missing.flatten(-2)[None].flatten(0, -2).any(0).nonzero()[:, 0]


def _eliminate(
    columns: Tensor, errors: Tensor, missing: Tensor, *, noise: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """``log integral exp(-|e + B z|^2 / 2) dz``, and z's mean, or its draw for standard ``noise``.

    z and ``noise`` have the shape of ``errors``. The precision is held as a dense matrix.
    """
    p, (steps, m) = columns.shape[-3] - 1, errors.shape[-2:]
    cells = _cells(missing)
    absent = missing.flatten(-2)[..., cells]
    precision, slope = torch.diag_embed((~absent).to(errors.dtype)), errors.new_zeros(())
    times = cells // m
    for turn in range(p + 1):
        # Each gap enters p + 1 rows in a row, so just one whose number is `turn` modulo p + 1.
        rows = times + (turn - times) % (p + 1)
        effect = columns[..., rows.clamp(max=p), cells + (p - rows) * m, :]
        effect = effect * (absent & (rows < steps))[..., None]
        precision = precision + effect @ effect.mT * (rows[:, None] == rows)
        slope = slope - (effect * errors[..., rows.clamp(max=steps - 1), :]).sum(-1)
    lower = cholesky(precision)
    white = solve(lower, slope[..., None])
    norms = absent.double() * (math.log(2 * math.pi) / 2) - lower.diagonal(dim1=-2, dim2=-1).log()
    total = norms.sum(-1) + (white.square().sum((-2, -1)) - errors.square().sum((-2, -1))) / 2
    if noise is not None:
        white = white + noise.flatten(-2)[..., cells, None]
    z = solve(lower, white, transposed=True)[..., 0]
    flat = z.new_zeros(*z.shape[:-1], steps * m).index_copy(-1, cells, z)
    return total, flat.unflatten(-1, (steps, m))


def _eliminate_by_kernel(
    launch: Launch, columns: Buffer, errors: Buffer, missing: Buffer, *, noise: Tensor | None = None
) -> tuple[Any, Any]:
    """The precision is held as a band. The integral's gradient is taken at once; z has none."""
    final, out, shape = launch.copy(errors), launch.empty(len(errors)), errors.shape
    fill = (
        launch.zeros(shape) if noise is None else launch.copy(launch.buffer(noise).reshape(shape))
    )
    bar = launch.zeros((len(errors), columns.shape[1] * any(launch.wanted), *columns.shape[2:]))
    work = kernels.gaps.allocate(missing, columns.shape[1] - 1)
    launch(kernels.gaps.eliminate, columns, final, missing, fill, out, bar, work)
    return (out, fill), lambda grad, _: launch.weigh([bar, -final], grad)


_ELIMINATE = Operator(
    {"columns": "q w m", "errors": "t m", "missing": "t m"}, _eliminate, _eliminate_by_kernel
)
