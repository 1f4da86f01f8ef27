"""The recursions from Sigma under symmetric roots, with their adjoint written out.

Autograd through ``_recursions.py`` forms every root and inverse, and then differentiates each
apart. Here the work stays in the eigenbases, which takes half the products. With
``I + A A' = U diag(b^2) U'`` and ``(U / b)' Sigma_{s+1} (U / b) = V diag(r^2) V'``, the root is
``S_s = W diag(r) W'``, where ``W = U diag(b) V``.

Inside, the lag is the first axis. The adjoint of a symmetric matrix matters only by its symmetric
part, and a name that ends in 2 holds twice that part.
"""

from typing import Any

import torch
from torch import Tensor

from .._device import product_dtype
from .._dispatch import takes_adjoints, with_adjoint
from ._recursions import recursions
from ._roots import Root, eye_like

# Of a root. The relative error of a float32 gradient grows as its square, and here nears 1e-2.
_MAX_CONDITION = 300.0


def quick_recursions(
    a: Tensor, cov: Tensor, root: Root, from_sigma: bool = True, *, may_round: bool = False
) -> list[Tensor]:
    """``recursions``, by the written adjoint where that serves.

    If it ``may_round``, they are in float32 where a training step and their condition allow it.
    """
    if not (root == "symmetric" and from_sigma and a.numel() and takes_adjoints()):
        return recursions(a, cov, root, from_sigma)
    if may_round and product_dtype(a.shape[-1]) == torch.float32:
        # Collinear series would fail at every step, so Sigma is tried first, with room for A.
        sigma = cov.detach().float()
        least = torch.linalg.matrix_norm(sigma, keepdim=True) * (2 / _MAX_CONDITION**2)
        if not torch.linalg.cholesky_ex(sigma - least * eye_like(sigma)).info.any():
            condition, *found = with_adjoint(_reference, _twin, a.float(), cov.float())
            if condition < _MAX_CONDITION:
                return found
    return list(with_adjoint(_reference, _twin, a, cov)[1:])


def _reference(a: Tensor, sigma: Tensor) -> list[Any]:
    return [None, *recursions(a, sigma, "symmetric", True)]


