"""The recursions from Sigma under symmetric roots, with their adjoint written out.

Autograd through ``_recursions.py`` forms every root and inverse, and then differentiates each
apart. Here the work stays in the eigenbases, which takes half the products. With
``I + A A' = U diag(b^2) U'`` and ``(U / b)' Sigma_{s+1} (U / b) = V diag(r^2) V'``, the root is
``S_s = W diag(r) W'``, where ``W = U diag(b) V``.

Inside, tensors are ``(p, batch, m, m)`` or ``(batch, m, m)``. The adjoint of a symmetric matrix
matters only by its symmetric part, and a name that ends in 2 holds twice that part.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._dispatch import needs_replay, replay
from ._recursions import recursions
from ._roots import eye_like


class _Spectrum(NamedTuple):
    """Eigenvectors, and the roots of their eigenvalues as a row."""

    vectors: Tensor
    roots: Tensor

    @classmethod
    def of(cls, x: Tensor) -> "_Spectrum":
        # eigh would raise at an entry that is not finite, which gives NaN further on instead.
        values, vectors = torch.linalg.eigh(x.nan_to_num(0.0, 0.0, 0.0))
        return cls(vectors, values.sqrt()[..., None, :])

    def sums(self) -> Tensor:
        return self.roots + self.roots.mT


class _Lag(NamedTuple):
    """What step 2 met at one lag; None for what the first or the last lacks."""

    forward: Tensor | None
    backward: Tensor | None
    star: Tensor
    star_inv: Tensor
    spectrum: _Spectrum | None
    last: Tensor
    turned: Tensor | None
    last_star: Tensor | None


class SymmetricRecursions(torch.autograd.Function):
    """The fields of ``recursions(a, sigma, "symmetric")``.

    The inputs are ``(batch, p, m, m)`` and a symmetric ``(batch, m, m)``, in either precision. In
    float32, a last output is the largest condition number among the roots taken, or the
    largest eigenvalue of any ``I + A A'``, by which a difference may cancel.
    """

    @staticmethod
    def forward(ctx: Any, a: Tensor, sigma: Tensor) -> tuple[Any, ...]:
        x, eye, rough = a.transpose(0, 1).contiguous(), eye_like(a), a.dtype == torch.float32
        u, b = outer = _Spectrum.of((x @ x.mT).add_(eye))
        narrow, wide, rotated = u / b, u * b, u.mT @ x
        pacf = narrow @ rotated
        found: list[tuple[Tensor, ...]] = []
        for lag in reversed(range(len(x))):
            half = (found[0][-1] if found else sigma) @ narrow[lag]
            v, r = _Spectrum.of((half if found else narrow[lag]).mT @ half)
            w = wide[lag] @ v
            found.insert(0, (v, r, w, (w * r) @ w.mT))
        v, r, w, s = (torch.stack(parts) for parts in zip(*found, strict=True))
        w_inv = narrow @ v
        s_inv = (w_inv / r) @ w_inv.mT
        shrinks = None
        if not rough:  # (I + A'A)^(-1/2), whose square is I - P'P without the cancellation
            early, stretch = rotated[:-1], b[:-1].mT
            scaled = early / torch.addcmul(stretch, stretch, stretch)
            shrinks = eye - early.mT @ scaled
        coefs, lags = _coefficients(pacf, s, s_inv, shrinks)
        ctx.save_for_backward(a, sigma)
        ctx.set_materialize_grads(False)
        ctx.recorded = outer, narrow, rotated, _Spectrum(v, r), w, w_inv, s
        ctx.lags, ctx.pacf, ctx.s_inv = lags, pacf, s_inv
        constants = [s_inv.transpose(0, 1)]
        if rough:
            roots = torch.cat([b, r, *(x.spectrum.roots[None] for x in lags if x.spectrum)])
            constants.append((roots.amax(-1) / roots.amin(-1)).max().maximum(b.max().square()))
        ctx.mark_non_differentiable(*constants)
        by_lag = pacf.transpose(0, 1).clone(), s.transpose(0, 1), constants[0]
        return *by_lag, b.log().sum((-2, -1)).mT, *coefs, constants[1] if rough else None

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if needs_replay(grads):
            return replay(_twin, ctx.saved_tensors, grads[:-1])
        pacf_bar, roots_bar, _, log_dets_bar = (
            None if x is None else x.transpose(0, 1) for x in grads[:4]
        )
        outer, narrow, rotated, inner, w, w_inv, s = ctx.recorded
        left_bar, s_bar, p_bar, cov2 = _coefficients_adjoint(ctx, grads[4:-1])
        _add_product_(s_bar, left_bar, ctx.pacf.mT)
        _add_product_(p_bar, s, left_bar)
        if pacf_bar is not None:
            p_bar += pacf_bar
        if roots_bar is not None:
            s_bar += roots_bar
        sums, solved = inner.sums(), []
        for lag in range(len(s)):
            total = s_bar[lag] if cov2 is None else _add_product_(s_bar[lag], cov2, s[lag])
            solved.append(_turned(total, w[lag]).div_(sums[lag]))
            cov2 = w_inv[lag] @ solved[-1] @ w_inv[lag].mT
        assert cov2 is not None
        b = outer.roots.mT
        spread, pulled = (inner.vectors * inner.roots).div_(b), narrow.mT @ p_bar
        through_p = (pulled @ (rotated / b).mT).div_(outer.sums())
        gram2 = spread @ torch.stack(solved) @ spread.mT
        gram2.sub_(through_p).sub_(through_p.mT)
        if log_dets_bar is not None:
            gram2.diagonal(dim1=-2, dim2=-1).addcdiv_(log_dets_bar[..., None], b[..., 0].square())
        a_bar = outer.vectors @ _add_product_(pulled, gram2, rotated)
        return a_bar.transpose(0, 1), cov2 / 2


def _add_product_(x: Tensor, a: Tensor, b: Tensor, alpha: float = 1) -> Tensor:
    """Add ``alpha * a @ b`` to ``x`` in place, in one operation if there is only one batch axis."""
    return x.baddbmm_(a, b, alpha=alpha) if x.dim() == 3 else x.add_(a @ b, alpha=alpha)


def _turned(x: Tensor, basis: Tensor) -> Tensor:
    """``basis' (x + x') basis``."""
    return basis.mT @ (x + x.mT) @ basis


def _twin(a: Tensor, sigma: Tensor) -> list[Any]:
    steps = recursions(a, sigma, "symmetric")
    return [*steps[:-1], *steps.coefs]


def _coefficients(
    pacf: Tensor, s: Tensor, s_inv: Tensor, shrinks: Tensor | None
) -> tuple[list[Tensor], list[_Lag]]:
    """Step 2, as in ``_recursions.py``, and its record.

    Without ``shrinks`` the backward variances are differences, which a good condition allows.
    """
    left, star, star_inv = s @ pacf, s[0], s_inv[0]
    forward: Any = None
    backward: Any = None
    cov: Any = None
    spectrum = None
    coefs, lags = [], []
    for lag in range(len(s)):
        last = left[lag] @ star_inv
        kept = [] if forward is None else [torch.baddbmm(forward, last, backward, alpha=-1)]
        coefs.append(torch.cat([*kept, last], -1))
        turned = last_star = None
        if lag < len(s) - 1:
            turned = star @ pacf[lag].mT
            last_star = turned @ s_inv[lag]
        lags.append(_Lag(forward, backward, star, star_inv, spectrum, last, turned, last_star))
        if turned is None or last_star is None:
            break
        if forward is None:
            backward = last_star
        else:
            kept = [torch.baddbmm(backward, last_star, forward, alpha=-1)]
            backward = torch.cat([last_star, *kept], -1)
        # An output's own record would keep the graph alive; its alias does not.
        forward = coefs[-1].detach()
        if shrinks is None:
            cov = _add_product_(cov if lag else star @ star.mT, turned, turned.mT, -1)
        else:
            cov = (z := star @ shrinks[lag]) @ z.mT
        v, r = spectrum = _Spectrum.of(cov)
        star, star_inv = (v * r) @ v.mT, (v / r) @ v.mT
    return coefs, lags


def _coefficients_adjoint(
    ctx: Any, seeds: tuple[Tensor | None, ...]
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """The adjoints of ``S P``, of S and of P, and twice that of Gamma_0.

    The backward variance is here ``Sigma*_{s+1} = Sigma*_s - turned turned'``.
    """
    pacf, s_inv, m = ctx.pacf, ctx.s_inv, ctx.pacf.shape[-1]
    left_bar, s_bar, p_bar = pacf.new_zeros(3, *pacf.shape)
    forward_bar = seeds[-1]
    if forward_bar is None:
        forward_bar = pacf.new_zeros(pacf.shape[1], m, len(pacf) * m)
    backward_bar: Any = None
    cov2: Any = None
    for lag, at in reversed(list(enumerate(ctx.lags))):
        kept_bar, last_bar = forward_bar.split([lag * m, m], -1)
        later_bar, forward_bar = backward_bar, kept_bar
        if lag:
            last_bar = torch.baddbmm(last_bar, kept_bar, at.backward.mT, alpha=-1)
            backward_bar = (at.last.mT @ kept_bar).neg_()
            if (seed := seeds[lag - 1]) is not None:
                forward_bar = forward_bar + seed
        _add_product_(left_bar[lag], last_bar, at.star_inv)
        # The sign of star_bar is put right where it is used.
        star_bar = at.last.mT @ left_bar[lag]
        if later_bar is not None:
            first_bar, kept_bar = later_bar.split([m, lag * m], -1)
            if lag:
                first_bar = torch.baddbmm(first_bar, kept_bar, at.forward.mT, alpha=-1)
                forward_bar = torch.baddbmm(forward_bar, at.last_star.mT, kept_bar, alpha=-1)
                backward_bar += kept_bar
            turned_bar = first_bar @ s_inv[lag]
            _add_product_(s_bar[lag], at.last_star.mT, turned_bar, -1)
            _add_product_(turned_bar, cov2, at.turned, -1)
            _add_product_(star_bar, turned_bar, pacf[lag], -1)
            _add_product_(p_bar[lag], turned_bar.mT, at.star)
        if not lag:
            s_bar[0].sub_(star_bar)
            break
        v = at.spectrum.vectors
        z = v @ _turned(star_bar, v).div_(at.spectrum.sums())
        cov2 = (z @ v.mT).neg_() if cov2 is None else _add_product_(cov2, z, v.mT, -1)
    return left_bar, s_bar, p_bar, cov2
