import copy
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from torch import nn

import torchstatvar as tsv
from experiments.deep.elbo_gap import as_latent_var
from tests.process.dense import assert_close, assert_gaussian, with_gaps
from torchstatvar.data import make_table
from torchstatvar.inference.batches import Batches, as_arguments
from torchstatvar.models import DeepStateSpace

PRIOR = tsv.priors.Exchangeable()


def counts(*shape):
    return with_gaps(torch.poisson(torch.full(shape, 4.0)))


def log_densities(model, *args, **kwargs):
    guide = poutine.trace(model.guide).get_trace(*args, **kwargs)
    joint = poutine.trace(poutine.replay(model.model, guide)).get_trace(*args, **kwargs)
    return joint, joint.log_prob_sum() - guide.log_prob_sum()


def exact_model(series):
    """A linear Gaussian model, whose start makes its guide the exact posterior; and its data."""
    y = with_gaps(3 + 2 * torch.randn(2, 8, series, dtype=torch.float64))
    model = DeepStateSpace(series, 2, 2, hidden=()).double()
    model.initialize(y)
    nn.init.normal_(model.latent.a)
    return model, y, as_latent_var(model, 8)


@pytest.mark.parametrize("series", [1, 3, 7])
def test_the_guides_family_holds_the_exact_posterior(series):
    model, y, law = exact_model(series)
    for _ in range(3):
        assert_close(log_densities(model, y)[1], law.log_prob(y).sum(), 1e-4)
    assert model.elbo(y, samples=5) == pytest.approx(law.log_prob(y).sum().item(), abs=1e-4)


def test_forecasts_imputations_and_states_have_the_exact_law():
    model, y, law = exact_model(3)
    draws = torch.tensor(model.forecast(y[0, :6], 2, samples=4000).samples.values)
    rest = law.prefix_condition(y[0, :6])
    filled = torch.tensor(model.impute(y[0], samples=4000).values)
    states, smoothed = torch.tensor(model.states(y[0], samples=4000).values), law.smooth(y[0])
    assert (filled[:, ~y[0].isnan()] == y[0][~y[0].isnan()]).all()
    with torch.no_grad():
        assert_gaussian(states[:, 3], smoothed.mean[3].numpy(), smoothed.cov[3].numpy())
        for i in range(3):
            assert_gaussian(
                draws[:, 1:, i], rest.mean[1:, i].numpy(), rest.variance[1:, i, None].numpy()
            )
        loads = law.obs_matrix
        cov = loads @ smoothed.cov[0] @ loads.T + law.posterior(y).obs_cov[0, :, 0].diag()
        assert_gaussian(filled[:, 0], (law.loc + loads @ smoothed.mean[0]).numpy(), cov.numpy())


@pytest.mark.parametrize("prior", [None, PRIOR, tsv.priors.Vague(), tsv.priors.Adaptive()])
@pytest.mark.parametrize("unit_variance", [False, True])
def test_the_dynamics_start_near_those_of_the_data(prior, unit_variance):
    phi = torch.tensor([[[0.9, -0.3], [0.3, 0.9]]])
    y = tsv.nn.StationaryVAR.from_var(phi, torch.eye(2)).rsample(2000).detach()
    model = DeepStateSpace(2, 2, 2, prior=prior, unit_variance=unit_variance)
    model.initialize(y)
    radii = tsv.maps.spectral_radius(model.dynamics(samples=50).phi)
    assert radii.median() == pytest.approx(abs(0.9 + 0.3j), abs=0.05)
    assert model.fit(y[:20], steps=2).isfinite().all()


