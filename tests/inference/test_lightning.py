"""The LightningModule and its data: weights, skipped steps, parameters and the schedule."""

import pickle
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroParam

import torchstatvar as tsv
from tests.svi_cases import quiet, simulated, trainer
from torchstatvar.inference import Plateau, SeriesDataModule, VariationalModule, VARModule

pytestmark = quiet
PANEL = torch.arange(24.0).view(6, 4, 1) / 10


def flat_model(y):
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(level, 1.0).expand(y.shape).to_event(), obs=y)


def point_guide(y):
    pyro.sample("level", dist.Delta(pyro.param("my.level", torch.tensor(0.5))))


def plated_model(y):
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    pyro.factor("penalty", -level)
    with pyro.plate("sequences", len(y)):
        own = pyro.sample("own", dist.Normal(level, 1.0))
        pyro.sample("y", dist.Normal(own[:, None, None], 1.0).expand(y.shape).to_event(2), obs=y)


def plated_guide(y):
    point_guide(y)
    with pyro.plate("sequences", len(y)):
        pyro.sample("own", dist.Delta(y.mean((1, 2)), log_density=y[:, 0, 0]))


def normal(x, loc):
    return dist.Normal(loc, 1.0).log_prob(torch.as_tensor(x)).sum()


@pytest.mark.parametrize("world_size", [1, 3])
@pytest.mark.parametrize("plated", [False, True])
def test_minibatches_average_to_the_whole_elbo(plated, world_size):
    own = PANEL.mean((1, 2), keepdim=True)
    elbo = normal(0.5, 0.0) + normal(PANEL, own if plated else 0.5)
    if plated:
        elbo += normal(own, 0.5) - 0.5 - PANEL[:, 0].sum()
    programs = (plated_model, plated_guide) if plated else (flat_model, point_guide)
    module, data = VariationalModule(*programs), SeriesDataModule(PANEL, batch_size=4)
    losses = [
        module.loss(data.batch(step, rank=rank, world_size=world_size))
        for step in range(3 // world_size)
        for rank in range(world_size)
    ]
    assert len(set(map(float, losses))) > 1
    torch.testing.assert_close(torch.stack(losses).mean(), -elbo)


def test_windows_with_an_overlap_give_the_exact_likelihood():
    table, losses = simulated(23), []
    table.iloc[[1, 11], 0] = np.nan
    for cut in ({}, {"window": 5, "overlap": 2}):
        module, data = VARModule(2, prior=tsv.priors.Vague()), SeriesDataModule(table, **cut)
        module.start_from(data)
        losses.append(module.loss(data.batch(0)))
    torch.testing.assert_close(*losses, rtol=1e-10, atol=0)
    with pytest.raises(ValueError, match="overlap >= lags"):
        VARModule(2).start_from(SeriesDataModule(table, window=5, overlap=1))


def test_a_ragged_panel_is_cut_so_that_every_row_counts_once():
    tables = [simulated(7), simulated(3, seed=1)]
    y, known = SeriesDataModule(tables, [-x for x in tables], window=3).batch(0)["args"]
    assert y.shape == (4, 3, 2)
    np.testing.assert_array_equal(y[~y.isnan().all(-1)], np.concatenate(tables))
    np.testing.assert_array_equal(known, -y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": []}, "is empty"),
        ({"series": [simulated(5, 2), simulated(5, 3)]}, "same columns"),
        ({"covariates": simulated(9)}, "covariates has no value of 's0' for 2002Q2"),
        ({"overlap": 2}, "give a window"),
        ({"batch_size": 0}, "batch_size"),
        ({"validation": simulated(5, 3)}, "same columns"),
    ],
)
def test_bad_data_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SeriesDataModule(**{"series": simulated()} | options)


@pytest.mark.parametrize("fault", ["loss", "gradient", "error"])
def test_a_step_that_is_not_finite_never_reaches_the_parameters(fault):
    def model(y):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        if not y.any():
            if fault == "error":
                raise tsv.DomainError("out of range")
            pyro.factor("bad", (level * 0).sqrt() if fault == "gradient" else y.log().sum())

    def run(*ys):
        module = VariationalModule(model, point_guide, learning_rate=0.1)
        trainer(max_epochs=1).fit(module, torch.utils.data.DataLoader(torch.tensor(ys)))
        return module

    faulty, clean = run(1.0, 0.0, 0.0, 1.0), run(1.0, 1.0)
    assert (faulty.skipped, clean.skipped) == (2, 0)
    assert list(faulty.parameters()) == list(clean.parameters())
    with clean.param_store():
        assert pyro.param("my.level").item() == pytest.approx(0.3, abs=0.01)
    assert "my.level" not in pyro.get_param_store()


