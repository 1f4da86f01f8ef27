"""One suite that holds the kernels, values and gradients, to the torch code."""

import pytest
import torch
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import random_a, random_cov
from torchstatvar.compiler import capture
from torchstatvar.maps._range import rounding_bound
from torchstatvar.maps._reverse import _REVERSE_MAP


def by_kernel(node):
    return "StandIn" in type(node).__name__


def values_and_gradients(compiled, a, cov, y, held, root, pick=slice(None)):
    torch.manual_seed(1)
    with tsv.use_compiled(compiled):
        dyn = tsv.to_var(a, root=root, **{held: cov})
        outputs = [*dyn, tsv.process.log_likelihood(dyn, y) / y.shape[-2]]
    assert by_kernel(outputs[-1].grad_fn.next_functions[0][0]) == compiled
    total = sum((x * torch.randn(x.shape, dtype=x.dtype)).sum() for x in outputs[pick])
    return outputs, torch.autograd.grad(total, (a, cov, y), materialize_grads=True)


# The sizes straddle the width of a vector and of a register tile; 300 rows span three chunks.
@pytest.mark.parametrize(("m", "p"), [(1, 1), (1, 4), (2, 5), (5, 3), (8, 2), (9, 1), (21, 3)])
@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
@pytest.mark.parametrize("held", ["sigma", "gamma0"])
def test_all_results_together(m, p, root, held):
    a, cov = random_a(m, p, (2,)).requires_grad_(), random_cov(m).requires_grad_()
    y = torch.randn(3, 1, 300, m, dtype=torch.float64, requires_grad=True)
    ours, theirs = (values_and_gradients(on, a, cov, y, held, root) for on in (True, False))
    assert_close(ours, theirs, atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("index", range(7))
def test_each_result_alone_from_strided_inputs(index):
    a, cov = random_a(3, 3).mT.requires_grad_(), random_cov(3).T.requires_grad_()
    y = torch.randn(3, 2, dtype=torch.float64).T.requires_grad_()
    options = "gamma0", "symmetric", slice(index, index + 1)
    ours, theirs = (values_and_gradients(on, a, cov, y, *options) for on in (True, False))
    assert_close(ours, theirs, atol=1e-10, rtol=1e-10)


@pytest.mark.parametrize("scale", [1e-150, 1e-20, 1e20, 1e150])
@pytest.mark.parametrize("kind", ["dense", "diagonal", "rank one", "blocks", "faint", "graded"])
def test_awkward_spectra_at_any_scale(scale, kind):
    eye, ones = torch.eye(6, dtype=torch.float64), torch.ones(6, 6, dtype=torch.float64)
    sd = torch.logspace(0, -3, 6, dtype=torch.float64)
    a, cov = {
        "dense": (random_a(6, 2), random_cov(6)),
        "diagonal": (torch.randn(2, 6, 1) * eye, sd.diag()),
        "rank one": (ones.expand(2, 6, 6) / 3, eye + ones),
        "blocks": (torch.block_diag(*random_a(3, 2))[None], torch.block_diag(*random_cov(2, (3,)))),
        "faint": (1e-140 * random_a(6, 2), eye + 1e-150 * ones),
        "graded": (random_a(6, 2), sd[:, None] * random_cov(6) * sd),
    }[kind]
    with tsv.use_compiled(False):
        expected = tsv.to_var(a, cov)
    dyn = tsv.to_var(a, scale * cov)
    assert_close(dyn.phi, expected.phi, atol=1e-7, rtol=1e-7)
    assert_close(dyn.gamma / scale, expected.gamma, atol=1e-9, rtol=1e-9)


def test_both_paths_measure_the_same_rounding_bound():
    a, cov = random_a(4, 3, (5,), scale=2.0), random_cov(4, (5,))
    options = {"root": "symmetric", "from_sigma": True, "eps": torch.finfo(torch.float32).eps}
    *fields, largest = _REVERSE_MAP(a, cov, dtype=torch.float32, **options)
    bounds = rounding_bound(fields[3][:, 0], fields[5][:, -1])
    assert largest == pytest.approx(bounds.max().item(), rel=1e-4)


def test_large_m_takes_the_torch_path():
    a = random_a(70, 1).requires_grad_()
    assert not by_kernel(tsv.to_var(a, torch.eye(70)).phi.grad_fn)


@pytest.mark.parametrize(
    ("cov", "message"),
    [((2, 2), r"cov must have shape \(..., 3, 3\) to fit a"), ((5, 3, 3), "cannot be broadcast")],
)
def test_an_operator_checks_shapes_before_its_kernel_runs(cov, message):
    with pytest.raises(ValueError, match=message):
        _REVERSE_MAP(torch.ones(4, 2, 3, 3), torch.ones(cov))


def test_a_masked_element_hides_a_gradient_that_overflowed():
    dyn = tsv.to_var((a := random_a(2, 1, (2,))).requires_grad_(), torch.eye(2))
    y = torch.stack([torch.ones(3, 2), torch.full((3, 2), torch.inf)]).double()
    (slope,) = torch.autograd.grad(tsv.process.log_likelihood(dyn, y)[0], a)
    assert slope[0].abs().min() > 0 and not slope[1].any()


def test_a_captured_result_can_be_changed_in_place():
    def run(a):
        dyn = tsv.to_var(a.requires_grad_().view(1, 2, 2), torch.eye(2))
        total = tsv.process.log_likelihood(dyn, torch.ones(3, 2)).mul_(2)
        return {"gradient": torch.autograd.grad(total, a)[0]}

    a = random_a(2, 1).flatten()
    assert_close(torch.tensor(capture(run, a.numpy())(2 * a.numpy())), run(2 * a)["gradient"])
