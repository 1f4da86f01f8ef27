"""Roots by products, as a device takes them, against the CPU's by ``eigh``."""

import pytest
import torch
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import random_a, random_cov
from torchstatvar import _device
from torchstatvar.maps import from_own_lags, matrix_root

pytestmark = pytest.mark.usefixtures("as_a_device")
# The sd of A's entries at the edge of the range in docs/limits.md, by series and lags.
EDGES = {(1, 1): 1.4e6, (5, 1): 1.7e6, (5, 4): 22, (5, 12): 1.4, (20, 1): 1e6, (20, 4): 13}


def with_condition(dim, decades):
    axes = torch.linalg.qr(torch.randn(dim, dim).double()).Q
    return axes * torch.logspace(0, -decades, dim, dtype=torch.float64) @ axes.mT


def with_gradients(function, inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    value = function(*inputs)
    weights = torch.arange(value.numel()).cos().view(value.shape)
    return value.detach(), *torch.autograd.grad((value * weights).sum(), inputs)


def assert_as_exact_as_eigh(function, *inputs):
    """The two differ by little more than eigh's results do when its inputs are rounded anew."""
    found = with_gradients(function, inputs)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_device, "_HOSTS", ("cpu",))
        right, *others = (
            with_gradients(function, [x * (1 + k * 1e-15) for x in inputs]) for k in range(4)
        )
    for x, y, *nudged in zip(found, right, *others, strict=True):
        assert (x - y).norm() <= 10 * max((z - y).norm() for z in nudged) + 1e-12 * y.norm()


@pytest.mark.parametrize("decades", [0, 2, 6, 9, 12])
@pytest.mark.parametrize("held", ["sigma", "gamma0"])
def test_the_map_at_any_condition(decades, held):
    inputs = random_a(12, 3, scale=0.2), with_condition(12, decades)
    assert_as_exact_as_eigh(lambda a, cov: tsv.to_var(a, **{held: cov}).phi, *inputs)


@pytest.mark.parametrize(("dim", "lags"), EDGES)
def test_the_documented_range_is_held_and_no_more(dim, lags):
    z = torch.randn(10, lags, dim, dim, generator=torch.Generator().manual_seed(0)).double()
    a, eye = EDGES[dim, lags] * z, torch.eye(dim).double()
    assert_as_exact_as_eigh(lambda a: tsv.to_var(a, eye).phi, a)
    with pytest.raises(tsv.DomainError, match="a is beyond what"):
        tsv.to_var(100 * a, eye)


def test_the_centre_of_the_default_prior():
    inputs = torch.rand(3, 6).double() * 1.9 - 0.95, with_condition(6, 4)
    assert_as_exact_as_eigh(lambda *x: torch.stack(from_own_lags(*x, "symmetric")), *inputs)


@pytest.mark.parametrize("least", [-1.0, -1e-9, 0.0, 1e-30, torch.nan, torch.inf])
def test_a_matrix_without_a_root_gives_nan_and_spares_its_batch(least):
    x = torch.tensor([[4.0, least], [4.0, 1e-14]], dtype=torch.float64).diag_embed()
    root, inverse = matrix_root(x, "symmetric")
    assert root[0].isnan().all() and inverse[0].isnan().all()
    assert_close((root[1], inverse[1]), (x[1].sqrt(), x[1].sqrt().inverse()), rtol=1e-13, atol=0)


@pytest.mark.parametrize("size", [1e-150, 1.0, 1e150])
def test_units_do_not_matter(size):
    root, inverse = matrix_root(size * (x := random_cov(4)), "symmetric")
    assert_close((root @ root / size, root @ inverse), (x, torch.eye(4).double()))


@pytest.mark.parametrize("x", [torch.eye(3).double(), random_cov(3, (2,))], ids=["I", "any"])
def test_derivatives_of_every_kind(x):
    def roots(x):
        return torch.stack(matrix_root(x, "symmetric"))

    x = x.clone().requires_grad_()
    assert torch.autograd.gradcheck(roots, x, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(roots, x, fast_mode=True)
    assert_close(torch.func.jacrev(roots)(x), torch.func.jacfwd(roots)(x))
