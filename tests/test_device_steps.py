"""A step on a device: how many operations it takes, what it waits for, and what it gives."""

import functools
import itertools

import numpy as np
import pyro
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils._python_dispatch import _get_current_dispatch_mode
from torch.utils.data import DataLoader

import torchstatvar as tsv
from tests.cases import random_a, random_cov
from tests.operations import Operations, ThirdStep
from tests.process.dense import random_model
from tests.svi_cases import quiet, short_fit, simulated, trainer
from torchstatvar._device import deferred_checks
from torchstatvar.distributions import VAR, LatentVAR
from torchstatvar.inference import SeriesDataModule, VariationalModule, VARModule
from torchstatvar.inference.density._density import Density
from torchstatvar.maps import _adjoint, _roots
from torchstatvar.maps._products import newton_schulz, smith
from torchstatvar.models import _training
from torchstatvar.parts import SeriesModel, Spec, isolated
from torchstatvar.process import StateSpace, _kalman_adjoint, kalman_log_likelihood

pytestmark = quiet
NOISE = np.random.default_rng(0).normal(size=(200, 20))
ROOT = "newton_schulz"
PRIORS = ["Adaptive", "Exchangeable", "Diagonal", "Horseshoe", "SpikeSlab", "UnknownOrder"]


@pytest.fixture(autouse=True)
def _as_a_gpu_runs(as_a_device):
    # The first use of torch.compile in a process turns validation off.
    with pyro.validation_enabled(True):
        yield


@pytest.fixture(autouse=True)
def _iterations_count_as_one(monkeypatch):
    """A root by products, or the solution for its gradient, is then one entry, as eigh would be."""

    def as_one(function):
        def run(*args):
            log = _get_current_dispatch_mode()
            names = log.names if isinstance(log, Operations) else []
            before, result = len(names), function(*args)
            names[before:] = [function.__name__]
            return result

        return run

    for module, function in itertools.product((_adjoint, _roots), (newton_schulz, smith)):
        monkeypatch.setattr(module, function.__name__, as_one(function))


def second_gradient(density):
    density().backward()
    with Operations() as log:
        density().backward()
    return log


def svi_step(data, **options):
    short_fit(data, max_steps=4, draws=1, callbacks=[step := ThirdStep()], **options)
    return step.counted


def deep_step(monkeypatch, data=NOISE, **options):
    step, train = ThirdStep(), _training.train
    monkeypatch.setattr(_training, "train", lambda *x, **k: train(*x[:2], [*x[2], step], **k))
    tsv.models.DeepStateSpace(20, 8, **options).fit(data, steps=4)
    return step.counted


def test_a_root_by_products_and_its_gradient():
    x = random_cov(5, (3,))
    with Operations() as forward:
        roots = newton_schulz(x)
    with Operations() as backward:
        smith(*roots, x)
    assert len(forward.names) <= 91 and len(backward.names) <= 65
    assert not (forward.waits or forward.unfit or backward.waits or backward.unfit)


def test_a_large_device_filters_long_series_in_one_chunk(monkeypatch):
    def operations(chunk):
        monkeypatch.setattr(_kalman_adjoint, "_CHUNK", chunk)
        model = StateSpace(*(x.requires_grad_() for x in random_model("full", 1)))
        with deferred_checks():
            log = second_gradient(lambda: kalman_log_likelihood(model, torch.ones(256, 3)))
        assert not log.unfit
        return len(log.names)

    whole, in_chunks = operations(2**40), operations(1)
    monkeypatch.setattr(_kalman_adjoint, "device_memory", lambda device: 2**30)
    assert operations(1) == whole < in_chunks / 3


def test_the_map_and_the_likelihood():
    a, sigma, y = random_a(20, 4, scale=0.1), random_cov(20), torch.tensor(NOISE)
    a, sigma = a.requires_grad_(), sigma.requires_grad_()
    log = second_gradient(lambda: VAR(tsv.to_var(a, sigma), 200).log_prob(y))
    assert len(log.names) <= 356 and len(log.waits) == 1 and log.names.count(ROOT) == 8


def test_data_that_change_are_searched_for_gaps_again():
    law, y = VAR(tsv.to_var(random_a(2, 1), random_cov(2)), 5), torch.randn(5, 2).double()
    law.log_prob(y)
    y[-1] = torch.nan
    assert_close(law.log_prob(y), VAR(law.dyn, 4).log_prob(y[:-1]))


def test_in_a_step_gaps_add_no_wait():
    a, y = random_a(2, 2).requires_grad_(), torch.tensor(NOISE[:9, :2])
    y[3] = y[6, 0] = torch.nan
    with deferred_checks():
        log = second_gradient(lambda: VAR(tsv.to_var(a, torch.eye(2)), 9).log_prob(y))
    assert not log.waits and not log.unfit


