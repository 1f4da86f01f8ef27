"""Activation checkpointing runs a forward pass twice, and needs the same graph both times."""

import copy

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchstatvar as tsv

LAYERS = {
    "selective": (
        lambda: tsv.nn.StateSpaceLayer(3, 8, 4, selective=True),
        lambda layer, u: layer(u)[0],
    ),
    "state space": (lambda: tsv.nn.StateSpaceLayer(3, 8), lambda layer, u: layer(u)[0]),
    "var": (lambda: tsv.nn.StationaryVAR(3, 2), lambda layer, u: layer.log_prob(u)),
    "paths": (lambda: tsv.nn.StationaryVAR(3, 2), lambda layer, u: layer.rsample(4, history=u)),
    "varma": (lambda: tsv.nn.StationaryVARMA(3, 1, 1), lambda layer, u: layer.log_prob(u)),
    "modes": (
        lambda: tsv.nn.StationaryModes(half_lives=[5], periods=[4]),
        lambda layer, u: tsv.process.marginal_log_likelihood(layer(), u.where(u < 1, torch.nan)),
    ),
    "deep": (lambda: tsv.models.DeepStateSpace(3, 2), lambda layer, u: layer.guide(u)),
}


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize(("build", "run"), LAYERS.values(), ids=LAYERS)
def test_the_gradients_are_those_without_it(both_paths, build, run, reentrant):
    layer, u = build(), torch.randn(2, 9, 3, requires_grad=True)
    twin = copy.deepcopy(layer)
    torch.manual_seed(1)
    run(twin, u).square().sum().backward()
    torch.manual_seed(1)
    checkpoint(run, layer, u, use_reentrant=reentrant).square().sum().backward()
    torch.testing.assert_close(*([x.grad for x in own.parameters()] for own in (layer, twin)))
