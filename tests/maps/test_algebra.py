"""The kernels for large matrices, against NumPy and SciPy, on whatever processor this is."""

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import random_a, random_cov
from torchstatvar._device import rough_products
from torchstatvar.inference import isolated
from torchstatvar.inference.guides import Guide, starts_from_data
from torchstatvar.inference.svi._elbo import PathwiseELBO
from torchstatvar.maps import _algebra, add_product, algebra_for, product, rough_steps, solve
from torchstatvar.maps._recursions import reverse_map
from torchstatvar.models import Spec
from torchstatvar.models.var import GaussianVAR
from torchstatvar.priors import Exchangeable

M = 67
TOLERANCE = {torch.float64: 1e-12, torch.float32: 1e-4}
precisions = pytest.mark.parametrize("dtype", TOLERANCE)
LAYOUTS = {
    "rows": lambda x: x,
    "columns": lambda x: x.mT.contiguous().mT,
    "spaced": lambda x: x.repeat_interleave(2, -1)[..., ::2],
}


@pytest.fixture(autouse=True)
def _with_kernels(monkeypatch):
    monkeypatch.setattr(_algebra, "suits_processor", lambda: True)
    monkeypatch.setattr(_algebra, "MAX_THREADS", torch.get_num_threads())
    with tsv.use_compiled(True):
        yield


def kernels():
    found = algebra_for(torch.zeros(M, M))
    assert type(found) is not _algebra.Algebra
    return found


def assert_near(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=TOLERANCE[found.dtype])


@precisions
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("rows", "depth", "columns"), [(65, 70, 97), (72, 300, 96), (3, 1, 5)])
def test_products(rows, depth, columns, layout, dtype):
    shapes = (rows, depth), (depth, columns), (rows, columns)
    a, b, x = (LAYOUTS[layout](torch.randn(2, *shape, dtype=dtype)) for shape in shapes)
    expected = a.double().numpy() @ b.double().numpy()
    assert_near(kernels().times(a, b), expected)
    assert_near(kernels().plus(x, a, b, -0.5), x.numpy() - expected / 2)
    assert_near(kernels().outer(a, a / depth), a.numpy() @ a.numpy().mT / depth)


@precisions
def test_a_product_in_place_leaves_the_other_columns_alone(dtype):
    a, b, x = torch.randn(M, M, dtype=dtype), torch.randn(M, 50, dtype=dtype), torch.zeros(M, 60)
    kernels().add_((x := x.to(dtype))[:, 5:55], a, b)
    assert_near(x, np.pad(a.numpy() @ b.numpy(), ((0, 0), (5, 5))))


