"""Looking at values, where that can be done, and what to do about them."""

import math
import warnings

import torch
from torch import Tensor
from torch._C import _functorch
from torch.utils.weak import WeakTensorKeyDictionary

from .._checks import check_finite, is_symmetric, locate
from .._device import checks_are_deferred, needs_no_sync
from .._dispatch import capturing
from .._errors import DomainError
from ..maps import cholesky, symmetrize

_COMPLETE = WeakTensorKeyDictionary()  # of data on a device: their version, and the answer


def peek(x: Tensor) -> Tensor | None:
    """The values behind ``x``, whole under ``vmap``; None if it is meta, fake or being compiled."""
    if torch.compiler.is_compiling():
        return None
    while _functorch.is_functorch_wrapped_tensor(x):
        x = _functorch.get_unwrapped(x)
    return x if type(x) in (Tensor, torch.nn.Parameter) and not x.is_meta else None


def is_readable(x: Tensor) -> bool:
    """Whether control flow and shapes may depend on the values of ``x``."""
    values = None if capturing(x) else peek(x)
    return values is not None and values.dim() == x.dim() and not torch.jit.is_tracing()


def all_finite(x: Tensor) -> bool | None:
    """Whether ``x`` is finite, at the cost of one sum; None if its values cannot be seen."""
    if (values := peek(x)) is None:
        return None
    if capturing(x):  # a graph keeps the answer, and tests it again at every point
        return bool((x.abs() < math.inf).all())
    if torch.jit.is_tracing():  # a trace keeps the answer, as it keeps the data
        with warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning):
            return bool(values.isfinite().all())
    return math.isfinite(values.sum().item()) or bool(values.isfinite().all())


def is_complete(data: Tensor) -> bool | None:
    """:func:`all_finite`, for which a device is asked only once while ``data`` are not changed."""
    if needs_no_sync(data.device) or peek(data) is not data or data.is_inference():
        return all_finite(data)
    version, answer = _COMPLETE.get(data, (None, None))
    if version != data._version:
        _COMPLETE[data] = _, answer = data._version, all_finite(data)
    return answer


def check_not_infinite(name: str, x: Tensor) -> None:
    """Refuse infinity, but not NaN."""
    if (bad := x.isinf()).any():
        index = tuple(bad.nonzero()[0].tolist())
        raise DomainError(
            f"{name} must be finite, or NaN where it is not observed, but its entry {index} is "
            f"{x[index].item()}."
        )


def check_semidefinite(name: str, x: Tensor) -> None:
    """Refuse what is no variance. A last axis of length one holds only a diagonal."""
    check_finite(name, x)
    diagonal = x[..., 0] if x.shape[-1] == 1 else x.diagonal(dim1=-2, dim2=-1)
    if (diagonal < 0).any():
        raise DomainError(f"{name} holds a negative variance, {diagonal.min().item():.3g}.")
    if x.shape[-1] == 1:
        return
    if (bad := ~is_symmetric(x)).any():
        raise DomainError(
            f"{name} is not symmetric{locate(bad)}. Pass a covariance, not a Cholesky factor."
        )
    if torch.linalg.cholesky_ex(x).info.any():
        values = torch.linalg.eigvalsh(x.double())
        # Products in float32 leave a singular matrix this far from semidefinite.
        if (bad := values[..., 0] < -1e-6 * values[..., -1]).any():
            raise DomainError(
                f"{name} is not positive semidefinite{locate(bad)}: "
                f"its smallest eigenvalue is {values[bad][0, 0]:.3g}."
            )


def times_root(cov: Tensor, noise: Tensor, *, definite: bool = False) -> Tensor:
    """Give standard normal ``noise``, ``(..., time, k)``, the variance ``(..., time, k, k or 1)``.

    The variance may be singular, unless it is ``definite`` but for rows of zeros. Its time axis may
    have length one.
    """
    if cov.shape[-1] == 1:
        return _root(cov[..., 0], cov[..., 0] > 0) * noise
    factor = _semidefinite_cholesky(symmetrize(cov), definite)
    if factor.shape[-3] == 1:
        return noise @ factor[..., 0, :, :].mT
    return (factor @ noise[..., None])[..., 0]


def _root(x: Tensor, positive: Tensor) -> Tensor:
    """The square root where ``positive``; elsewhere zero, with no infinite slope."""
    return torch.where(positive, x, 1.0).sqrt() * positive


def _semidefinite_cholesky(cov: Tensor, definite: bool) -> Tensor:
    variances = cov.diagonal(dim1=-2, dim2=-1)
    if (trusted := definite and checks_are_deferred()) or is_readable(cov):
        empty = torch.diag_embed(variances == 0).to(cov.dtype)
        if trusted:
            return cholesky(cov + empty) - empty
        factor, info = torch.linalg.cholesky_ex(cov + empty)
        if not info.any():
            return factor - empty
    # Pivoting on the largest share of variance left keeps rounding from being amplified.
    columns, rest = [], cov
    for _ in range(cov.shape[-1]):
        left = rest.diagonal(dim1=-2, dim2=-1)
        share, at = (left / torch.where(variances > 0, variances, 1.0)).max(-1, keepdim=True)
        pivot = torch.where(share > 1e-14, left.gather(-1, at), torch.inf)
        column = rest.gather(-1, at[..., None, :].expand(*rest.shape[:-1], 1))
        columns.append(column * pivot.rsqrt()[..., None])
        rest = rest - columns[-1] @ columns[-1].mT
    return torch.cat(columns, -1)
