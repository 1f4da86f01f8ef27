"""``fit`` and the Lightning modules take static steps, and nothing but their speed shows it."""

import contextlib
import functools
import math
from contextlib import nullcontext
from unittest import mock

import lightning
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from lightning.pytorch.loggers import CSVLogger
from pyro.infer.autoguide import AutoNormal
from torch.testing import assert_close

import torchstatvar as tsv
from tests.svi_cases import AtStep, quiet, short_fit, simulated, trainer
from torchstatvar.inference import SeriesDataModule, VariationalModule, VARModule
from torchstatvar.inference.static import StaticStep
from torchstatvar.inference.svi import _static

pytestmark = [*np.atleast_1d(quiet), pytest.mark.filterwarnings("error:The step is not compiled")]
FIRST, SLOW = 5, pytest.mark.slow
GAPPY = simulated().mask(np.random.default_rng(0).random((60, 2)) < 0.15)


@pytest.fixture
def replays(monkeypatch, hasty):
    """Static steps begin early. Calling it counts the replays since the last call."""
    made = []

    def make(*args, **kwargs):
        made.append(StaticStep(*args, **kwargs))
        return made[-1]

    monkeypatch.setattr(_static, "FIRST_STATIC", FIRST)
    monkeypatch.setattr(_static, "StaticStep", make)
    return lambda: sum(made.pop().replays for _ in range(len(made)))


class Losses(lightning.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, module, outputs, *_):
        self.seen.append((trainer.global_step, outputs["loss"].item()))


class Gradients(Losses):
    """Looks within a step, which must then leave the update to Lightning."""

    def on_after_backward(self, trainer, module):
        assert any(x.grad is not None for x in module.parameters())


@contextlib.contextmanager
def eagerly():
    with mock.patch.object(_static, "FIRST_STATIC", math.inf):
        yield


KINDS = {
    "low_rank": {"guide": "low_rank", "rank": 2},
    "particles": {"guide": "mean_field", "particles": 2},
    "default prior": {"data": simulated(dim=8), "lags": 2, "prior": tsv.priors.Adaptive()},
    "horseshoe": {"prior": tsv.priors.Horseshoe()},
    "gaps": {"data": GAPPY},
    "varma": {"ma_lags": 1},
    "factors": {"data": simulated(dim=6), "factors": 2},
    "panel": {"data": [simulated(seed=i) for i in range(3)], "prior": None},
    "student_t": {"noise": "student_t"},
    "volatility": {"noise": "stochastic_volatility"},
    "periods": {"periods": 6},
}


@pytest.mark.parametrize(
    "options", [{}, *(pytest.param(x, id=k, marks=pytest.mark.slow) for k, x in KINDS.items())]
)
def test_static_steps_are_the_steps_of_lightning(options, replays):
    with eagerly():
        expected = short_fit(max_steps=25, callbacks=[plain := Losses()], **options)
    assert replays() == 0
    for static in (Losses(), Gradients()):
        found = short_fit(max_steps=25, callbacks=[static], **options)
        assert replays() == 25 - FIRST
        np.testing.assert_allclose(static.seen, plain.seen, rtol=1e-8)
        xr.testing.assert_allclose(found.posterior, expected.posterior, rtol=1e-6, atol=1e-8)


def test_a_run_ends_the_same_however_it_is_watched_or_broken(replays, tmp_path):
    logger, options = CSVLogger(tmp_path), {"checkpoint": tmp_path / "svi.ckpt"}
    watched = short_fit(max_steps=330, logger=logger)
    assert replays() == 330 - FIRST
    assert (tmp_path / "lightning_logs/version_0/metrics.csv").read_text().count("\n") > 6
    for steps in (37, 200, 330):  # within an epoch, and at the end of one
        resumed = short_fit(max_steps=steps, **options)
        saved = torch.load(options["checkpoint"], weights_only=True)
        assert resumed.settings["info"]["steps"] == saved["global_step"] == steps
    assert replays() == 330 - FIRST
    xr.testing.assert_identical(resumed.posterior, watched.posterior)
    assert resumed.settings["info"]["elbo"] == watched.settings["info"]["elbo"]


