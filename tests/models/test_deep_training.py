"""Validation, the KL term's warm-up, the warning of collapse, and padding: in fit and a Trainer."""

import copy
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import TraceMeanField_ELBO
from pyro.infer.autoguide import AutoNormal
from torch import nn

import torchstatvar as tsv
from tests.process.dense import assert_close
from tests.svi_cases import quiet, trainer
from torchstatvar.inference import SeriesDataModule, VariationalModule, VARModule
from torchstatvar.models import DeepStateSpace
from torchstatvar.models._running import Batch

Y = torch.randn(2, 15, 3, generator=torch.Generator().manual_seed(0)).cumsum(1)


def own_networks():
    return DeepStateSpace(3, 2, encoder=nn.Linear(6, 4), decoder=nn.Linear(2, 3))


def test_fit_stops_early_and_keeps_the_best_weights():
    model, seen = DeepStateSpace(3, 2), []
    model.encoder.register_forward_hook(
        lambda part, *_: None if part.training else seen.append(copy.deepcopy(model.state_dict()))
    )
    options = {"steps": 200, "validate_every": 2, "patience": 3, "lr": 0.1}
    elbos = model.fit(Y, validation=3 * torch.randn(15, 3), **options)
    found = model.validation_elbo
    assert len(elbos) == found.index[-1] == found.idxmax() + 2 * 3 < 200
    torch.testing.assert_close(model.state_dict(), seen[found.argmax()], rtol=0, atol=0)


def test_validation_changes_no_step_and_sees_the_last():
    plain = DeepStateSpace(3, 2, hidden=()).double()
    watched = copy.deepcopy(plain)
    elbos = watched.fit(Y, validation=Y[0], steps=5, validate_every=2, lr=1e-7)
    assert torch.equal(elbos, plain.fit(Y, steps=5, lr=1e-7)) and plain.validation_elbo is None
    assert list(watched.validation_elbo.index) == [2, 4, 5]
    assert watched.validation_elbo.max() == pytest.approx(watched.elbo(Y[0]), abs=1e-3)


def test_validation_that_is_never_finite_is_warned_of():
    with pytest.warns(tsv.ConvergenceWarning, match="validation ELBO was never finite"):
        DeepStateSpace(3, 2).fit(Y, validation=1e30 * Y, steps=2)


