"""``DeepStateSpace.save`` and ``tsv.load``."""

import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torchstatvar as tsv
from tests.svi_cases import simulated
from torchstatvar import priors
from torchstatvar.cli import main
from torchstatvar.models import DeepStateSpace

TABLE = simulated(20)
PRIOR = priors.Diagonal(f2=np.array([0.5, 0.2]), sigma=priors.LKJSigma())
KINDS = {
    "plain": {},
    "linear": {"hidden": (), "root": "cholesky", "observations": "student_t"},
    "seasonal": {"periods": (4, 7.5), "hidden": (3, 4), "embedding_dim": 1},
    "prior": {"prior": PRIOR, "unit_variance": False},
    "categorical": {"observations": "categorical", "categories": 3},
}


def shaken(model, *data):
    model.initialize(*data)
    for x in model.parameters():
        x.data += 0.1 * torch.randn_like(x)
    return model


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_model_gives_the_same_answers_by_name(kind, tmp_path, monkeypatch):
    table, known = TABLE.round() % 3, simulated(22, seed=1).add_prefix("known ")
    model = DeepStateSpace(2, 2, 2, covariate_dim=2, drive=True, **KINDS[kind])
    shaken(model.double() if kind == "linear" else model, table, known).save(tmp_path / "deep.nc")
    with monkeypatch.context() as patch:  # not for longer, since cached kernels are pickles
        for name in ("load", "loads", "Unpickler"):
            patch.setattr(pickle, name, None)
        state, again = torch.get_rng_state(), tsv.load(tmp_path / "deep.nc")
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(again.state_dict(), model.state_dict(), rtol=0, atol=0)
    turned = table.iloc[:, ::-1], known.iloc[:, ::-1]
    assert again.elbo(*turned, samples=2) == model.elbo(table, known, samples=2)


def own_parts(activation=nn.Tanh):
    return {
        "decoder": nn.Sequential(nn.Linear(1, 3), activation(), nn.Linear(3, 2)),
        "observations": lambda output: torch.distributions.Laplace(output, 1.0),
        "prior": type("Own", (priors.Exchangeable,), {})(),
    }


def test_a_model_with_your_own_parts_is_loaded_around_them(tmp_path):
    (model := shaken(DeepStateSpace(2, 1, **own_parts()), TABLE)).save(path := tmp_path / "own.nc")
    assert tsv.load(path, **own_parts()).elbo(TABLE, samples=2) == model.elbo(TABLE, samples=2)
    with pytest.raises(ValueError, match=r"load\(path, decoder=..., observations=..., prior=...\)"):
        tsv.load(path)
    with pytest.raises(ValueError, match="this decoder gives other results"):
        tsv.load(path, **own_parts(nn.ReLU))
    with pytest.raises(ValueError, match="do not fit the parts"):
        tsv.load(path, **own_parts() | {"decoder": nn.Linear(1, 2)})
    with pytest.raises(TypeError, match="no encoder of your own"):
        tsv.load(path, **own_parts(), encoder=nn.Identity())


def test_faults_lose_nothing_and_are_named(tmp_path, capsys):
    (model := shaken(DeepStateSpace(2, 1), TABLE)).save(path := tmp_path / "deep.nc")
    with pytest.raises(FileExistsError):
        model.save(path)
    with pytest.raises(TypeError, match="could not rebuild a Own"):
        type("Own", (DeepStateSpace,), {})(2, 1).save(path, overwrite=True)
    assert main(["summary", str(path)]) == 1 and "is a deep model" in capsys.readouterr().err
    weight = model.decoder.bend[0].weight.detach().numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weight, weight[::-1]))
    with pytest.raises(ValueError, match="damaged"):
        tsv.load(path)