class Recurrent(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.gru = nn.GRU(inputs, outputs, batch_first=True)

    def forward(self, x):
        return self.gru(x)[0]


OPTIONS = {
    "gaussian": lambda: {},
    "student_t": lambda: {"observations": "student_t", "unit_variance": False},
    "poisson": lambda: {"observations": "poisson", "prior": PRIOR},
    "negative_binomial": lambda: {"observations": "negative_binomial", "embedding_dim": 2},
    "all at once": lambda: {"prior": PRIOR, "unit_variance": False, "embedding_dim": 1},
    "own networks": lambda: {"decoder": Recurrent(3, 5), "encoder": Recurrent(11, 4)},
    "own cells": lambda: {
        "observations": lambda out: torch.distributions.Gamma(*out.exp().chunk(2, -1)),
        "decoder": nn.Linear(3, 10),
    },
}


@pytest.mark.parametrize("name", OPTIONS)
def test_every_parameter_trains_and_every_method_answers(name):
    model = DeepStateSpace(5, 2, 2, covariate_dim=1, context_dim=2, **OPTIONS[name]())
    y, covariates, context = 1 + counts(4, 12, 5), torch.randn(4, 15, 1), torch.randn(4, 2)
    data = y, covariates[:, :12], context
    model.initialize(*data)
    before, start = copy.deepcopy(dict(model.named_parameters())), model.elbo(*data, samples=30)
    model.fit(*data, steps=20, batch_size=3)
    assert model.elbo(*data, samples=30) > start
    assert not [key for key, x in model.named_parameters() if torch.equal(x, before[key])]
    forecasts = model.forecast(y, 3, covariates, context, samples=7)
    assert [f.samples.shape for f in forecasts] == [(7, 3, 5)] * 4
    assert model.impute(*data, samples=7).notnull().all()
    dyn = model.dynamics(*data, samples=7)
    assert dyn.batch_shape == (7, 4) and not torch.equal(dyn.phi[:, 0], dyn.phi[:, 1])
    assert torch.allclose(dyn.gamma0, torch.eye(2)) == model.latent.unit_variance


def test_a_joint_law_of_rows_takes_whole_gaps_only():
    model = DeepStateSpace(
        2, 1, observations=lambda out: dist.MultivariateNormal(out, torch.eye(2))
    )
    y = torch.randn(6, 2)
    y[2] = torch.nan
    site = log_densities(model, y)[0].nodes["y"]
    expected = dist.Normal(site["fn"].mean, 1.0, validate_args=False).log_prob(y).nansum()
    assert_close(site["log_prob_sum"], expected, 1e-5)
    y[3, 0] = torch.nan
    with pytest.raises(ValueError, match="partly missing"):
        model.model(y)


def test_scale_weights_the_sequences_and_not_the_prior():
    model = DeepStateSpace(3, 2, prior=PRIOR, embedding_dim=1)
    trace, _ = log_densities(model, torch.randn(2, 5, 3), scale=7.5)
    scales = {name: trace.nodes[name]["scale"] for name in ("mu", "a", "embedding", "x", "y")}
    assert scales == {"mu": 1, "a": 1, "embedding": 7.5, "x": 7.5, "y": 7.5}


def test_the_priors_guide_has_the_density_of_its_draws():
    model = DeepStateSpace(3, 2, prior=PRIOR)
    trace = poutine.trace(model.latent.guide).get_trace()
    trace.compute_log_prob()
    found = trace.nodes["omega"]["log_prob"] + trace.nodes["omega_unconstrained"]["log_prob"]
    law = dist.LogNormal(0.0, torch.tensor(-3.0).exp())
    assert_close(found, law.log_prob(trace.nodes["omega"]["value"]).sum(), 1e-4)


@pytest.mark.parametrize(("size", "window"), [(2, None), (3, 4)])
def test_minibatches_weight_every_row_once_on_average(size, window):
    y = torch.arange(18.0).view(3, 6, 1)
    y[0, 4:] = torch.nan
    total = torch.zeros(18)
    lengths = None if window else np.array([4, 6, 6])
    for batch in Batches(
        as_arguments(make_table([y[0, :4], *y[1:]]), window), size, 400, lengths=lengths
    ):
        rows = batch["args"][0]
        assert (rows == rows).any(1).all()
        total += batch["weight"] * rows[rows == rows].long().bincount(minlength=18) / 400
    assert_close(
        total, (y == y).flatten().float(), 0.15
    )  # four standard errors, in the noisier case


def test_pyros_svi_trains_it_and_models_share_nothing():
    y, store = torch.randn(2, 10, 3), set(pyro.get_param_store())
    first, second = (DeepStateSpace(3, 2, prior=PRIOR) for _ in range(2))
    before = copy.deepcopy(second.state_dict())
    for model in (second, first):
        svi = SVI(model, model.guide, pyro.optim.Adam({"lr": 0.1 * (model is first)}), Trace_ELBO())
        svi.step(y)
    assert first.latent.locs[0].any() and set(pyro.get_param_store()) == store
    assert all(torch.equal(x, before[key]) for key, x in second.state_dict().items())
    assert pickle.loads(pickle.dumps(first)).elbo(y, samples=2) == first.elbo(y, samples=2)


def test_a_seed_repeats_a_fit_and_leaves_the_global_state_alone():
    y, model = counts(30, 3), DeepStateSpace(3, 2, observations="poisson", prior=PRIOR).eval()
    twin, fresh, state = copy.deepcopy(model), copy.deepcopy(model), torch.get_rng_state()
    assert torch.equal(model.fit(y, steps=3, window=8), twin.fit(y, steps=3, window=8))
    fresh.load_state_dict(model.state_dict())
    assert fresh.forecast(y, 2, samples=9).samples.equals(model.forecast(y, 2, samples=9).samples)
    assert torch.equal(state, torch.get_rng_state()) and not model.training


def test_weight_decay_shrinks_only_the_decoders_bend():
    y, plain = torch.randn(20, 3), DeepStateSpace(3, 2)
    decayed = copy.deepcopy(plain)
    plain.fit(y, steps=1)
    decayed.fit(y, steps=1, lr=0.02, weight_decay=25.0)
    assert_close(decayed.decoder.bend[0].weight, plain.decoder.bend[0].weight / 2)
    assert torch.equal(decayed.decoder.linear.weight, plain.decoder.linear.weight)


def test_padding_changes_nothing():
    model = DeepStateSpace(3, 2, covariate_dim=1, embedding_dim=1).double()
    y, covariates = torch.randn(1, 9, 3), torch.randn(1, 9, 1)
    y[:, 6:] = covariates[:, 6:] = torch.nan
    means = []
    for steps in (6, 9):
        torch.manual_seed(1)
        trace = poutine.trace(model.guide).get_trace(y[:, :steps], covariates[:, :steps])
        means.append(
            torch.cat(
                [trace.nodes["x"]["fn"].mean[0, :6].flatten(), trace.nodes["embedding"]["value"][0]]
            )
        )
    assert_close(*means)


def test_steps_that_are_not_finite_never_reach_the_parameters():
    model, y, calls = DeepStateSpace(2, 1), torch.randn(10, 2), iter(range(1000))
    hook = model.decoder.register_forward_hook(lambda _, x, out: out / float(next(calls) != 2))
    with pytest.warns(tsv.ConvergenceWarning, match="1 of 4 steps"):
        assert model.fit(y, steps=4).isnan().tolist() == [False, True, False, False]
    hook.remove()
    model.decoder.register_forward_hook(lambda _, x, out: out * torch.nan)
    with pytest.raises(tsv.DomainError, match="broke down at step 1"):
        model.fit(y, steps=3)
    assert all(x.isfinite().all() for x in model.parameters())


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"observations": "normal"}, None, "observations must be one of"),
        ({"hidden": 32}, None, "hidden must list"),
        ({"dynamics_net": nn.Identity()}, None, "dynamics_net has no input"),
        ({"dynamics_net": nn.Identity(), "embedding_dim": 3}, None, "must give lags"),
        ({"encoder": nn.Identity()}, None, "encoder must return"),
        ({"decoder": nn.Identity()}, None, "decoder must turn"),
        ({"observations": lambda out: dist.Normal(out[..., 0], 1)}, None, "cells or of rows"),
        ({"covariate_dim": 1}, None, "needs covariates"),
        ({"observations": "poisson"}, torch.full((5, 3), 0.5), "must hold counts"),
        ({}, torch.ones(5, 4), r"shape \(batch, time, 3\)"),
        ({}, torch.full((1, 5, 3), torch.inf), "must be finite"),
        ({}, torch.full((1, 5, 3), torch.nan), "has no observed value"),
        ({}, 1e9 + torch.eye(3).double(), "float32 cannot resolve"),
        ({}, 1e-30 * torch.eye(3), "float32 cannot resolve"),
    ],
)
def test_bad_input_is_named(options, y, message):
    with pytest.raises(ValueError, match=message):
        DeepStateSpace(3, 2, **options).fit(torch.randn(5, 3) if y is None else y, steps=1)


@pytest.mark.parametrize("fake", [False, True])
def test_runs_without_reading_values(fake):
    model = DeepStateSpace(5, 2, 2, covariate_dim=1, embedding_dim=1).to("meta")
    mode = torch._subclasses.FakeTensorMode(allow_non_fake_inputs=True)
    with mode if fake else torch.device("cpu"), pyro.validation_enabled(False):
        data = torch.empty(2, 4, 5, device="meta"), torch.empty(2, 4, 1, device="meta")
        log_densities(model, *data)[1].backward()
    assert model.latent.a.grad.device.type == "meta"
