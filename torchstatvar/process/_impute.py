"""Exact draws of the missing cells of a VAR."""

import torch
from torch import Tensor

from .._checks import check_rows, result_dtype, value_check
from .._dispatch import can_compile
from .._errors import DomainError
from ..maps import Dynamics, check_dynamics
from ._gaps import Regressions
from ._kalman import kalman_sample
from .definitions import (
    StateSpace,
    all_finite,
    check_not_infinite,
    eliminate,
    suits_dense,
)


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
    compiled = can_compile(1, dyn.phi, y) and not learn
    if compiled or suits_dense(dyn, missing):
        parts = Regressions.of(dyn, y, missing)
        noise = torch.randn(shape, generator=generator, dtype=torch.float64, device=y.device)
        if compiled:
            from .bridges import run_elimination

            fill = torch.from_numpy(run_elimination(*parts, noise, False)[1])
        else:
            _, fill = eliminate(*parts, noise)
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