class Level(PyroModule):
    """A model or a guide; either way, with the same name for its parameter."""

    def __init__(self, value, *, observes):
        super().__init__()
        self.scale, self.observes = (
            PyroParam(torch.tensor(value), dist.constraints.positive),
            observes,
        )

    def forward(self, y):
        level = pyro.sample("level", dist.Normal(0.0, self.scale))
        if self.observes:
            pyro.sample("y", dist.Normal(level, 1.0).expand(y.shape).to_event(), obs=y)


def test_pyro_modules_do_not_share_parameters_by_name():
    module = VariationalModule(Level(3.0, observes=True), Level(0.5, observes=False))
    trainer(max_steps=2).fit(module, SeriesDataModule(PANEL))
    for program, start in ((module.model, 3.0), (module.guide, 0.5)):
        assert 0 < abs(program.scale.item() / start - 1) < 0.03


@pytest.mark.parametrize("guide", [lambda: AutoNormal(flat_model), lambda: point_guide])
def test_parameters_made_by_the_first_call_are_trained_and_load_strictly(guide, tmp_path):
    module, runner = (
        VariationalModule(flat_model, guide(), learning_rate=0.1),
        trainer(max_steps=60),
    )
    data = SeriesDataModule(PANEL)
    runner.fit(module, data)
    runner.save_checkpoint(tmp_path / "a.ckpt")
    loaded = VariationalModule.load_from_checkpoint(
        tmp_path / "a.ckpt", model=flat_model, guide=guide(), strict=True, weights_only=True
    )
    assert loaded.loss(data.batch(0)) == module.loss(data.batch(0))
    level = pyro.poutine.trace(loaded.guide)
    with loaded.param_store():
        levels = [level.get_trace(PANEL).nodes["level"]["value"].item() for _ in range(30)]
    assert np.mean(levels) == pytest.approx(PANEL.sum() / 25, abs=0.25)


def test_a_module_that_has_run_can_be_sent_to_a_spawned_process():
    module, batch = VariationalModule(flat_model, point_guide), (PANEL,)
    expected = module.loss(batch)
    assert pickle.loads(pickle.dumps(module)).loss(batch) == expected


def test_the_deep_model_trains_with_lightnings_logger_and_early_stopping(tmp_path):
    table = simulated(80, 3)
    model = tsv.models.DeepStateSpace(3, 1, hidden=(4,))
    data = SeriesDataModule(table[:60], window=20, steps_per_epoch=5, validation=table[60:])
    stop = EarlyStopping("val_loss", min_delta=1e6, patience=2)
    runner = trainer(
        max_epochs=9, callbacks=[stop], logger=CSVLogger(tmp_path), log_every_n_steps=1
    )
    module = VariationalModule(model)
    runner.fit(module, data)
    assert (module.steps, module.skipped) == (15, 0)
    log = np.genfromtxt(f"{runner.log_dir}/metrics.csv", delimiter=",", names=True)
    first, *_, last = log["val_loss"][~np.isnan(log["val_loss"])]
    assert last < first
    assert abs(model.forecast(table, 20).mean.iloc[-1] - 5).max() < 3  # it has the data's units


def test_the_rate_is_cut_only_once_the_loss_is_level():
    optimizer = SimpleNamespace(param_groups=[{"lr": 1.0}])
    strategy = SimpleNamespace(reduce=lambda x: x)
    runner = SimpleNamespace(optimizers=[optimizer], strategy=strategy, should_stop=False)
    plateau, rates = Plateau(window=10, factor=0.5, cuts=2), []
    while not runner.should_stop:
        loss = max(50.0 - len(rates), 0) + (1e9 if len(rates) % 10 == 3 else 0)
        plateau.on_train_batch_end(runner, None, {"loss": torch.tensor(loss)}, None, 0)
        rates.append(optimizer.param_groups[0]["lr"])
    assert plateau.converged
    assert rates[9::10] == [1, 1, 1, 1, 1, 1, 0.5, 0.25, 0.25]