@SLOW
def test_running_ahead_of_lightning_leaves_the_same_checkpoints(replays, tmp_path, monkeypatch):
    saved, entered, step = [], [], VariationalModule.on_train_batch_start
    monkeypatch.setattr(
        "torchstatvar.inference.svi._checkpoints.AtomicCheckpoints.save_checkpoint",
        lambda _, x, *args, **kwargs: saved.append((x["global_step"], x["epoch"], x["loops"])),
    )
    monkeypatch.setattr(
        VariationalModule, "on_train_batch_start", lambda *args: entered.append(step(*args))
    )
    short_fit(max_steps=130, checkpoint=tmp_path / "ahead")
    assert len(entered) == FIRST + 2  # the first static step, and that of the second epoch
    short_fit(max_steps=130, checkpoint=tmp_path / "watched", callbacks=[Losses()])
    assert len(saved) == 4
    assert saved[:2] == saved[2:]


def test_a_short_fit_traces_nothing(hasty, monkeypatch):
    monkeypatch.setattr(StaticStep, "__call__", lambda _: pytest.fail("a static step"))
    short_fit(max_steps=30)


def test_a_step_that_is_not_finite_is_skipped_as_ever(replays):
    def model(y):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        with pyro.plate("sequences", len(y)):
            pyro.sample("y", dist.Normal(level, 1.0), obs=y)

    y = torch.randn(12, dtype=torch.float64).index_fill(0, torch.tensor(3), math.inf)
    found = []
    for watcher, context in (
        (Losses(), eagerly),
        (Losses(), nullcontext),
        (Gradients(), nullcontext),
    ):
        module = VariationalModule(model, AutoNormal(model), learning_rate=0.1)
        slower = AtStep(14, lambda x: x.trainer.optimizers[0].param_groups[0].update(lr=0.01))
        batches = torch.utils.data.DataLoader(y, 5)  # the last is shorter
        with context():
            trainer(max_steps=24, callbacks=[watcher, slower]).fit(module, batches)
        assert (module.steps, module.skipped) == (24, 8)
        found.append((watcher.seen, list(module.parameters())))
    assert replays() == 2 * (24 - FIRST - 6)
    assert_close(found[1:], found[:1] * 2, rtol=1e-4, atol=1e-5, equal_nan=True)


def trained(make, data, **options):
    """The losses and the parameters of a short run."""
    torch.manual_seed(0)
    trainer(max_steps=16, callbacks=[losses := Losses()], **options).fit(module := make(), data)
    return losses.seen, list(module.parameters())


@pytest.mark.parametrize(
    ("options", "windows"),
    [
        ({"gradient_clip_val": 1.0, "accumulate_grad_batches": 2}, {}),
        pytest.param({}, {}, marks=SLOW),
        pytest.param({}, {"window": 20, "overlap": 1, "batch_size": 1}, marks=SLOW),
    ],
)
def test_a_var_module_takes_them(options, windows, replays):
    def run():
        make = functools.partial(VARModule, 1, prior=tsv.priors.Exchangeable())
        return trained(make, SeriesDataModule(simulated(), **windows), **options)

    with eagerly():
        expected = run()
    assert_close(run(), expected)
    assert replays() >= 6  # the first window has a gap before it, and so is left to torch


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"window": 20, "batch_size": 2, "kl_warmup": 10}, marks=SLOW),
        pytest.param({"data": [GAPPY, GAPPY[:20]]}, marks=SLOW),
    ],
)
def test_the_deep_model_takes_them(options, replays):
    def run():
        torch.manual_seed(0)
        model = tsv.models.DeepStateSpace(2, 5).double()
        return model.fit(**{"data": simulated()} | options, steps=16), list(model.parameters())

    with eagerly():
        expected = run()
    assert_close(run(), expected)
    assert replays() == 16 - FIRST


def test_a_parameter_with_no_gradient_gets_none(replays):
    def model(y):
        pyro.param("idle", torch.ones(2))
        pyro.factor("y", -(pyro.param("level", torch.ones(())) - y).square().sum())

    def make():
        module = VariationalModule(model, lambda y: None)
        module.configure_optimizers = lambda: torch.optim.AdamW(module.parameters(), 0.1)
        return module

    _, parameters = trained(make, torch.utils.data.DataLoader(torch.zeros(8), 4))
    assert replays() == 16 - FIRST
    assert [x.eq(1).all() for x in parameters] == [True, False]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("watcher", [Losses, Gradients])
def test_on_a_gpu_they_are_graphs(watcher, replays):
    options = {"max_steps": 25, "device": "cuda", **KINDS["default prior"]}
    with eagerly():
        short_fit(callbacks=[plain := Losses()], **options)
    short_fit(callbacks=[static := watcher()], **options)
    assert replays() == 25 - FIRST
    np.testing.assert_allclose(static.seen, plain.seen, rtol=1e-5)
