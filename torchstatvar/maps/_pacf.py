"""Between unconstrained matrices A and partial autocorrelations P (the paper's section 2.2)."""

import torch
from torch import Tensor

from .._checks import check_finite, check_square, locate, result_dtype, value_check
from .._errors import DomainError
from ._roots import Root, check_root, eye_like, matrix_root


def to_pacf(a: Tensor, *, root: Root = "symmetric") -> Tensor:
    """``P = B^-1 A``, where ``B B' = I + A A'``.

    Args:
        a: ``(..., m, m)`` real matrices.
        root: the kind of B, as in :func:`~torchstatvar.to_var`.

    Returns:
        ``(..., m, m)`` matrices whose singular values are below 1.

    >>> to_pacf(torch.tensor([[0.75]]))
    tensor([[0.6000]])
    """
    check_square("a", a)
    check_root(root)
    x = a.double()
    pacf = (matrix_root(eye_like(x) + x @ x.mT, root)[1] @ x).to(result_dtype(a))
    token = _check_held("a", a, pacf)
    return pacf if token is None else pacf + token


def from_pacf(pacf: Tensor, *, root: Root = "symmetric") -> Tensor:
    """``A = B P``, where ``B^-1 B^-T = I - P P'``: the inverse of :func:`to_pacf`.

    Args:
        pacf: ``(..., m, m)`` matrices whose singular values are below 1.
        root: the kind of B, as in :func:`~torchstatvar.to_var`.

    Returns:
        ``(..., m, m)`` real matrices.

    >>> from_pacf(torch.tensor([[0.6]]))
    tensor([[0.7500]])
    """
    check_square("pacf", pacf)
    check_root(root)
    token = _check_contraction("pacf", pacf)
    a = unconstrain(pacf.double(), root).to(result_dtype(pacf))
    return a if token is None else a + token


def unconstrain(pacf: Tensor, root: Root) -> Tensor:
    """:func:`from_pacf` without its checks and casts."""
    return matrix_root(eye_like(pacf) - pacf @ pacf.mT, root)[1] @ pacf


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.matrix_norm(x.double(), ord=2)


@value_check
def _check_contraction(name: str, pacf: Tensor) -> None:
    check_finite(name, pacf)
    if (bad := (norm := _norm(pacf)) >= 1).any():
        raise DomainError(
            f"{name} must have singular values below 1, "
            f"but has one of {norm[bad][0]:.6g}{locate(bad)}."
        )


@value_check
def _check_held(name: str, a: Tensor, pacf: Tensor) -> None:
    check_finite(name, a)
    if (bad := _norm(pacf.nan_to_num(1.0)) >= 1).any():
        raise DomainError(
            f"{name} is beyond what {pacf.dtype} can hold{locate(bad)}: its singular value "
            f"{_norm(a)[bad][0]:.3g} gives a partial autocorrelation that rounds to 1."
        )