def latent_inputs(dense):
    noise = random_cov(8) if dense else torch.ones(8).double()
    inputs = random_a(8, 1), random_cov(8), torch.randn(8, 8).double(), noise, torch.randn(8)
    return [x.requires_grad_() for x in inputs]


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("check", "validate", "waits"), [(True, False, 1), (False, None, 1), (True, None, 2)]
)
def test_a_latent_var(check, validate, waits, dense):
    (a, sigma, loads, noise, loc), y = latent_inputs(dense), torch.tensor(NOISE[:, :8])

    def density():
        dyn = tsv.to_var(a, sigma, check=check)
        return LatentVAR(dyn, loads, noise, 200, loc, validate).log_prob(y)

    log = second_gradient(density)
    assert len(log.names) <= 902 and len(log.waits) == waits


@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
@pytest.mark.parametrize(
    "noise", [torch.ones(8), torch.eye(8), torch.ones(8, 8), torch.zeros(8, 8)]
)
def test_in_a_step_a_latent_var_adds_no_wait(noise, root):
    (a, sigma, loads, _, loc), y = latent_inputs(False), torch.tensor(NOISE[:, :8])

    def density():
        dyn = tsv.to_var(a, sigma, root=root)
        return LatentVAR(dyn, loads, noise, 200, loc, validate_args=True).log_prob(y)

    with deferred_checks() as verdicts:
        log = second_gradient(density)
    assert len(log.names) <= 902 and not log.waits and (ROOT in log.names) == (root == "symmetric")
    assert len(verdicts) == 2 and all(verdicts)


@pytest.mark.parametrize("method", ["log_prob", "filter", "posterior", "impute", "rsample"])
@pytest.mark.parametrize(
    ("dense", "which", "entry", "value", "message"),
    [
        (False, 2, (0, 0), torch.nan, "obs_matrix must be finite"),
        (False, 3, 0, -1e-9, "negative variance"),
        (False, 4, 0, torch.inf, "loc must be finite"),
        (True, 3, (0, 1), 5.0, "not symmetric"),
        (True, 3, (0, 0), 0.0, "not positive semidefinite"),
    ],
)
def test_its_gathered_checks_still_name_the_fault(dense, which, entry, value, message, method):
    a, sigma, loads, noise, loc = inputs = latent_inputs(dense)
    inputs[which].data[entry] = value
    law, y = LatentVAR(tsv.to_var(a, sigma), loads, noise, 5, loc), torch.tensor(NOISE[:5, :8])
    y[:, 0] = torch.nan  # so that the fault need not reach the density
    with pytest.raises(tsv.DomainError, match=message):
        getattr(law, method)(() if method == "rsample" else y)
    with deferred_checks() as verdicts:
        LatentVAR(law.dyn, loads, noise, 5, loc)
    assert not all(verdicts)


@pytest.mark.parametrize(("prior", "most"), [("Exchangeable", 648), ("Adaptive", 1440)])
def test_a_gradient_under_nuts(prior, most):
    with isolated(0, torch.device("cpu")):
        spec = Spec(getattr(tsv.priors, prior)(), 4)
        density = Density(SeriesModel(torch.tensor(NOISE), torch.zeros(200, 0), spec))
        found = density(density.start)
        with Operations() as log:
            density(density.start)
        assert len(log.names) <= most and log.waits == ["lift_fresh"]  # the point goes up
        assert density(density.start + 1e4)[0] == -np.inf
        with tsv.use_compiled(True):
            assert_close(found, density(density.start))


def test_a_step_of_svi():
    log = svi_step(NOISE, lags=4, prior=None)
    assert len(log.names) <= 1770 and not log.waits and log.names.count(ROOT) == 13


@pytest.mark.parametrize(
    "prior", [*PRIORS[:2], *(pytest.param(x, marks=pytest.mark.slow) for x in PRIORS[2:])]
)
def test_with_the_cholesky_root_svi_waits_for_nothing(prior):
    log = svi_step(simulated(), lags=2, prior=getattr(tsv.priors, prior)(), root="cholesky")
    assert not log.waits and ROOT not in log.names


def test_a_step_of_the_deep_model(monkeypatch):
    log = deep_step(monkeypatch)
    assert len(log.names) <= 2032 and not log.waits


@pytest.mark.parametrize("prior", [None, tsv.priors.Adaptive()])
def test_with_the_cholesky_root_the_deep_model_waits_for_nothing(monkeypatch, prior):
    log = deep_step(monkeypatch, root="cholesky", prior=prior, observations="student_t")
    assert not log.waits and ROOT not in log.names


def test_the_levels_of_persistent_series_add_no_wait(monkeypatch):
    log = deep_step(monkeypatch, NOISE.cumsum(0), root="cholesky")
    assert not log.waits and ROOT not in log.names


