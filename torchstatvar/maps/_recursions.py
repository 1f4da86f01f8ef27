"""The reverse map of the paper's appendix, in torch: the definition that the kernels mirror.

With ``B B' = I + A A'`` at lag s + 1, ``P = B^-1 A`` and ``I - P P' = B^-1 B^-T``. Every variance
is formed as a product ``W W'``, never as a difference, so rounding cannot make it indefinite.
"""

import torch
from torch import Tensor

from ._companion import split_blocks
from ._dynamics import Dynamics
from ._roots import Root, cholesky, eye_like, matrix_root, solve, symmetrize

_Roots = list[tuple[Tensor, Tensor]]


def reverse_map(a: Tensor, cov: Tensor, root: Root, from_sigma: bool) -> Dynamics:
    """The dynamics of ``a`` and Sigma or Gamma_0, which are float64 and share a batch shape."""
    return assemble(*recursions(a, cov, root, from_sigma))


def recursions(a: Tensor, cov: Tensor, root: Root, from_sigma: bool) -> list[Tensor]:
    """What :func:`assemble` takes, which is all that the likelihood of complete data needs."""
    b, b_inv = matrix_root(eye_like(a) + a @ a.mT, root)
    pacf, b_roots = b_inv @ a, list(zip(b.unbind(-3), b_inv.unbind(-3), strict=True))
    step_one = _variances_from_sigma if from_sigma else _variances_from_gamma0
    variances, roots = step_one(symmetrize(cov), b_roots, root)
    return [pacf, torch.stack(variances, -3), *_coefficients(a, pacf, roots, root)]


def assemble(pacf: Tensor, variances: Tensor, *coefs: Tensor) -> Dynamics:
    """The dynamics, from the best predictions of each order s.

    Args:
        pacf: ``(..., p, m, m)``.
        variances: ``(..., p + 1, m, m)``, of their errors, from s = 0.
        *coefs: ``[phi_{s,1} ... phi_{s,s}]``, ``(..., m, s m)``, from s = 1.
    """
    (p, m), gamma = pacf.shape[-3:-1], [variances[..., 0, :, :]]
    for row in coefs:  # the Yule-Walker equation of each order, at its last lag
        gamma.append(torch.cat(gamma[::-1], -1) @ row.mT)
    zeros = torch.zeros_like(coefs[-1])
    padded = [x for row in coefs[:-1] for x in (row, zeros[..., row.shape[-1] :])]
    padded = padded or [coefs[0][..., :0]]  # so that even these zeros belong to the graph
    return Dynamics(
        phi=split_blocks(coefs[-1]).contiguous(),
        pacf=pacf,
        sigma=variances[..., -1, :, :],
        gamma=torch.stack(gamma, -3),
        predictors=torch.cat([zeros, *padded], -1).unflatten(-1, (p, p, m)).movedim(-4, -2),
        scales=cholesky(variances),
    )


def _variances_from_sigma(sigma: Tensor, bs: _Roots, root: Root) -> tuple[list[Tensor], _Roots]:
    """Step 1: Sigma_0..Sigma_p, and the S_s that solve ``Sigma_{s+1} = S_s (I - P P') S_s'``."""
    variances: list[Tensor] = [sigma]
    roots: _Roots = []
    for b, b_inv in reversed(bs):
        if root == "symmetric":
            r, r_inv = matrix_root(b_inv @ variances[0] @ b_inv, root)
            s, s_inv = b @ r @ b, b_inv @ r_inv @ b_inv
        else:
            r, r_inv = matrix_root(variances[0], root)
            s, s_inv = r @ b, b_inv @ r_inv
        variances.insert(0, symmetrize(s @ s.mT))
        roots.insert(0, (s, s_inv))
    return variances, roots


def _variances_from_gamma0(gamma0: Tensor, bs: _Roots, root: Root) -> tuple[list[Tensor], _Roots]:
    """The same sequences, from their other end."""
    variances: list[Tensor] = [gamma0]
    roots: _Roots = []
    for _, b_inv in bs:
        roots.append(matrix_root(variances[-1], root))
        w = roots[-1][0] @ b_inv
        variances.append(symmetrize(w @ w.mT))
    return variances, roots


def _coefficients(a: Tensor, pacf: Tensor, roots: _Roots, root: Root) -> list[Tensor]:
    """Step 2: ``[phi_{s,1} ... phi_{s,s}]`` for s = 1..p."""
    star, star_inv = roots[0]
    coefs = [star @ pacf[..., 0, :, :] @ star_inv]
    if len(roots) == 1:
        return coefs
    early = a[..., :-1, :, :]
    shrinks = cholesky(eye_like(a) + early.mT @ early).unbind(-3)  # I - P'P = (I + A'A)^-1
    first, *later = pacf.unbind(-3)
    # The backward coefficients run from the last lag to the first, to line up with the forward.
    backward = star @ first.mT @ star_inv
    for p, shrink, (s, s_inv) in zip(later, shrinks, roots[1:], strict=True):
        w = solve(shrink, star.mT)
        star, star_inv = matrix_root(w.mT @ w, root)
        forward, last = coefs[-1], s @ p @ star_inv
        coefs.append(torch.cat([forward - last @ backward, last], -1))
        if len(coefs) < len(roots):
            last_star = star @ p.mT @ s_inv
            backward = torch.cat([last_star, backward - last_star @ forward], -1)
    return coefs
