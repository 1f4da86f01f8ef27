"""Ordinary torch and Pyro habits with the deep model."""

import copy
import gc
import io
import signal

import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO

import torchstatvar as tsv
from torchstatvar.models import DeepStateSpace

Y = torch.randn(2, 20, 2, generator=torch.Generator().manual_seed(0))
KINDS = [{}, {"prior": tsv.priors.Exchangeable(), "unit_variance": False, "embedding_dim": 1}]


def stepped(optimiser, model=None):
    if model is None:
        (model := DeepStateSpace(2, 1)).initialize(Y)
    SVI(model.model, model.guide, optimiser, Trace_ELBO()).step(Y)
    return model


def test_pyros_optimiser_knows_the_parameters_by_name():
    names, store = set(), pyro.get_param_store()
    model = stepped(optimiser := pyro.optim.Adam(lambda name: names.add(name) or {"lr": 0.01}))
    assert names == set(optimiser.get_state()) == set(dict(model.named_parameters()))
    (resumed := pyro.optim.Adam({"lr": 0.01})).set_state(copy.deepcopy(optimiser.get_state()))
    twin = copy.deepcopy(model)
    for pair in ((optimiser, model), (resumed, twin)):
        torch.manual_seed(0)
        stepped(*pair)
    torch.testing.assert_close(twin.state_dict(), model.state_dict())
    assert not names & set(store)
    a = model.latent.a
    del model, pair
    gc.collect()
    assert store.param_name(a) is None


def test_a_model_that_has_taken_a_pyro_step_can_be_saved_in_parts_and_copied():
    model = stepped(pyro.optim.Adam({}))
    torch.save([model.decoder, list(model.parameters())], io.BytesIO())
    assert copy.deepcopy(model).elbo(Y) == model.elbo(Y)


@pytest.mark.parametrize("options", KINDS)
def test_a_model_built_on_the_meta_device_loads_whole_or_starts_afresh(options):
    (model := DeepStateSpace(2, 2, **options)).fit(Y, steps=2)
    with torch.device("meta"):
        assigned, filled, fresh = (DeepStateSpace(2, 2, **options) for _ in range(3))
    assigned.load_state_dict(model.state_dict(), assign=True)
    filled.to_empty(device="cpu").load_state_dict(model.state_dict())
    assert assigned.elbo(Y) == filled.elbo(Y) == model.elbo(Y)
    for x in (*fresh.to_empty(device="cpu").parameters(), *fresh.buffers()):
        x.data.fill_(torch.nan)
    fresh.reset_parameters()
    assert not fresh.initialized and not fresh.decoder.bend[-1].weight.any()
    assert fresh.fit(Y, steps=2).isfinite().all()


def test_fit_is_silent_writes_nothing_and_can_be_interrupted(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (model := DeepStateSpace(2, 1)).fit(Y, steps=2)
    model.decoder.register_forward_hook(lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        model.fit(Y, steps=50)
    assert all(x.grad is None for x in model.parameters())
    assert (list(tmp_path.iterdir()), capfd.readouterr()) == ([], ("", ""))
