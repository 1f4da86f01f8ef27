"""``tsv.inference.SVI`` takes the steps that Pyro's own takes under the same seed."""

import contextlib
import copy
import itertools
import math
import types
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import optim, poutine
from pyro.infer import Trace_ELBO, TraceMeanField_ELBO, autoguide
from torch.distributions import constraints
from torch.testing import assert_close

import torchstatvar as tsv

STEPS = 24
SLOW = pytest.mark.slow


@pytest.fixture(autouse=True)
def _float64():
    torch.set_default_dtype(torch.float64)
    with pyro.get_param_store().scope():
        yield
    torch.set_default_dtype(torch.float32)


def run(kind, script, steps):
    """``script(kind)`` gives an SVI, and a function that takes its step of a given number."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    svi, step = script(kind)
    losses = torch.tensor([step(i) for i in range(steps)])
    params = {name: x.detach().clone() for name, x in pyro.get_param_store().items()}
    return svi, (losses, params, torch.rand(3))


def compare(script, steps=STEPS, tolerance=1e-8, warns=None):
    """Hold the losses, the store and the generator to Pyro's, and give the number of replays."""
    _, expected = run(pyro.infer.SVI, script, steps)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        svi, found = run(tsv.inference.SVI, script, steps)
    said = [str(x.message) for x in caught if "not compiled" in str(x.message)]
    assert len(said) == bool(warns), said
    assert not warns or (warns in said[0] and "\n" not in said[0]), said
    assert_close(found, expected, rtol=tolerance, atol=tolerance)
    return svi.compiled_steps


def level(y, weight=1.0):
    with poutine.scale(scale=weight):
        loc = pyro.sample("loc", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(loc, 1.0), obs=y)


def level_guide(y, weight=1.0):
    sd = pyro.param("sd", torch.tensor(0.5), constraints.positive)
    with poutine.scale(scale=weight):
        pyro.sample("loc", dist.Normal(pyro.param("mean", torch.tensor(0.1)), sd))


def simple(kind, model=level, optimizer=None, loss=None):
    return kind(model, level_guide, optimizer or optim.Adam({"lr": 0.05}), loss or Trace_ELBO())


# Random models and guides

PRIORS = (
    lambda loc, sd: dist.Normal(loc, sd),
    lambda loc, sd: dist.StudentT(5.0, loc, sd),
    lambda loc, sd: dist.Laplace(loc, sd),
    lambda loc, sd: dist.LogNormal(loc.tanh(), sd / 2),
    lambda loc, sd: dist.Gamma(2 + sd, 1 + loc.square()),
    lambda loc, sd: dist.Beta(1 + sd, 1 + loc.square()),
)
LIKELIHOODS = (
    lambda x: dist.Normal(x, 0.7),
    lambda x: dist.Bernoulli(logits=x),
    lambda x: dist.Poisson(x.tanh().exp()),
    lambda x: dist.Categorical(logits=torch.stack([x, -x, x.sin()], -1)),
)
GUIDES = (
    autoguide.AutoNormal,
    autoguide.AutoDiagonalNormal,
    autoguide.AutoMultivariateNormal,
    autoguide.AutoLowRankMultivariateNormal,
    autoguide.AutoDelta,
    None,  # written by hand
    None,
)
OPTIMIZERS = (
    lambda: optim.Adam({"lr": 0.03}),
    lambda: optim.Adam(lambda name: {"lr": 0.01 * (1 + len(name) % 3)}, {"clip_norm": 1.0}),
    lambda: optim.ClippedAdam({"lr": 0.03, "lrd": 0.99, "clip_norm": 2.0}),
    lambda: optim.AdamW({"lr": 0.03, "amsgrad": True}),
    lambda: optim.SGD({"lr": 1e-3, "momentum": 0.5}, {"clip_value": 3.0}),
    lambda: optim.RMSprop({"lr": 0.01}),
    lambda: optim.Adagrad({"lr": 0.05, "lr_decay": 0.01}),
)


