"""The maps, the filter and the layers give the CPU's answers. None of this needs Pyro."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torchstatvar as tsv
from tests.cases import random_a, random_cov
from tests.process.dense import randn, random_model, with_gaps
from tests.process.summaries import FUNCTIONS, arguments
from torchstatvar import process


def assert_agrees(function, inputs, device):
    """The value of ``function`` and its gradients are the same on the device as on the CPU."""
    results = []
    for where in ("cpu", device):
        moved = [x.to(where).detach().requires_grad_() for x in inputs]
        value = function(*moved)
        assert value.device.type == torch.device(where).type
        results.append([value, *torch.autograd.grad(value.square().sum(), moved)])
    assert_close(*results, check_device=False)


@pytest.mark.parametrize("held", ["sigma", "gamma0"])
@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
@pytest.mark.parametrize("dim", [4, 40])
def test_the_map_and_the_likelihood(device, dim, root, held):
    def density(a, cov, y):
        return process.log_likelihood(tsv.to_var(a, root=root, **{held: cov}), y) / y.numel()

    assert_agrees(density, (random_a(dim, 3, (5,)), random_cov(dim), randn(30, dim)), device)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_responses_and_moments(device, name):
    inputs = arguments((2,))
    found = FUNCTIONS[name](*(x.to(device) for x in inputs))
    assert found.device.type == device
    assert_close(found.cpu(), FUNCTIONS[name](*inputs))


def test_the_kalman_filter(device):
    model, y = random_model("full", 50), with_gaps(randn(50, 3))
    moved = process.StateSpace(*(x.to(device) for x in model))
    for function in (process.kalman_log_likelihood, process.kalman_smoother):
        assert_close(function(moved, y.to(device)), function(model, y), check_device=False)
    assert process.kalman_sample(moved, y.to(device)).device.type == device


def test_a_varma_layer(device):
    layer = tsv.nn.StationaryVARMA(2, 1, 1, device=device)
    layer.log_prob(layer.rsample(3, history=torch.zeros(2, 2, device=device))).backward()
    assert layer.ma_a.grad.device.type == device and layer.ma_a.grad.isfinite().all()


def test_a_long_memory_survives_tensor_float_32(device):
    layer, u = tsv.nn.StateSpaceLayer(16, half_lives=(10_000, 20_000)), torch.randn(1, 30_000, 16)
    right = layer(u.double())[0]
    torch.set_float32_matmul_precision("high")
    try:
        found = layer.to(device)(u.to(device))[0].cpu()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (found - right).norm() < 0.01 * right.norm()


def test_changing_dynamics(device):
    def run(a, times, y):
        process = tsv.nn.StationaryOU(3, dtype=torch.float64, device=a.device)
        uneven = torch.func.functional_call(process, {"a": a[0]}, (times,))
        laws = (tsv.distributions.VAR(x, 20) for x in (uneven, tsv.to_transitions(a)))
        return sum(law.log_prob(y) for law in laws) + tsv.process.scan(uneven.phi, y)

    assert_agrees(run, (randn(20, 3, 3), randn(20).exp().cumsum(0), randn(20, 3)), device)


@pytest.mark.parametrize("selective", [False, True])
def test_the_state_space_layer(device, selective):
    layer = tsv.nn.StateSpaceLayer(3, 6, 3, selective=selective, dtype=torch.float64)

    def run(u, a):
        moved = copy.deepcopy(layer).to(u.device)
        return torch.func.functional_call(moved, {"a": a}, (u,))[0]

    assert_agrees(run, (randn(2, 99, 3), layer.a + torch.randn_like(layer.a)), device)
