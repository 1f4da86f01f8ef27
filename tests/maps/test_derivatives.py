import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import needs_whole_graphs, random_a, random_cov

EYE = torch.eye(2, dtype=torch.float64)
NUDGE = torch.diag(torch.tensor([0.0, 1.0], dtype=torch.float64))
TIES = {
    "zero": (0 * EYE, EYE),
    "half": (EYE / 2, EYE),
    "1e-7 apart": (EYE / 2 + 1e-7 * NUDGE, EYE + 1e-7 * NUDGE),
    "1e-15 apart": (EYE / 2 + 1e-15 * NUDGE, EYE + 1e-15 * NUDGE),
}
Y = torch.linspace(-1, 1, 10, dtype=torch.float64).view(5, 2).sin()


def everything(a, cov, held="sigma", root="symmetric"):
    dyn = tsv.to_var(a, root=root, **{held: cov})
    return torch.cat([*(x.flatten() for x in dyn), tsv.process.log_likelihood(dyn, Y)[None]])


def loss(a, sigma=EYE):
    return tsv.process.log_likelihood(tsv.to_var(a, sigma), Y)


@pytest.mark.parametrize(
    "tie", ["zero", *(pytest.param(x, marks=pytest.mark.slow) for x in list(TIES)[1:])]
)
@pytest.mark.parametrize("held", ["sigma", "gamma0"])
def test_first_and_second_derivatives_at_ties(tie, held, both_paths):
    a, cov = TIES[tie]
    inputs = a.repeat(2, 1, 1).requires_grad_(), cov.clone().requires_grad_()
    weights = torch.randn(2, len(everything(*inputs)), dtype=torch.float64)
    assert gradcheck(lambda *x: weights @ everything(*x, held), inputs)
    assert gradgradcheck(lambda *x: weights @ everything(*x, held), inputs)


@pytest.mark.parametrize("root", ["symmetric", pytest.param("cholesky", marks=pytest.mark.slow)])
def test_derivatives_in_every_mode(root, both_paths):
    inputs = random_a(2, 3).requires_grad_(), random_cov(2).requires_grad_()
    options = {"fast_mode": True, "check_batched_grad": True}
    assert gradcheck(lambda *x: everything(*x, root=root), inputs, check_forward_ad=True, **options)
    assert gradgradcheck(
        lambda *x: everything(*x, root=root), inputs, check_fwd_over_rev=True, **options
    )


def test_third_derivatives_at_a_tie(both_paths):
    def gradient(a):
        return torch.autograd.grad(loss(a), a, create_graph=True)[0]

    assert gradgradcheck(gradient, (EYE.repeat(2, 1, 1) / 2).requires_grad_(), fast_mode=True)


def test_second_derivatives_when_sigma_depends_on_a(both_paths):
    def tied(a):
        return loss(a, EYE + a[0] @ a[0].T)

    a = random_a(2, 2).requires_grad_()
    assert_close(
        torch.autograd.grad(tied(a), a, create_graph=True), torch.autograd.grad(tied(a), a)
    )
    assert gradgradcheck(tied, a, fast_mode=True)


def test_forward_map_is_differentiable_at_zero():
    phi = torch.zeros(2, 2, 2, dtype=torch.float64, requires_grad=True)
    assert gradcheck(tsv.from_var, (phi, EYE.clone().requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_torch_func(scale):
    a = random_a(2, 2, scale=scale)
    jacobian = torch.autograd.functional.jacobian(lambda a: everything(a, EYE), a)
    assert_close(jacrev(everything)(a, EYE), jacobian)
    assert_close(jacfwd(everything)(a, EYE), jacobian)
    second = torch.autograd.functional.hessian(loss, a)
    for nested in (hessian(loss), jacfwd(jacfwd(loss)), jacrev(jacrev(loss)), jacrev(jacfwd(loss))):
        assert_close(nested(a), second)


def test_vmap():
    a, sigma = random_a(2, 2, (4,)), random_cov(2, (4,))
    assert_close(vmap(tsv.to_var)(a, sigma), tsv.to_var(a, sigma))
    assert_close(vmap(tsv.to_var, (None, 0))(a[0], sigma), tsv.to_var(a[0], sigma))
    assert_close(vmap(tsv.from_var)(tsv.to_var(a, sigma).phi, sigma), a)
    assert_close(vmap(grad(loss))(a), torch.autograd.grad(loss(a.requires_grad_()).sum(), a)[0])


def test_vmap_still_names_bad_input():
    sigma = torch.stack([EYE, -EYE])
    with pytest.raises(
        tsv.DomainError, match=r"sigma is not positive definite at batch index \(1,"
    ):
        vmap(tsv.to_var, (None, 0))(random_a(2, 1), sigma)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
@needs_whole_graphs
def test_compiles_to_one_graph(backend):
    compiled = torch.compile(loss, fullgraph=True, backend=backend)
    for scale in (0.0, 1.0):
        a = random_a(2, 2, scale=scale).requires_grad_()
        assert_close(compiled(a), loss(a))
        assert_close(torch.autograd.grad(compiled(a), a), torch.autograd.grad(loss(a), a))
    with pytest.raises(tsv.DomainError, match="a must be finite"):
        compiled(torch.full_like(a, torch.nan).requires_grad_())


@pytest.mark.skipif(torch.__version__ >= "2.7", reason="it is then one graph")
def test_compiles_in_pieces():
    a = random_a(2, 2).requires_grad_()
    found = torch.compile(loss, backend="eager")(a)
    assert_close((found, torch.autograd.grad(found, a)), (loss(a), torch.autograd.grad(loss(a), a)))


def test_autocast_costs_no_precision(both_paths):
    a, sigma = random_a(3, 3).float().requires_grad_(), random_cov(3).float()
    expected = tsv.to_var(a, sigma)
    with torch.autocast("cpu", torch.bfloat16):
        dyn = tsv.to_var(a, sigma)
    assert_close(dyn, expected)
    assert_close(*(torch.autograd.grad(x.phi.sum(), a) for x in (dyn, expected)))
