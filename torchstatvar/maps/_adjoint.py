"""The recursions from Sigma under symmetric roots, with their adjoint written out.

Autograd through ``_recursions.py`` forms every root and inverse, and then differentiates each
apart. Here the work stays in the eigenbases, which takes half the products. With
``I + A A' = U diag(b^2) U'`` and ``(U / b)' Sigma_{s+1} (U / b) = V diag(r^2) V'``, the root is
``S_s = W diag(r) W'``, where ``W = U diag(b) V``. On a device U and V are the identity, and b and
r are whole roots, which come from products.

Inside, the lag is the first axis and the batch is the second. The adjoint of a symmetric matrix
matters only by its symmetric part, and a name that ends in 2 holds twice that part.
"""

from typing import Any

import torch
from torch import Tensor

from .._device import on_host, product_dtype
from .._dispatch import takes_adjoints, with_adjoint
from ._products import newton_schulz, smith
from ._recursions import recursions
from ._roots import Root, cholesky, eye_like, solve, symmetrize

# Of a root. The relative error of a float32 gradient grows as its square, and here nears 1e-2.
_MAX_CONDITION = 300.0


def quick_recursions(
    a: Tensor, cov: Tensor, root: Root, from_sigma: bool = True, *, may_round: bool = False
) -> list[Tensor]:
    """``recursions``, by the written adjoint where that serves.

    If it ``may_round``, they are in float32 where a training step and their condition allow it. A
    device would have to wait to learn that condition, so it keeps to float64.
    """
    if not (root == "symmetric" and from_sigma and a.numel() and takes_adjoints()):
        return recursions(a, cov, root, from_sigma)
    if may_round and on_host(a) and product_dtype(a.shape[-1]) == torch.float32:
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