def _spectrum(x: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvectors, and the roots of their eigenvalues as a row."""
    # eigh would raise at an entry that is not finite, which gives NaN further on instead.
    values, vectors = torch.linalg.eigh(x.nan_to_num(0.0, 0.0, 0.0))
    return vectors, values.sqrt()[..., None, :]


def _sylvester(x: Tensor, basis: Tensor, roots: Tensor) -> Tensor:
    """From a root's adjoint ``x`` to twice that of its square, in the eigenbasis."""
    return (basis.mT @ (x + x.mT) @ basis).div_(roots + roots.mT)


def _twin(a: Tensor, sigma: Tensor) -> tuple[list[Any], Any]:
    """In float32 the first result is the worst condition: of a root, or of any ``I + A A'``."""
    x, eye, sigma = a.movedim(-3, 0).contiguous(), eye_like(a), (sigma + sigma.mT) / 2
    u, b = _spectrum((x @ x.mT).add_(eye))
    narrow, wide, rotated = u / b, u * b, u.mT @ x
    pacf = narrow @ rotated
    found: list[tuple[Tensor, ...]] = []
    for lag in reversed(range(len(x))):
        half = (found[0][-1] if found else sigma) @ narrow[lag]
        v, r = _spectrum((half if found else narrow[lag]).mT @ half)
        w = wide[lag] @ v
        found.insert(0, (v, r, w, (w * r) @ w.mT))
    v, r, w, s = map(torch.stack, zip(*found, strict=True))
    w_inv, variances = narrow @ v, torch.cat([s @ s.mT, sigma[None]])
    shrinks = condition = None
    if a.dtype == torch.float64:  # (I + A'A)^(-1/2), whose square is I - P'P without cancellation
        early, stretch = rotated[:-1], b[:-1].mT
        shrinks = eye - early.mT @ (early / stretch.addcmul(stretch, stretch))
    coefs, star_roots, pull_back = _coefficients(
        pacf, s, (w_inv / r) @ w_inv.mT, variances[0], shrinks
    )
    if shrinks is None:
        roots = torch.stack([*b, *r, *star_roots])
        condition = (roots.amax(-1) / roots.amin(-1)).max().maximum(b.max().square())

    def backward(_: None, pacf_bar: Tensor | None, var_bar: Tensor | None, *seeds: Any) -> Any:
        left_bar, s_bar, p_bar, cov2 = pull_back(seeds)
        s_bar += left_bar @ pacf.mT
        p_bar += s @ left_bar
        if pacf_bar is not None:
            p_bar += pacf_bar.movedim(-3, 0)
        given2 = [0] * (len(s) + 1) if var_bar is None else (var_bar + var_bar.mT).unbind(-3)
        solved = []
        for lag in range(len(s)):
            solved.append(_sylvester(s_bar[lag] + (cov2 + given2[lag]) @ s[lag], w[lag], r[lag]))
            cov2 = w_inv[lag] @ solved[-1] @ w_inv[lag].mT
        spread, pulled = (v * r).div_(b.mT), narrow.mT @ p_bar
        through_p = (pulled @ (rotated / b.mT).mT).div_(b + b.mT)
        gram2 = (spread @ torch.stack(solved) @ spread.mT).sub_(through_p).sub_(through_p.mT)
        return (u @ pulled.add_(gram2 @ rotated)).movedim(0, -3), (cov2 + given2[-1]) / 2

    # The backward pass holds only what is not a result, which would keep the graph alive.
    results = pacf.movedim(0, -3), variances.movedim(0, -3), *coefs
    return [condition, *map(torch.clone, results)], backward


def _coefficients(
    pacf: Tensor, s: Tensor, s_inv: Tensor, gamma0: Tensor, shrinks: Tensor | None
) -> tuple[list[Tensor], list[Tensor], Any]:
    """Step 2 of ``recursions``; the eigenvalues of its roots; and its backward pass.

    Without ``shrinks`` the backward variances are differences, which a good condition allows. That
    pass always takes them so. It gives the adjoints of ``S P``, S and P, and twice Gamma_0's.
    """
    (p, *_, m), left = pacf.shape, s @ pacf
    star, star_inv, cov = s[0], s_inv[0], gamma0
    forward = backward = star[..., :0]
    coefs, spectra, tape = [], [], []
    for lag in range(p):
        last = left[lag] @ star_inv
        tape.append([forward, backward, star, star_inv, last])
        coefs.append(torch.cat([forward - last @ backward, last], -1))
        if lag < p - 1:
            turned = star @ pacf[lag].mT
            last_star = turned @ s_inv[lag]
            tape[-1] += turned, last_star
            forward, backward = (
                coefs[-1],
                torch.cat([last_star, backward - last_star @ forward], -1),
            )
            cov = cov - turned @ turned.mT if shrinks is None else (z := star @ shrinks[lag]) @ z.mT
            v, r = _spectrum(cov)
            spectra.append((v, r))
            star, star_inv = (v * r) @ v.mT, (v / r) @ v.mT

    def pull_back(seeds: tuple[Tensor | None, ...]) -> tuple[Tensor, ...]:
        left_bar, s_bar, p_bar = pacf.new_zeros(3, *pacf.shape)
        forward_bar, backward_bar, cov2 = map(torch.zeros_like, (coefs[-1], coefs[-1], gamma0))
        for lag in reversed(range(p)):
            forward, backward, star, star_inv, last, *turns = tape[lag]
            if (seed := seeds[lag]) is not None:
                forward_bar = forward_bar + seed
            forward_bar, last_bar = forward_bar.split([lag * m, m], -1)
            first_bar, kept_bar = backward_bar.split([m, lag * m], -1)
            backward_bar = kept_bar - last.mT @ forward_bar
            left_bar[lag] = (last_bar - forward_bar @ backward.mT) @ star_inv
            star_bar = -last.mT @ left_bar[lag]
            if turns:
                turned, last_star = turns
                turned_bar = (first_bar - kept_bar @ forward.mT) @ s_inv[lag]
                forward_bar = forward_bar - last_star.mT @ kept_bar
                s_bar[lag] -= last_star.mT @ turned_bar
                turned_bar -= cov2 @ turned
                star_bar += turned_bar @ pacf[lag]
                p_bar[lag] = turned_bar.mT @ star
            if lag:
                v, r = spectra[lag - 1]
                cov2 += v @ _sylvester(star_bar, v, r) @ v.mT
        s_bar[0] += star_bar
        return left_bar, s_bar, p_bar, cov2

    return coefs, [r for _, r in spectra], pull_back