@pytest.mark.parametrize("elbo", [None, TraceMeanField_ELBO()], ids=["pathwise", "mean field"])
def test_the_warmup_weights_the_gradient_of_the_kl_term_and_not_the_loss(elbo):
    def model(y):
        with pyro.plate("sequences", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    def guide(y):
        with pyro.plate("sequences", len(y)):
            pyro.sample("x", dist.Normal(pyro.param("loc", torch.tensor(2.0)), 1e-4))

    module, y = VariationalModule(model, guide, kl_warmup=4, elbo=elbo), torch.tensor([5.0])
    for step, weight in enumerate([0.25, 0.5, 0.75, 1, 1]):
        loss = module.loss(y, step=step)
        assert_close(*torch.autograd.grad(loss, list(module.parameters())), 2 * weight - 3, 1e-2)
        assert loss == VariationalModule(model, guide, elbo=elbo).loss(y, step=step)


def test_a_warmup_that_would_do_nothing_is_refused():
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    with pytest.raises(ValueError, match="kl_warmup weights"):
        VariationalModule(model, AutoNormal(model), kl_warmup=5).loss(torch.zeros(()))


@quiet
def test_only_networks_that_start_at_random_warm_up_and_a_resumed_run_goes_on(tmp_path):
    def run(model, path=None, **limit):
        runner, module = trainer(**limit), VariationalModule(model)
        runner.fit(module, SeriesDataModule(Y, steps_per_epoch=3), ckpt_path=path)
        runner.save_checkpoint(tmp_path / "last.ckpt")
        return module.kl_warmup

    assert run(DeepStateSpace(3, 2), max_steps=6) == 0
    assert run(model := own_networks(), max_epochs=2) == 2
    assert run(own_networks(), tmp_path / "last.ckpt", max_steps=9) == 2
    assert run(model, max_steps=6) == 0


def test_fit_warms_up_too():
    model = own_networks()
    default, chosen, none = (
        copy.deepcopy(model).fit(Y, steps=9, kl_warmup=x) for x in (None, 3, 0)
    )
    assert torch.equal(default, chosen) and default[0] == none[0] and default[-1] != none[-1]


@pytest.mark.filterwarnings("ignore:::lightning", "ignore:.*LeafSpec", "ignore:You defined a")
@pytest.mark.parametrize("by_fit", [True, False])
def test_a_collapsed_path_is_warned_of_and_a_used_one_is_not(by_fit, monkeypatch):
    def train(model):
        if by_fit:
            return model.fit(Y, steps=3)
        return trainer(max_steps=3).fit(VariationalModule(model), SeriesDataModule(Y))

    monkeypatch.setattr("torchstatvar.models._training._COLLAPSED_AFTER", 3)
    deaf = own_networks()
    nn.init.zeros_(deaf.decoder.weight).requires_grad_(False)
    with pytest.warns(tsv.ConvergenceWarning, match="latent path has collapsed"):
        train(deaf)
    with warnings.catch_warnings(action="error", category=tsv.ConvergenceWarning):
        train(DeepStateSpace(3, 2))


@quiet
def test_a_run_is_judged_on_batches_with_keywords(monkeypatch):
    monkeypatch.setattr("torchstatvar.models._training._COLLAPSED_AFTER", 1)
    model, known = DeepStateSpace(3, 2, covariate_dim=1), torch.randn(2, 15, 1)
    model.initialize(Y, known)
    nn.init.zeros_(model.decoder.linear.weight).requires_grad_(False)
    model.levels = None
    batch = {"args": (Y,), "kwargs": {"covariates": known, "scale": 2.0}}
    module = VariationalModule(model, learning_rate=1e-9)
    with pytest.warns(tsv.ConvergenceWarning, match="latent path has collapsed"):
        trainer(max_steps=1).fit(module, torch.utils.data.DataLoader([batch], None))


def test_gradients_are_clipped_and_a_bar_is_shown(capsys):
    clipped = DeepStateSpace(3, 2)
    clipped.initialize(Y)
    free, start = copy.deepcopy(clipped), clipped.latent.a.detach().clone()
    clipped.fit(Y, steps=1, max_gradient_norm=1e-12)  # far below Adam's epsilon
    free.fit(Y, validation=Y, steps=10, max_gradient_norm=None, progress=True)
    assert (clipped.latent.a - start).norm() < 1e-4 < 1e-2 < (free.latent.a - start).norm()
    assert "10/10" in (bar := capsys.readouterr().err) and "validation" in bar


def ragged():
    return [torch.randn(rows, 3, dtype=torch.float64) for rows in (5, 300, 7, 6, 290, 5)]


def test_groups_hold_each_sequence_once_and_whole():
    y = nn.utils.rnn.pad_sequence(ragged(), True, torch.nan)
    groups = Batch(y, y, torch.arange(6)).groups()
    found = {group.y.shape[1]: sorted(group.context.tolist()) for group in groups}
    assert found == {300: [1, 4], 7: [0, 2, 3, 5]}


@quiet
def test_padding_is_not_computed_and_changes_no_loss():
    y, rows = ragged(), []
    model = DeepStateSpace(3, 2, hidden=()).double()
    model.initialize(y)  # at which the guide is exact, so that no draw matters
    exact = sum(model.elbo(x, samples=1) for x in y)
    model.decoder.register_forward_hook(lambda _, x, out: rows.append(out.shape[:2].numel()))
    module, batch = VariationalModule(model), SeriesDataModule(y).batch(0)
    module.initialize(batch)
    for estimate in (
        lambda: -module.loss(batch).item(),
        lambda: model.elbo(y, samples=1),
        lambda: model.log_likelihood(y, samples=1),
    ):
        rows.clear()
        assert estimate() == pytest.approx(exact) and sum(rows) == 2 * 300 + 4 * 7
    assert model.fit(y, steps=1).item() == pytest.approx(exact) and sorted(rows[-2:]) == [28, 600]


def test_groups_count_the_prior_once(monkeypatch):
    y, model = ragged(), DeepStateSpace(3, 2, hidden=(), prior=tsv.priors.Exchangeable()).double()
    model.initialize(y)
    for x in model.latent.log_sds:
        nn.init.constant_(x, -30.0)  # the dynamics are as good as fixed, at a cost of 400 nats
    module, batch = VariationalModule(model), SeriesDataModule(y).batch(0)
    found = [model.elbo(y, samples=1), -module.loss(batch).item()]
    monkeypatch.setattr("torchstatvar.models._running._OVERHEAD", 10**6)
    assert found == pytest.approx([model.elbo(y, samples=1)] * 2, abs=20)


@quiet
def test_a_data_module_carries_context_to_each_window_and_forecast():
    y, context = {"ann": Y[0], "bo": Y[1, :7]}, {"bo": [2.0], "ann": [1.0]}
    options = {"validation": y, "validation_context": context, "window": 10}
    data, model = (
        SeriesDataModule(y, context=context, **options),
        DeepStateSpace(3, 2, context_dim=1),
    )
    _, covariates, features = data.batch(0)["args"]
    assert covariates is None and features.tolist() == [[1.0], [1.0], [2.0]]
    runner, module = trainer(max_steps=2), VariationalModule(model, samples=2)
    runner.fit(module, data)
    assert model.context_units.centre == 1.5 and len(runner.predict(module, data)[0]) == 2
    with pytest.raises(ValueError, match="takes no context"):
        trainer(max_steps=1).fit(VARModule(1), SeriesDataModule(y, context=context))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kl_warmup": 9}, "longer than steps"),
        ({"patience": 0}, "patience"),
        ({"max_gradient_norm": -1}, "max_gradient_norm"),
        ({"validation_covariates": Y}, "Give validation_covariates"),
        ({"validation": Y[..., :2]}, "validation"),
        ({"validation": Y * torch.nan}, "validation has no observed value"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        DeepStateSpace(3, 2).fit(Y, steps=2, **options)
