"""The reverse map of the paper's appendix, in torch: the definition that the kernels mirror.

With ``B B' = I + A A'`` at lag s + 1, ``P = B^-1 A`` and ``I - P P' = B^-1 B^-T``. Every variance
is formed as a product ``W W'``, never as a difference, so rounding cannot make it indefinite.
"""

import torch
from torch import Tensor

from ._companion import side_by_side, split_blocks
from ._dynamics import Dynamics
from ._roots import Root, cholesky, eye_like, matrix_root, symmetrize

_Roots = list[tuple[Tensor, Tensor]]


def reverse_map(a: Tensor, cov: Tensor, root: Root, from_sigma: bool) -> Dynamics:
    """The dynamics of ``a`` and Sigma or Gamma_0, which are float64 and share a batch shape."""
    b, b_inv = matrix_root(eye_like(a) + a @ a.mT, root)
    pacf = b_inv @ a
    step_one = _variances_from_sigma if from_sigma else _variances_from_gamma0
    b_roots = list(zip(b.unbind(-3), b_inv.unbind(-3), strict=True))
    variances, roots = step_one(symmetrize(cov), b_roots, root)
    coefs, gamma = _coefficients(a, pacf, variances[0], roots, root)
    width = coefs[-1].shape[-1]
    padded = [torch.nn.functional.pad(row, (0, width - row.shape[-1])) for row in coefs[:-1]]
    return Dynamics(
        phi=split_blocks(coefs[-1]).contiguous(),
        pacf=pacf,
        sigma=variances[-1],
        gamma=gamma,
        predictors=split_blocks(torch.stack(padded, -3)),
        scales=cholesky(torch.stack(variances, -3)),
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


def _coefficients(
    a: Tensor, pacf: Tensor, gamma0: Tensor, roots: _Roots, root: Root
) -> tuple[list[Tensor], Tensor]:
    """Step 2: ``[phi_{s,1} ... phi_{s,s}]`` for s = 0..p, and Gamma_0..Gamma_p."""
    early = a[..., :-1, :, :]
    shrinks = cholesky(eye_like(a) + early.mT @ early)  # I - P'P = (I + A'A)^-1
    star, star_inv = roots[0]
    # The backward coefficients run from the last lag to the first, to line up with the forward.
    forward = backward = gamma0[..., :0]
    coefs, gamma = [forward], [gamma0]
    for lag, (s, s_inv) in enumerate(roots):
        p = pacf[..., lag, :, :]
        left = s @ p
        cross = star @ left.mT
        if lag:
            cross = cross + side_by_side(torch.stack(gamma[:0:-1], -3)) @ forward.mT
        gamma.append(cross)
        last = left @ star_inv
        coefs.append(torch.cat([forward - last @ backward, last], -1))
        if lag < len(roots) - 1:
            last_star = star @ p.mT @ s_inv
            backward = torch.cat([last_star, backward - last_star @ forward], -1)
            forward = coefs[-1]
            w = torch.linalg.solve_triangular(shrinks[..., lag, :, :], star.mT, upper=False)
            star, star_inv = matrix_root(w.mT @ w, root)
    return coefs, torch.stack(gamma, -3)