@precisions
@pytest.mark.parametrize("unit", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_solve_reads_only_its_triangle(transposed, unit, dtype):
    lower, b = (
        torch.randn(M, M, dtype=dtype) / M + 2 * torch.eye(M),
        torch.randn(99, M).to(dtype).mT,
    )
    options = {"trans": int(transposed), "lower": True, "unit_diagonal": unit}
    expected = scipy.linalg.solve_triangular(lower.numpy(), b.numpy(), **options)
    lower[torch.ones(M, M).triu(1 - unit) == 1] = torch.nan
    assert_near(solve(lower, b, transposed=transposed, unit=unit), expected)


def with_spectrum(values):
    axes = torch.linalg.qr(torch.randn(len(values), len(values)).double()).Q
    return (x := axes * values @ axes.mT).add(x.mT) / 2


def wilkinson(m):
    steps = torch.ones(m - 1).double()
    return (torch.arange(m) - m // 2).abs().diag() + steps.diag(1) + steps.diag(-1)


MATRICES = {
    "ordinary": random_cov,
    "identity": lambda m: torch.eye(m).double(),
    "nearly the identity": lambda m: torch.eye(m) + 1e-15 * random_cov(m),
    "repeated": lambda m: with_spectrum(torch.arange(m) % 3 + 1.0),
    "ill-conditioned": lambda m: with_spectrum(torch.logspace(0, -14, m).double()),
    "singular": lambda m: torch.ones(m, m).double(),
    "graded": lambda m: random_cov(m) * (d := torch.logspace(-30, 0, m).double()) * d[:, None],
    "graded down": lambda m: random_cov(m) * (d := torch.logspace(0, -30, m).double()) * d[:, None],
    "blocks": lambda m: torch.block_diag(random_cov(30), 1e-9 * random_cov(m - 30)),
    "close pairs": wilkinson,
    "huge": lambda m: 1e200 * random_cov(m),
    "tiny": lambda m: 1e-200 * random_cov(m),
}


@pytest.mark.parametrize("m", [65, 72, 187])
@pytest.mark.parametrize("kind", MATRICES)
def test_eigenvectors(kind, m):
    x = MATRICES[kind](m)
    values, vectors = kernels().eigh(x)
    expected = np.linalg.eigvalsh(x.numpy())
    size = abs(expected).max()
    assert_near(values.sort().values / size, expected / size)
    assert_near(vectors.mT @ vectors, np.eye(m))
    assert_near(vectors * (values / size) @ vectors.mT, x / size)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("entry", [(0, 0), (5, 4), (M - 1, 0)])
def test_a_bad_entry_spoils_its_own_matrix_and_no_other(entry, bad):
    x = torch.eye(M).repeat(3, 1, 1)
    x[1][entry] = bad
    values, _ = kernels().eigh(x)
    assert values[1].isnan().all()
    assert_near(values[::2], 1)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: product(a, b),
        lambda a, b: add_product(b, a.mT, b, -0.5),
        lambda a, b: solve(a, b),
        lambda a, b: solve(a, b, transposed=True, unit=True),
    ],
)
def test_derivatives_are_those_of_torch(function):
    inputs = torch.eye(M) + torch.randn(M, M).double() / M, torch.randn(M, M + 3).double()
    inputs, found = [x.requires_grad_() for x in inputs], []
    for compiled in (True, False):
        with tsv.use_compiled(compiled):
            out = function(*inputs)
            assert type(out.grad_fn).__name__.startswith(("_Product", "_Solve")) == compiled
            first = torch.autograd.grad(out.square().sum(), inputs, create_graph=True)
            second = torch.autograd.grad(sum(x.sum() for x in first), inputs, retain_graph=True)
            seeds = torch.stack([out, -out]).detach()
            found.append(
                (first, second, torch.autograd.grad(out, inputs, seeds, is_grads_batched=True))
            )
    assert_close(*found)


@pytest.mark.parametrize("function", [product, solve, lambda a, b: add_product(a, a, b)])
def test_shapes_that_do_not_fit_are_refused(function):
    with pytest.raises(RuntimeError):
        function(torch.eye(M), torch.eye(M + 1))


@pytest.mark.parametrize("sigma", [torch.eye(M + 1).double(), torch.eye(M, dtype=torch.float32)])
def test_so_is_a_priors_sigma_that_does_not_fit_its_a(sigma):
    with pytest.raises(RuntimeError, match="Cannot multiply"):
        rough_steps(random_a(M, 1), sigma, "symmetric")


@pytest.mark.parametrize(("lags", "batch"), [(1, ()), (4, ()), (2, (2,))])
def test_the_map_and_its_gradient_are_those_of_the_definition(lags, batch):
    inputs = [x.requires_grad_() for x in (random_a(M, lags, batch, 0.5), random_cov(M, batch))]
    found, expected = tsv.to_var(*inputs), reverse_map(*inputs, "symmetric", True)
    weights = [torch.randn_like(x) for x in found]
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(tuple(x), inputs, weights) for x in (found, expected)))


def test_many_threads_are_left_to_torch(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: _algebra.MAX_THREADS + 1)
    assert type(algebra_for(torch.zeros(M, M))) is _algebra.Algebra


def test_a_step_has_the_gradient_that_torch_finds(monkeypatch):
    """Of so many series that the guide's triangle is in panels. The noise is float32."""
    with isolated(0, torch.device("cpu")):
        model = GaussianVAR(torch.randn(120, 97), torch.zeros(120, 0), Spec(Exchangeable(), 4))
        guide = Guide(starts_from_data(model, settle=False), "kronecker")
        for x in guide.parameters():
            x.data.normal_(std=0.1)
    found = []
    for suits in (True, False):
        monkeypatch.setattr(_algebra, "suits_processor", lambda suits=suits: suits)
        with isolated(1, torch.device("cpu")), rough_products():
            loss = PathwiseELBO().differentiable_loss(model, guide)
        found.append((loss, *torch.autograd.grad(loss, list(guide.parameters()))))
    for ours, theirs in zip(*found, strict=True):
        assert (ours - theirs).norm() <= 1e-4 * theirs.norm()