class _Bases:
    """Each root as a basis, and as a stack of the root and its inverse in that basis.

    In an eigenbasis these two are diagonal, and are held as rows.
    """

    def __init__(self, like: Tensor) -> None:
        self.eye, self.diagonal = eye_like(like), on_host(like)
        self.times = torch.mul if self.diagonal else torch.matmul
        self.powers = torch.linspace(0.5, -0.5, 2, dtype=like.dtype, device=like.device)

    def of(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not self.diagonal:
            return self.eye.expand_as(x), torch.stack(newton_schulz(x))
        # eigh would raise at an entry that is not finite, which gives NaN further on instead.
        values, vectors = torch.linalg.eigh(x.nan_to_num(0.0, 0.0, 0.0))
        return vectors, (values[..., None, :, None] ** self.powers).movedim(-1, 0)

    def divide(self, g: Tensor, roots: Tensor) -> Tensor:
        """Z with ``R Z + Z R = g``."""
        return g.div_(roots[0] + roots[0].mT) if self.diagonal else smith(roots[0], roots[1], g)

    def sylvester(self, x: Tensor, basis: Tensor, roots: Tensor) -> Tensor:
        """From a root's adjoint ``x`` to twice that of its square, in the basis."""
        return self.divide(basis.mT @ (x + x.mT) @ basis, roots)


def _less(x: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """``x - left @ right`` in one operation, or none where the product is empty."""
    return x.baddbmm(left, right, alpha=-1) if right.numel() else x


def _twin(a: Tensor, sigma: Tensor) -> tuple[list[Any], Any]:
    """In float32 the first result is the worst condition: of a root, or of any ``I + A A'``."""
    (*batch, p, m, _), bases = a.shape, _Bases(a)
    x, sigma = a.reshape(-1, p, m, m).transpose(0, 1), symmetrize(sigma).reshape(-1, m, m)
    u, b = bases.of((x @ x.mT).add_(bases.eye))
    sides, rotated = bases.times(u, b), u.mT @ x
    narrow = sides[1]
    pacf = narrow @ rotated
    found: list[tuple[Tensor, ...]] = []
    for lag in reversed(range(p)):
        half = (found[0][-1][0] if found else sigma) @ narrow[lag]
        v, r = bases.of((half if found else narrow[lag]).mT @ half)
        w = sides[:, lag] @ v
        found.insert(0, (v, r, w, bases.times(w, r) @ w.mT))
    vs, rs, ws, ss = zip(*found, strict=True)
    s, s_inv = torch.stack(ss, 1)
    variances, shrinks, condition = torch.cat([s @ s.mT, sigma[None]]), None, None
    if a.dtype == torch.float64:  # I - P'P is the inverse of I + A'A, without cancellation
        shrinks = cholesky((x[:-1].mT @ x[:-1]).add_(bases.eye))
    coefs, star_roots, pull_back = _coefficients(bases, pacf, s, s_inv, variances[0], shrinks)
    if shrinks is None:
        roots = torch.stack([*b.unbind(1), *rs, *star_roots])[:, 0]
        condition = (roots.amax(-1) / roots.amin(-1)).max().maximum(b[0].max().square())

    def backward(_: None, pacf_bar: Tensor | None, var_bar: Tensor | None, *seeds: Any) -> Any:
        left_bar, s_bar, p_bar, cov2 = pull_back(seeds)
        s_bar += left_bar @ pacf.mT
        p_bar += s @ left_bar
        if pacf_bar is not None:
            p_bar += pacf_bar.reshape(-1, p, m, m).transpose(0, 1)
        given = torch.zeros_like(variances[:, :1]) if var_bar is None else var_bar + var_bar.mT
        given2, solved = given.reshape(-1, p + 1, m, m).unbind(1), []
        cov2 = cov2 + given2[0]
        for lag, (w, w_inv) in enumerate(ws):
            solved.append(bases.sylvester(s_bar[lag].baddbmm(cov2, s[lag]), w, rs[lag]))
            cov2 = given2[lag + 1].baddbmm(w_inv @ solved[-1], w_inv.mT)
        spread = bases.times(b[1].mT, bases.times(torch.stack(vs), torch.stack(rs)[:, 0]))
        pulled = narrow.mT @ p_bar
        through_p = bases.divide(pulled @ bases.times(b[1].mT, rotated).mT, b)
        gram2 = (spread @ torch.stack(solved) @ spread.mT).sub_(through_p).sub_(through_p.mT)
        a_bar = u @ pulled.add_(gram2 @ rotated)
        return a_bar.transpose(0, 1).reshape(a.shape), cov2.view(*batch, m, m) / 2

    # The backward pass holds only what is not a result, which would keep the graph alive.
    results = pacf.transpose(0, 1), variances.transpose(0, 1), *coefs
    return [condition, *(x.clone().view(*batch, *x.shape[1:]) for x in results)], backward


def _coefficients(
    bases: _Bases, pacf: Tensor, s: Tensor, s_inv: Tensor, gamma0: Tensor, shrinks: Tensor | None
) -> tuple[list[Tensor], list[Tensor], Any]:
    """Step 2 of ``recursions``; its roots in their bases; and its backward pass.

    Without ``shrinks`` the backward variances are differences, which a good condition allows. That
    pass always takes them so. It gives the adjoints of ``S P``, S and P, and twice Gamma_0's.
    """
    (p, count, m, _), left = pacf.shape, s @ pacf
    star, star_inv, cov = s[0], s_inv[0], gamma0
    forward = backward = star[..., :0]
    coefs, spectra, tape = [], [], []
    for lag in range(p):
        last = left[lag] @ star_inv
        tape.append([forward, backward, star, star_inv, last])
        coefs.append(torch.cat([_less(forward, last, backward), last], -1))
        if lag < p - 1:
            turned = star @ pacf[lag].mT
            last_star = turned @ s_inv[lag]
            tape[-1] += turned, last_star
            backward = torch.cat([last_star, _less(backward, last_star, forward)], -1)
            forward = coefs[-1]
            if shrinks is None:
                cov = _less(cov, turned, turned.mT)
            else:
                cov = (half := solve(shrinks[lag], star)).mT @ half
            spectra.append(bases.of(cov))
            star, star_inv = bases.times(*spectra[-1]) @ spectra[-1][0].mT

    def pull_back(seeds: tuple[Tensor | None, ...]) -> tuple[Tensor, ...]:
        zeros = pacf.new_zeros(())
        forward_bar = backward_bar = zeros.expand_as(coefs[-1])
        s_bar = p_bar = cov2 = zeros.expand_as(gamma0)
        bars: list[tuple[Tensor, ...]] = []
        for lag in reversed(range(p)):
            forward, backward, star, star_inv, last, *turns = tape[lag]
            if (seed := seeds[lag]) is not None:
                forward_bar = forward_bar + seed.reshape(count, m, -1)
            forward_bar, last_bar = forward_bar.split([lag * m, m], -1)
            first_bar, kept_bar = backward_bar.split([m, lag * m], -1)
            backward_bar = _less(kept_bar, last.mT, forward_bar)
            left_bar = _less(last_bar, forward_bar, backward.mT) @ star_inv
            star_bar = zeros.expand_as(star)
            if turns:
                turned, last_star = turns
                turned_bar = _less(first_bar, kept_bar, forward.mT) @ s_inv[lag]
                forward_bar = _less(forward_bar, last_star.mT, kept_bar)
                s_bar = _less(star_bar, last_star.mT, turned_bar)
                turned_bar = _less(turned_bar, cov2, turned)
                star_bar, p_bar = turned_bar @ pacf[lag], turned_bar.mT @ star
            star_bar = _less(star_bar, last.mT, left_bar)
            if lag:
                v, r = spectra[lag - 1]
                cov2 = cov2.baddbmm(v @ bases.sylvester(star_bar, v, r), v.mT)
            bars.insert(0, (left_bar, s_bar if lag else s_bar + star_bar, p_bar))
        return *map(torch.stack, zip(*bars, strict=True)), cov2

    return coefs, [r for _, r in spectra], pull_back
