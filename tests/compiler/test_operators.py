"""Captured torch functions against torch itself, values and gradients, at new points."""

import pickle

import numpy as np
import pytest
import torch
from torch.nn import functional

from torchstatvar.compiler import capture

INDEX = [2, 0, 2, 1]


def written_in_place(x):
    out = torch.arange(24.0).view(4, 6)
    row = out[1]
    out[:3, 1:5] = x
    out[0].mul_(2).add_(x[1, 1])
    out[torch.tensor([2, 2]), torch.tensor([0, 1])] += x[0, :2]
    out.diagonal().zero_()
    out[3, :2].fill_(x[2, 2])
    return out + row


def unrolled(x):
    state = x[0, 0]
    for t in range(40):
        state = (x.flatten()[t % 12] + 0.5 * state).tanh()
    return state


def square(x):
    return x @ x.T + torch.eye(3)


def wide(x):
    return (x.flatten()[:, None] * torch.linspace(0, 1, 11)).sin()


class Twice(torch.autograd.Function):
    """Its gradient is wrong on purpose: a graph must do as it says."""

    forward = staticmethod(lambda ctx, x: x.sin())
    backward = staticmethod(lambda ctx, grad: 2 * grad)


UNARY = (
    "abs acos asin asinh atan atanh ceil cos cosh erf erfc exp expm1 floor log1p neg relu sigmoid"
)
UNARY += " sign sin sinh tan tanh"
POSITIVE = "acosh lgamma log log10 log2 reciprocal rsqrt sqrt"
COMPILED = {
    "unary": lambda x: [getattr(torch, f)(x.tanh()) for f in UNARY.split()],
    "positive": lambda x: [
        getattr(torch, f)(1 + x.exp()) for f in POSITIVE.split()
    ],
    "gamma": lambda x: [(3 * x).lgamma(), (30 * x).abs().lgamma(), (2 + x.exp()).mvlgamma(3)],
    "powers": lambda x: [x.exp() ** k for k in (-2, -1, -0.5, 0.5, 1, 2, 3, 1.7, x)] + [2**x],
    "pairs": lambda x: [
        f(x, x[0].exp())
        for f in (torch.atan2, torch.hypot, torch.maximum, torch.minimum, torch.logaddexp)
    ],
    "logs": lambda x: [torch.xlogy(x.relu(), x.exp()), torch.special.xlog1py(x, x.exp())],
    "mixed": lambda x: [
        torch.addcmul(x, x, x[1], value=2), torch.lerp(x, x[0], 0.3), torch.sub(x, x[0], alpha=3)
    ],
    "activations": lambda x: [
        functional.softplus(20 * x, 2), functional.logsigmoid(x), x.clamp(-0.3, 0.5), x.clamp(x[0])
    ],
    "truth": lambda x: [x * ((x > 0) & ~(x > 1) | (x < -1)), x * (3 * x).long(), x * (x > 0).sum()],
    "not finite": lambda x: [
        torch.where(x > 0, x, torch.nan).nan_to_num(2.0),
        torch.where(x > 0, x, -torch.inf).logsumexp(0).exp().detach(),
    ],
    "reductions": lambda x: [
        x.sum(0), x.mean(1, True), x.prod(), x.prod(1), x.amin((0, 1)), x.max(), x.norm(dim=0),
        x.logsumexp(1), x.softmax(0), x.log_softmax(1), *x.max(1), *x.min(0, True),
    ],
    "running": lambda x: [x.cumsum(0), x.cumsum(-1), x.cumprod(1), x.relu().cumprod(0)],
    "moves": lambda x: [
        x.T.flip(0).roll(1, 1), x.tril(1), x.diag_embed(), x.repeat(2, 1), x[INDEX], x[:, ::2],
        functional.pad(x, (1, -1, 2, 0), value=3.0), torch.stack(x.unbind(1)[::-1]), x.diagonal(),
        x[torch.arange(12).view(3, 4) % 5 < 2], torch.block_diag(x, x), x.expand(2, 3, 4).clone(),
    ],
    "scatters": lambda x: [
        x.index_add(0, torch.tensor([1, 1, 0]), x.sin()), x.gather(1, torch.tensor([INDEX] * 2)),
        x.scatter_add(1, torch.tensor([INDEX] * 3), x.cos()),
        x.index_select(1, torch.tensor(INDEX)),
        x.index_put((torch.tensor([0, 0]),), x[1], accumulate=True), x.masked_fill(x > 0, 2.0),
    ],
    "products": lambda x: [
        x @ x.T, x @ x[0], x[0] @ x[1], wide(x).T @ wide(x), square(x).trace(),
        wide(x).expand(2, -1, -1) @ wide(x).T.expand(2, -1, -1), functional.linear(x, x, x[:, 0]),
    ],
    "triangles": lambda x: [
        torch.linalg.solve_triangular(
            square(x), x if left else x.T, upper=upper, left=left, unitriangular=unit
        )
        for upper in (True, False)
        for left in (True, False)
        for unit in (True, False)
    ],
    "factors": lambda x: [
        torch.linalg.cholesky(torch.stack([square(x), square(x.sin())]), upper=True),
        torch.cholesky_solve(x, torch.linalg.cholesky(square(x))),
        torch.linalg.cholesky(wide(x) @ wide(x).T + torch.eye(12)),
    ],
    "in place": lambda x: [written_in_place(x)],
    "unrolled": lambda x: [unrolled(x)],
    "own gradient": lambda x: [Twice.apply(x), x.detach() * x],
    "empty": lambda x: [x[:0].sum() + x, torch.cat([x[:0], x]), x[:, :0] @ x[:, :0].T + x[0, 0]],
    "unused": lambda x: [x + 0 * len(torch.linalg.eigvals(square(x)) + torch.randn(3))],
}  # fmt: skip
BY_TORCH = {
    "decompositions": lambda x: [
        torch.linalg.eigvalsh(square(x)), torch.linalg.solve(square(x), x), square(x).inverse(),
        square(x).logdet(), torch.linalg.svdvals(x), square(x.tanh()).matrix_exp(),
    ],
    "orders": lambda x: [x.sort(1).values, x[:, x[0].argmax()[None]], x.median(0).values, x.var(0)],
    "complex": lambda x: [
        torch.fft.irfft(torch.fft.rfft(x).conj() * (1 + 2j)), torch.fft.fft(x).abs()
    ],
    "special": lambda x: [x.tanh().erfinv(), torch.special.log_ndtr(x), x.exp().digamma(), x % 0.3],
}  # fmt: skip


@pytest.mark.parametrize("name", COMPILED | BY_TORCH)
def test_an_operator_and_its_gradient(name):
    def function(z):
        results = (COMPILED | BY_TORCH)[name](z.requires_grad_().view(3, 4))
        flat = torch.cat([x.flatten().double() for x in results])
        weights = torch.arange(len(flat)).cos()
        return {"values": flat, "grad": torch.autograd.grad(flat @ weights, z)[0]}

    first, *others = np.random.default_rng(0).standard_normal((4, 12))
    program = pickle.loads(pickle.dumps(capture(function, first)))
    assert bool(program.left_to_torch) == (name in BY_TORCH), program.left_to_torch
    for z in others:
        expected = torch.cat(list(function(torch.tensor(z)).values())).detach()
        np.testing.assert_allclose(program(z), expected, rtol=1e-9, atol=1e-10)


def test_a_failed_factorisation_is_left_to_the_function():
    program = capture(lambda z: {"root": torch.linalg.cholesky(z.diag())}, np.ones(2))
    assert program(np.array([4.0, 9.0])).tolist() == [2, 0, 0, 3]
    assert program(np.array([-4.0, 9.0])) is None
