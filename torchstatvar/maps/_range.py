"""Whether computed dynamics survived rounding.

In exact arithmetic every A gives a stationary process. In floating point a large A puts a root so
near the unit circle that it rounds onto it. A cheap bound clears ordinary dynamics; the rest are
examined directly, so nothing that the precision can hold is refused.
"""

import torch
from torch import Tensor

from .._checks import check_covariance, check_finite, is_symmetric, locate, value_check
from .._errors import DomainError
from ._companion import spectral_radius
from ._dynamics import Dynamics
from ._roots import eye_like, solve

SAFE_BOUND = 1e-2
_ROOT_ERROR = 1e-12  # for each unit of condition
_YULE_WALKER_TOLERANCE = 1e-4


def rounding_bound(gamma0: Tensor, scale: Tensor) -> Tensor:
    """A bound on the harm from rounding, given Sigma's factor, to compare with ``SAFE_BOUND``.

    The first term is the gain from noise to process, by which the rounding of phi is amplified.
    The second bounds the condition number of every matrix whose root was taken in float64.
    """
    precision = solve(scale.double(), eye_like(scale).double()).square().sum(-2)
    variance = gamma0.diagonal(dim1=-2, dim2=-1).double()
    gain, condition = (variance * precision).sum(-1), variance.sum(-1) * precision.sum(-1)
    return torch.finfo(scale.dtype).eps * gain + _ROOT_ERROR * condition


def _is_safe(dyn: Dynamics) -> Tensor:
    return rounding_bound(dyn.gamma0, dyn.scales[..., -1, :, :]) < SAFE_BOUND


def _is_finite(dyn: Dynamics) -> Tensor:
    batch = len(dyn.batch_shape)
    # Zero times an entry is NaN unless that is finite, and sums are quicker than masks.
    return torch.stack([(0 * x).sum(list(range(batch, x.dim()))) for x in dyn]).sum(0) == 0


def is_held(dyn: Dynamics) -> Tensor:
    """Which of a batch are, as stored, stationary with positive definite variances."""
    held = _is_finite(dyn)
    doubtful = held & ~_is_safe(dyn)
    if doubtful.any():
        held = held.masked_scatter(doubtful, _examine(Dynamics(*(x[doubtful] for x in dyn))))
    return held


def _examine(dyn: Dynamics) -> Tensor:
    phi, gamma, sigma = dyn.phi.double(), dyn.gamma.double(), dyn.sigma.double()
    gamma0, later = gamma[:, 0], gamma[:, 1:]
    definite = torch.linalg.cholesky_ex(torch.stack([gamma0, sigma])).info.eq(0).all(0)
    residual = gamma0 - (phi @ later).sum(1) - sigma
    sd = gamma0.diagonal(dim1=-2, dim2=-1).sqrt()
    size = sd[:, :, None] * sd[:, None, :] + (phi.abs() @ later.abs()).sum(1)
    consistent = (residual.abs() <= _YULE_WALKER_TOLERANCE * size).flatten(1).all(1)
    return definite & consistent & _is_clearly_stationary(phi)


def _is_clearly_stationary(phi: Tensor) -> Tensor:
    """Whether the spectral radius is below 1 by more than the error of computing it.

    That error is judged by moving the entries of phi a few roundings each way.
    """
    entries = torch.arange(phi.shape[1:].numel(), dtype=phi.dtype, device=phi.device)
    nudge = 1e-15 * entries.square().cos().view(phi.shape[1:])
    up, down = spectral_radius(torch.stack([phi * (1 + nudge), phi * (1 - nudge)]))
    return torch.maximum(up, down) + 3 * (up - down).abs() + 1e-14 < 1


def is_ordinary(dyn: Dynamics, cov: Tensor) -> Tensor:
    """One boolean, and so one wait for a GPU, which clears the usual case."""
    return (_is_safe(dyn) & _is_finite(dyn) & is_symmetric(cov.double())).all()


@value_check
def check_range(cov_name: str, a: Tensor, cov: Tensor, *fields: Tensor) -> None:
    """Name what is wrong, if anything, with the inputs or the result of the reverse map."""
    if is_ordinary(dyn := Dynamics(*fields), cov):
        return
    check_finite("a", a)
    check_covariance(cov_name, cov)
    if not (bad := ~is_held(dyn)).any():
        return
    dtype = dyn.phi.dtype
    norm = torch.linalg.matrix_norm(a[bad][0].double(), ord=2).max()
    condition = torch.linalg.cond(cov[bad][0].double())
    wider = "" if dtype == torch.float64 else ", or use float64"
    if norm.square() < condition:
        raise DomainError(
            f"{cov_name} is too ill-conditioned for {dtype}{locate(bad)}: its condition number is "
            f"{condition:.3g}, and the largest singular value of a is {norm:.3g}. "
            f"Put the series on similar scales, or shrink a{wider}."
        )
    raise DomainError(
        f"a is beyond what {dtype} can hold{locate(bad)}: with singular values up to {norm:.3g} "
        f"over {dyn.lags} lag(s), the process cannot be told from a non-stationary one. "
        f"Shrink a{wider}."
    )