def test_periods_choices_and_a_warmup_add_no_wait(monkeypatch):
    step, train = ThirdStep(), _training.train
    monkeypatch.setattr(_training, "train", lambda *x, **k: train(*x[:2], [*x[2], step], **k))
    options = {"observations": "categorical", "categories": 2, "covariate_dim": 1, "drive": True}
    model = tsv.models.DeepStateSpace(2, 2, periods=4, root="cholesky", **options)
    y, known = ([x[:20], x[20:30], x[30:35]] for x in (1.0 * (NOISE[:, :2] > 0), NOISE[:, 2:3]))
    for window in (None, 8):
        model.fit(y, known, steps=4, kl_warmup=4, batch_size=2, window=window)
        assert not step.counted.waits and ROOT not in step.counted.names


def test_particles_go_in_one_batch():
    counts = [len(svi_step(simulated(), particles=n).names) for n in (2, 8)]
    assert counts[0] == counts[1]


@pytest.mark.parametrize("kind", ["var", "deep"])
@pytest.mark.slow
def test_a_batch_of_particles_has_the_mean_of_single_ones(kind):
    data = SeriesDataModule(simulated())
    deep = functools.partial(
        VariationalModule, tsv.models.DeepStateSpace(2, 1, observations="student_t")
    )
    module = VARModule(1, particles=400) if kind == "var" else deep(particles=400)
    module.start_from(data)
    with torch.no_grad():
        with deferred_checks():  # as in a training step, where they are batched
            together = module.loss(data.batch(0))
        module.elbo.num_particles = 1
        single = torch.stack([module.loss(data.batch(0), step=i) for i in range(1, 21)])
    assert abs(together - single.mean()) < 4 * single.std() * (1 / 20 + 1 / 400) ** 0.5


def loss_and_gradients(kind, root, device="cpu"):
    """A function from nothing to the loss and its gradients, as a training step has them."""
    data = SeriesDataModule(simulated(rows=12))
    deep = tsv.models.DeepStateSpace(2, 2, root=root)
    module = VARModule(2, root=root) if kind == "var" else VariationalModule(deep)
    module.to(device).start_from(data)
    y = data.batch(0)["args"][0].to(device, module._objective.dtype)
    module.initialize({"args": (y,)})

    def step():
        with deferred_checks(), pyro.validation_enabled(False):
            loss = module.elbo.differentiable_loss(module.model, module.guide, y)
        return loss.detach(), *torch.autograd.grad(loss, list(module.parameters()))

    return step


def seeded(step):
    with isolated(1, torch.device("cpu")):
        return step()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["var", "deep"])
@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
def test_a_step_is_one_graph_of_fixed_shapes(kind, root):
    step = loss_and_gradients(kind, root)
    expected = seeded(step)
    graph = seeded(make_fx(step))  # which raises if a value is read
    assert_close(seeded(graph), expected)
    with FakeTensorMode(allow_non_fake_inputs=True):  # and this if a shape depends on one
        graph()
    whole = torch.compile(graph, fullgraph=True, backend="eager")
    assert_close(seeded(whole), expected)


def test_a_device_skips_the_steps_that_the_cpu_skips():
    def model(y):
        pyro.factor("y", -(pyro.param("level", torch.zeros(())) - y).square().sum())

    batches = DataLoader(torch.tensor([1.0, torch.nan, 2.0, torch.inf, 3.0]))
    found = []
    for compiled in (True, False):
        module = VariationalModule(model, lambda y: None)
        with tsv.use_compiled(compiled):
            trainer(max_epochs=1).fit(module, batches)
        found.append((module.skipped, *module.parameters()))
    assert found[0][0] == 2
    assert_close(*found)


def test_a_deferred_check_still_names_bad_data():
    counts = torch.ones(3, 1, 6, 2)
    counts[:, :, ::2], counts[2, 0, 4, 1] = 3, 0.5
    model = tsv.models.DeepStateSpace(2, 1, observations="poisson")
    model.initialize(counts[0])
    with pytest.raises(ValueError, match=r"must hold counts.* is 0\.5"):
        trainer(max_epochs=1).fit(VariationalModule(model), DataLoader(counts[:, 0]))
    assert all(x.isfinite().all() for x in model.parameters())


@pytest.mark.parametrize("ma_lags", [0, 1])
def test_the_cholesky_root_gives_the_posterior_its_a(ma_lags):
    fit = short_fit(root="cholesky", ma_lags=ma_lags, standardize=False)
    a, sigma, phi = (torch.tensor(fit.posterior[x].values) for x in ("a", "sigma", "phi"))
    assert_close(tsv.to_var(a, sigma, root="cholesky").phi, phi)
    assert fit.settings["root"] == "cholesky"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": tsv.priors.Vague()}, "defined by symmetric roots"),
        ({"prior": lambda dim, lags: tsv.priors.Adaptive()(dim, lags)}, "pass root on to to_var"),
        ({"root": "polar"}, "root must be"),
    ],
)
def test_a_root_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        short_fit(**{"root": "cholesky"} | options)


def test_a_deep_model_does_not_load_the_state_of_another_root():
    saved = tsv.models.DeepStateSpace(2, 2, root="cholesky").state_dict()
    with pytest.raises(RuntimeError, match="cholesky_root"):
        tsv.models.DeepStateSpace(2, 2).load_state_dict(saved)
