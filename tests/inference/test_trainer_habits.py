"""Ordinary uses of a ``Trainer``: held-out rows, plain loaders, averaging and low precision."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.plugins import MixedPrecision
from pyro.infer.autoguide import AutoNormal
from torch.optim.swa_utils import get_ema_avg_fn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torchstatvar as tsv
from tests.svi_cases import quiet, simulated, trainer
from torchstatvar.inference import SeriesDataModule, VariationalModule, VARModule
from torchstatvar.models import DeepStateSpace

pytestmark = [quiet, pytest.mark.usefixtures("hasty")]
VAGUE = tsv.priors.Vague()


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def level_model(y):
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(level, 1.0).expand(y.shape).to_event(), obs=y)


def level_guide(y):
    pyro.sample("level", dist.Delta(pyro.param("at", torch.tensor(2.0))))


def val_loss(module, data):
    return trainer().validate(module, data, verbose=False)[0]["val_loss"]


@pytest.fixture(scope="module")
def var():
    module = VARModule(1, prior=VAGUE, horizon=3, samples=20)
    trainer(max_steps=5).fit(module, SeriesDataModule(simulated()))
    return module


def test_the_validation_loss_of_a_var_is_that_of_its_rows_however_they_are_cut(var):
    held = simulated(seed=1)  # as long as the training rows
    cuts = [{}, {"window": 7, "overlap": 1}, {"window": 7, "overlap": 1, "batch_size": 4}]
    losses = [val_loss(var, SeriesDataModule(simulated(), validation=held, **x)) for x in cuts]
    losses.append(val_loss(var, DataLoader(torch.tensor(held.to_numpy())[None])))
    losses.append(val_loss(var, SeriesDataModule(held[["s1", "s0"]], validation=held)))
    assert losses == pytest.approx([losses[0]] * 5, rel=1e-6)
    assert val_loss(var, SeriesDataModule(simulated(), validation=50 * held)) > 100 * losses[0]


def test_the_validation_loss_of_a_panel_counts_each_member_and_the_prior_once(var):
    def loss(*seeds, **options):
        held = [simulated(10 + seed, seed=seed) for seed in seeds]
        return val_loss(var, SeriesDataModule([simulated()] * 3, validation=held, **options))

    assert loss(1, 2, 3, batch_size=2) == pytest.approx(loss(1, 2, 3), rel=1e-6)
    assert loss(1, 2, 3) - loss(1, 2) == pytest.approx(loss(1, 3) - loss(1), rel=1e-5)


@pytest.mark.parametrize("size", [1, 4, 5])
def test_held_out_losses_are_the_elbo_at_any_batch_size(size):
    y = noise(5, 6, 1) * torch.arange(5.0)[:, None, None]
    exact = -dist.Normal(2.0, 1.0).log_prob(y).sum() - dist.Normal(0.0, 1.0).log_prob(
        torch.tensor(2.0)
    )
    for data in (DataLoader(y, size), SeriesDataModule(y, validation=y, batch_size=size)):
        module = VariationalModule(level_model, level_guide)
        assert val_loss(module, data) == pytest.approx(exact.item(), rel=1e-5)
        (tested,) = trainer().test(module, data, verbose=False)
        assert tested["test_loss"] == pytest.approx(exact.item(), rel=1e-5)


def test_a_plain_batch_of_a_plated_model_is_weighted_and_keeps_its_precision():
    def model(y):
        assert y.dtype == torch.float64
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        with pyro.plate("sequences", len(y)):
            pyro.sample("y", dist.Normal(level, 1.0), obs=y)

    loader = DataLoader(torch.full((8,), 5.0, dtype=torch.float64), 2)
    (runner := trainer(max_steps=1)).fit(VariationalModule(model, level_guide), loader)
    whole = (8 * 3**2 + 2**2 + 9 * np.log(2 * np.pi)) / 2
    assert runner.callback_metrics["loss"].item() == pytest.approx(whole)


def test_the_deep_models_test_loss_is_minus_its_elbo():
    y, model = noise(5, 20, 2), DeepStateSpace(2, 1)
    model.initialize(y)
    y[-1] *= 6  # the odd one out is alone in the last batch
    module = VariationalModule(model, particles=10)
    (tested,) = trainer().test(module, DataLoader(y, 4), verbose=False)
    assert tested["test_loss"] == pytest.approx(-model.elbo(y), rel=0.05)


def test_predict_forecasts_each_member_from_its_own_end(var):
    tables = [simulated(23), simulated(9, seed=1)[["s1", "s0"]]]
    deep = DeepStateSpace(2, 1)
    deep.initialize(simulated())
    for module in (var, VariationalModule(deep, horizon=3, samples=20)):
        data = SeriesDataModule(tables, window=10, overlap=int(module is var), batch_size=2)
        made = [x for batch in trainer().predict(module, data) for x in batch]
        assert [x.mean.index[0] for x in made] == [table.index[-1] + 1 for table in tables]
        assert [x.samples.shape for x in made] == [(20, 3, 2)] * 2
        (batch,) = trainer().predict(module, DataLoader(5 + noise(2, 9, 2), 2))
        assert [list(x.mean) for x in batch] == [["s0", "s1"]] * 2
    ((made,),) = trainer().predict(var, SeriesDataModule(simulated()))
    assert made.samples.equals(var.to_fit(draws=20).forecast(3).samples)


def test_predict_draws_the_sites_of_a_model_that_cannot_forecast():
    module = VariationalModule(level_model, level_guide, samples=50)
    (draws,) = trainer().predict(module, DataLoader(torch.zeros(8), 8))
    assert draws["level"].tolist() == [2] * 50
    assert draws["y"].shape == (50, 8)
    assert draws["y"].mean() == pytest.approx(2, abs=4 / 20)


@pytest.mark.parametrize("rank", [None, 0, 1])
def test_a_plain_loader_gives_the_deep_model_the_units_of_all_its_data(rank):
    y = 500 + noise(7, 12, 2) + 10 * torch.arange(7.0)[:, None, None]
    rows = TensorDataset(y, known := 30 + noise(7, 12, 1, seed=1), context := noise(7, 2))
    sampler = None if rank is None else DistributedSampler(rows, 2, rank)
    loader = DataLoader(rows, 2, shuffle=rank is None, sampler=sampler, drop_last=True)
    model = DeepStateSpace(2, 1, covariate_dim=1, context_dim=2)
    trainer(max_steps=1).fit(VariationalModule(model.model, model.guide), loader)
    torch.testing.assert_close(model.observations.units.centre, y.mean((0, 1)))
    torch.testing.assert_close(model.covariate_units.centre, known.mean((0, 1)))
    torch.testing.assert_close(model.context_units.centre, context.mean(0))


def test_a_loader_that_can_be_read_only_once_is_not_used_up():
    with pytest.raises(ValueError, match="initialize"):
        trainer(max_steps=1).fit(VariationalModule(DeepStateSpace(2, 1)), iter(noise(3, 2, 9, 2)))


@pytest.mark.parametrize(
    "average",
    [pytest.param(None, marks=pytest.mark.slow), get_ema_avg_fn(0.7)],
    ids=["equal", "exponential"],
)
@pytest.mark.parametrize("kind", ["var", "deep"])
def test_weight_averaging_changes_the_result_and_keeps_it_sound(kind, average, tmp_path):
    table = simulated(80, 3)

    def run(*callbacks):
        torch.manual_seed(0)
        deep = DeepStateSpace(3, 1)
        module = VARModule(2, prior=VAGUE) if kind == "var" else VariationalModule(deep)
        runner = trainer(max_steps=22, callbacks=list(callbacks))
        runner.fit(module, SeriesDataModule(table))
        runner.save_checkpoint(tmp_path / "a.ckpt")
        made = module.to_fit(draws=50).forecast(1) if kind == "var" else deep.forecast(table, 1)
        return module, made.mean.values

    (first, plain), (module, averaged) = run(), run(WeightAveraging(avg_fn=average))
    assert not np.array_equal(plain, averaged)
    assert averaged == pytest.approx(plain, abs=1.0)  # a third of the noise's sd
    if kind == "var":
        bartlett, kronecker = module.guide.factors[:2]
        assert torch.equal(kronecker.order, first.guide.factors[1].order)
        torch.testing.assert_close(bartlett.axes[0] @ bartlett.axes[0].T, torch.eye(3).double())
        loaded = VARModule.load_from_checkpoint(tmp_path / "a.ckpt", prior=VAGUE)
        assert loaded.steps == 22
        np.testing.assert_allclose(loaded.to_fit(draws=50).forecast(1).mean.values, averaged)


def test_an_autoguide_is_averaged():
    def median(*callbacks):
        module = VariationalModule(level_model, AutoNormal(level_model), learning_rate=0.1)
        runner = trainer(max_steps=10, callbacks=list(callbacks))
        runner.fit(module, DataLoader(torch.full((20,), 30.0), 20))
        return module.guide.median()["level"].item()

    # It climbs by 0.1 a step, so the mean of ten steps is 4.5 steps behind the last.
    assert median() - median(WeightAveraging()) == pytest.approx(0.45, abs=0.03)


@pytest.mark.parametrize(
    "callback",
    [WeightAveraging(use_buffers=False), StochasticWeightAveraging(0.1)],
    ids=["ema", "swa"],
)
def test_offsets_are_not_averaged_without_their_frame(callback):
    with pytest.raises(ValueError, match="use_buffers=True"):
        runner = trainer(max_epochs=1, callbacks=[callback])
        runner.fit(VARModule(1, prior=VAGUE), SeriesDataModule(simulated()))


@pytest.mark.filterwarnings("ignore:precision=")
@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "16-true"])
def test_low_precision_with_clipping_keeps_the_datas_digits(precision):
    y, options = 500 + noise(4, 20, 2), {"max_steps": 5, "gradient_clip_val": 1.0}
    model, dtypes = DeepStateSpace(2, 2, 2, embedding_dim=1), set()
    model.decoder.register_forward_hook(lambda _, x, out: dtypes.add(out.dtype))
    trainer(precision=precision, **options).fit(
        module := VariationalModule(model), DataLoader(y, 4)
    )
    assert (module.steps, module.skipped) == (5, 0)
    assert torch.bfloat16 in dtypes
    torch.testing.assert_close(model.observations.units.centre, y.mean((0, 1)))
    low, full = VARModule(1, prior=VAGUE), VARModule(1, prior=VAGUE)
    trainer(precision=precision, **options).fit(low, SeriesDataModule(y))
    trainer(**options).fit(full, SeriesDataModule(y))
    torch.testing.assert_close(low.guide.state_dict(), full.guide.state_dict())


def test_true_half_precision_says_that_it_is_replaced():
    with pytest.warns(UserWarning, match="'bf16-mixed' is used instead"):
        runner = trainer(precision="bf16-true", max_steps=1)
        runner.fit(VariationalModule(DeepStateSpace(2, 1)), DataLoader(noise(2, 9, 2)))


@pytest.mark.parametrize("clip", [None, 1.0])
def test_an_overflow_of_float16_lowers_the_scale_and_training_goes_on(clip):
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**18)
    runner = trainer(
        max_steps=16, plugins=[MixedPrecision("16-mixed", "cpu", scaler)], gradient_clip_val=clip
    )
    runner.fit(module := VariationalModule(DeepStateSpace(2, 1)), SeriesDataModule(noise(4, 20, 2)))
    assert 0 < module.skipped < 16
    assert scaler.get_scale() == 2.0 ** (18 - module.skipped)
    assert all(x.isfinite().all() for x in module.parameters())
    assert module.model.decoder.bend[-1].weight.any()