def random_script(seed, kind):
    """A chain of sites, some by group, under a random likelihood, guide, loss and optimiser."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    sites = [(pick(PRIORS), pick((False, True))) for _ in range(rng.integers(1, 4))]
    likelihood, make_guide, batch = pick(LIKELIHOODS), pick(GUIDES), pick((None, 5))
    net = pick((None, torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh())))
    x, group = torch.randn(12, 2), torch.randint(3, (12,))
    y = likelihood(x[:, 0]).sample()

    def model(weight):
        value, groups = torch.zeros(()), pyro.plate("groups", 3, dim=-1)
        for i, (prior, grouped) in enumerate(sites):
            law = prior(value.mean(-1, value.dim() > 1), torch.ones(()))
            with poutine.scale(scale=weight), groups if grouped else contextlib.nullcontext():
                value = pyro.sample(f"z{i}", law)
        with pyro.plate("rows", len(y), batch, dim=-1) as rows:
            mean = (value * torch.ones(3))[..., group[rows]]
            mean = mean + x[rows] @ pyro.param("slope", torch.full((2,), 0.1))
            if net:
                mean = mean + pyro.module("net", net)(x[rows]).sum(-1)
            pyro.sample("y", likelihood(mean), obs=y[rows])

    def by_hand(weight):
        groups = pyro.plate("groups", 3, dim=-1)
        for i, (prior, grouped) in enumerate(sites):
            loc = pyro.param(f"loc{i}", torch.full((3,) * grouped, 0.2))
            sd = pyro.param(f"sd{i}", torch.full_like(loc, 0.5).detach(), constraints.positive)
            with poutine.scale(scale=weight), groups if grouped else contextlib.nullcontext():
                pyro.sample(f"z{i}", prior(loc, sd))

    by_site = make_guide in (None, autoguide.AutoNormal)
    elbo = pick((Trace_ELBO, TraceMeanField_ELBO) if by_site else (Trace_ELBO,))
    # Pyro's analytic KL terms fail on some laws that a plate of particles has expanded.
    particles, at_once = pick((1, 2)), pick((False, True)) and elbo is Trace_ELBO
    loss = elbo(particles, max_plate_nesting=1, vectorize_particles=at_once)
    svi = kind(model, make_guide(model) if make_guide else by_hand, pick(OPTIMIZERS)(), loss)
    anneals = pick((False, True))
    return svi, lambda i: svi.step((i + 1) / STEPS if anneals else 1.0)


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(i, marks=SLOW) for i in range(6, 100))])
def test_random_models_and_guides_take_pyros_steps(seed):
    assert compare(lambda kind: random_script(seed, kind), tolerance=1e-7) == STEPS - 8


@pytest.mark.parametrize("seed", [100, *(pytest.param(i, marks=SLOW) for i in range(101, 120))])
def test_in_float32_they_differ_by_its_rounding(seed):
    torch.set_default_dtype(torch.float32)
    assert compare(lambda kind: random_script(seed, kind), tolerance=1e-3) == STEPS - 8


@pytest.mark.parametrize("latent", [False, pytest.param(True, marks=SLOW)])
def test_a_var_with_gaps(latent):
    y = torch.randn(30, 2).masked_fill(torch.rand(30, 2) < 0.1, math.nan)

    def model(y):
        dyn, laws = tsv.priors.Exchangeable()(dim=2, lags=2, dtype=y.dtype), tsv.distributions
        law = laws.LatentVAR(dyn, torch.eye(2), 0.1, 30) if latent else laws.VAR(dyn, 30)
        pyro.sample("y", law, obs=y)

    def script(kind):
        svi = kind(model, autoguide.AutoNormal(model), optim.Adam({"lr": 0.02}), Trace_ELBO())
        return svi, lambda i: svi.step(y)

    assert compare(script) == STEPS - 8


def test_a_discrete_site_keeps_its_score_function():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Bernoulli(0.3)), 1), obs=torch.ones(()))

    def guide():
        pyro.sample("z", dist.Bernoulli(logits=pyro.param("logit", torch.zeros(()))))

    def script(kind):
        svi = kind(model, guide, optim.Adam({"lr": 0.05}), Trace_ELBO())
        return svi, lambda i: svi.step()

    assert compare(script) == STEPS - 8


@SLOW
def test_an_amortised_guide_with_dropout_and_batch_norm():
    def script(kind):
        nn, data = torch.nn, torch.randn(40, 3)
        encoder = nn.Sequential(nn.Linear(3, 4, False), nn.BatchNorm1d(4), nn.Dropout(), nn.ReLU())
        decoder = nn.Linear(2, 3)

        def model(y):
            with pyro.plate("rows", len(y)):
                z = pyro.sample("z", dist.Normal(torch.zeros(2), 1).to_event(1))
                pyro.sample("y", dist.Normal(pyro.module("d", decoder)(z), 1).to_event(1), obs=y)

        def guide(y):
            loc, log_sd = pyro.module("e", encoder)(y).chunk(2, -1)
            with pyro.plate("rows", len(y)):
                pyro.sample("z", dist.Normal(loc, log_sd.exp()).to_event(1))

        def step(i):
            encoder.train(i < 18)  # from when it reads the statistics that the replays kept
            return svi.step(data[torch.randperm(40)[:10]])

        return (svi := kind(model, guide, optim.Adam({"lr": 0.01}), Trace_ELBO())), step

    assert compare(script, 30) >= 18


# Never a stale step

WEIGHT = 1.0


def test_minibatches_of_two_sizes_and_an_annealed_weight():
    def script(kind):
        svi, batches = simple(kind), torch.randn(11).split(4)
        return svi, lambda i: svi.step(batches[i % 3].clone(), weight=min(1.0, (i + 1) / 30))

    assert compare(script, 45) >= 30


@pytest.mark.parametrize(
    "change",
    [
        "y.add_(1)",
        "y.data.add_(1)",
        "y.data = y + 1",
        "array[0] += 1",
        "settings.sd += 1",
        "settings.table['shift'] += 1",
        "module['WEIGHT'] /= 2",
        "pyro.get_param_store()['mean'] = pyro.param('mean').detach().clone()",
        "pyro.param('mean').data.zero_()",
        "pyro.param('mean').square().backward()",
        "pyro.param('mean').unconstrained().grad = torch.ones(())",
        "pyro.clear_param_store()",
        "svi.optim = optim.SGD({'lr': 0.01})",
        "[x.param_groups[0].update(eps=i) for x in svi.optim.optim_objs.values()]",
        "[x.load_state_dict(copy.deepcopy(x.state_dict())) for x in svi.optim.optim_objs.values()]",
    ],
)
def test_a_change_between_steps_takes_effect_at_once(change, monkeypatch):
    def script(kind):
        monkeypatch.setitem(globals(), "WEIGHT", 1.0)
        y, array = torch.randn(5), np.zeros(5)
        settings = types.SimpleNamespace(sd=1.0, table={"shift": 0.0})

        def model(_):
            level(y / settings.sd + torch.tensor(array) + settings.table["shift"], WEIGHT)

        svi = simple(kind, model)
        names = globals() | locals()

        def step(i):
            if i in (11, 18, 25):  # none of which is a step that is checked
                exec(change, names | {"i": i, "module": globals()})
            return svi.step(None)

        return svi, step

    assert compare(script, 32) >= 14


def test_a_model_that_counts_its_own_calls():
    def script(kind):
        calls, seen = 0, torch.zeros(())

        def model(y):
            nonlocal calls
            calls += 1
            level(y + seen.add_(0.1) + calls / 10)

        svi, y = simple(kind, model), torch.randn(5)
        return svi, lambda i: svi.step(y) + calls + float(seen)

    assert compare(script) == STEPS - 8


def test_a_scheduler_and_the_optimisers_saved_state():
    states = []

    def script(kind):
        options = {"optimizer": torch.optim.Adam, "optim_args": {"lr": 0.1}, "gamma": 0.9}
        svi, y = simple(kind, optimizer=optim.ExponentialLR(options)), torch.randn(5)

        def step(i):
            loss = svi.step(y)
            svi.optim.step()
            if i == STEPS - 1:
                states.append(
                    {k: x["optimizer"]["state"] for k, x in svi.optim.get_state().items()}
                )
            return loss

        return svi, step

    assert compare(script) == STEPS - 8
    assert_close(*states)


def check_that_a_failed_step_is_undone():
    svi = simple(tsv.inference.SVI)
    for _ in range(12):
        svi.step(torch.randn(5))
    before = pyro.param("mean").item()
    with pytest.raises(ValueError, match="within the support"):
        svi.step(torch.full((5,), math.nan))
    assert pyro.param("mean").item() == before
    assert math.isfinite(svi.step(torch.randn(5))) and svi.compiled_steps == 5


def test_bad_data_raise_pyros_error_and_change_nothing():
    check_that_a_failed_step_is_undone()


def test_a_handler_around_a_step_sees_it_and_a_copy_goes_on():
    svi, y = simple(tsv.inference.SVI), torch.randn(5)
    for _ in range(12):
        svi.step(y)
    with poutine.trace(param_only=True) as seen:
        svi.step(y)
    assert set(seen.trace.nodes) == {"mean", "sd"}
    with tsv.use_compiled(False):
        svi.step(y)
    other = copy.copy(svi)
    for _ in range(10):
        other.step(y)
    assert (svi.compiled_steps, other.compiled_steps) == (4, 2)


# What cannot be traced


def branches(y):
    loc = pyro.sample("loc", dist.Normal(0.0, 2.0))
    pyro.factor("y", -loc.square() if loc > 0 else loc)


def uses_numpy(y):
    level(y + np.random.standard_normal())


def keeps_draws(y, kept=[]):  # noqa: B006
    kept.append(level(y))


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (branches, f"branches on a changing value at {__file__}:"),
        (uses_numpy, "draws random numbers outside torch"),
        (keeps_draws, "which a replay would not"),
    ],
)
def test_what_cannot_be_traced_is_left_to_pyro_with_one_line(model, reason):
    def script(kind):
        svi, y = simple(kind, model), torch.randn(5)
        return svi, lambda i: svi.step(y)

    assert compare(script, warns=reason) == 0


def test_a_check_finds_a_change_that_nothing_else_can_see():
    hidden = itertools.repeat(0.0)
    source = itertools.chain(itertools.islice(hidden, 14), itertools.repeat(5.0))
    svi, y = simple(tsv.inference.SVI, lambda y: level(y + next(source))), torch.randn(5)
    with pytest.warns(RuntimeWarning, match=r"changes outside torch; up to \d+ earlier steps"):
        losses = [svi.step(y) for _ in range(400)]
    assert svi.compiled_steps < 300
    assert np.isfinite(losses).all()
    assert pyro.param("mean").item() > 2


def test_it_stops_tracing_a_step_that_keeps_changing():
    def script(kind):
        svi, y = simple(kind, lambda y, _: level(y)), torch.randn(5)
        svi.guide = lambda y, _: level_guide(y)
        return svi, lambda i: svi.step(y, f"step {i}")

    assert compare(script, 50, warns="arguments[1] keeps changing") == 8
