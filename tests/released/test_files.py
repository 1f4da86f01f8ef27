"""Every kind of file that the first release wrote opens whole, and gives what it gave then."""

import io
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchstatvar as tsv
from tests.released import cases
from tests.released.cases import FOLDER
from tests.svi_cases import quiet

pytestmark = quiet
DOUBLE, SINGLE = 1e-7, 1e-3  # room for another processor's rounding, in float64 and in float32


def recorded(file):
    return json.loads(Path(f"{file}.json").read_text())


def assert_agrees(found, expected, tolerance, where="answers"):
    """All that was recorded is found again. Keys may have been added since."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where} has lost {key!r}"
            assert_agrees(found[key], value, tolerance, f"{where}[{key!r}]")
    elif isinstance(expected, list) and not is_numeric(expected):
        assert len(found) == len(expected), where
        for at, pair in enumerate(zip(found, expected, strict=True)):
            assert_agrees(*pair, tolerance, f"{where}[{at}]")
    elif is_numeric(expected):
        assert np.shape(found) == np.shape(expected), where
        np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=where)
    else:
        assert found == expected, where


def is_numeric(x):
    return all(map(is_numeric, x)) and not is_ragged(x) if isinstance(x, list) else type(x) is float


def is_ragged(rows):
    return len({np.shape(row) for row in rows}) > 1


def check(answers, expected, tolerance=DOUBLE):
    assert_agrees(cases.plain(answers), expected, tolerance)


def saved_and_loaded(x, **options):
    torch.save(x, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize("name", [*cases.FITS, "incomplete"])
def test_a_saved_fit(name):
    file = FOLDER / "fits" / f"{name}.nc"
    check(cases.fit_answers(tsv.load(file)), recorded(file))


@pytest.mark.parametrize("name", ["incomplete", "svi_varma", "closed_form", "growth_rates"])
def test_a_saved_fit_can_be_saved_again(name, tmp_path):
    tsv.load(file := FOLDER / "fits" / f"{name}.nc").save(tmp_path / "again.nc")
    check(cases.fit_answers(tsv.load(tmp_path / "again.nc")), recorded(file))


@pytest.mark.parametrize("name", cases.RESUMABLE)
def test_the_checkpoint_of_a_fit_resumes_by_the_same_call(name, tmp_path):
    file = FOLDER / "checkpoints" / f"{name}.ckpt"
    copy, expected = shutil.copy(file, tmp_path), recorded(file)
    check(cases.fit(name, checkpoint=copy).posterior["phi"], expected["saved"])
    for _ in ("from the released file", "from the one that replaced it"):
        resumed = cases.fit(name, checkpoint=copy, max_steps=cases.RESUMED_TO)
        assert resumed.settings["info"]["steps"] == cases.RESUMED_TO
        check(resumed.posterior["phi"], expected["resumed"], 1e-5)
    with pytest.raises(ValueError, match="other data or settings"):
        cases.fit(name, checkpoint=shutil.copy(file, tmp_path), seed=1)


@pytest.mark.parametrize("name", cases.MODULES)
def test_the_checkpoint_of_a_module_loads_and_resumes(name, tmp_path):
    def answers_of(path):
        kind, given, _, data = cases.MODULES[name]()
        module = kind.load_from_checkpoint(path, strict=True, weights_only=True, **given)
        return cases.module_answers(module, data)

    file = FOLDER / "checkpoints" / f"{name}.ckpt"
    check(answers_of(file), recorded(file)["saved"], SINGLE)
    trainer, *trained = cases.train(name, cases.RESUMED_TO, resume=file)
    check(cases.module_answers(*trained), recorded(file)["resumed"], SINGLE)
    trainer.save_checkpoint(tmp_path / "again.ckpt", weights_only=False)
    check(answers_of(tmp_path / "again.ckpt"), recorded(file)["resumed"], SINGLE)


def check_state_dict(file, build, answers, tolerance):
    state = torch.load(file, weights_only=True)
    for _ in ("as released", "as saved again"):
        (module := build()).load_state_dict(state, strict=True)
        check(answers(module), recorded(file), tolerance)
        state = saved_and_loaded(module.state_dict(), weights_only=True)


@pytest.mark.parametrize("name", cases.LAYERS)
def test_the_state_dict_of_a_layer(name):
    file = FOLDER / "layers" / f"{name}.pt"
    check_state_dict(file, cases.LAYERS[name], cases.layer_answers, SINGLE)


@pytest.mark.parametrize("name", cases.DEEP)
def test_the_state_dict_of_a_deep_model(name):
    file = FOLDER / "deep" / f"{name}.pt"
    check_state_dict(file, lambda: cases.deep(name), lambda x: cases.deep_answers(x, name), SINGLE)


@pytest.mark.parametrize("name", cases.RESUMABLE[:3])
def test_the_state_dict_of_a_guide(name):
    def build():
        return cases.fit(name, max_steps=1, seed=1).guide

    check_state_dict(FOLDER / "guides" / f"{name}.pt", build, cases.guide_answers, DOUBLE)


needs_pandas_3 = pytest.mark.skipif(pd.__version__ < "3", reason="pandas 3 wrote the pickle")
needs_the_same_draws = pytest.mark.skipif(
    torch.__version__ < "2.7", reason="a seed gives other categorical draws in torch 2.6"
)
NEEDS = {"fit": needs_pandas_3, "forecast": needs_pandas_3, "priors": needs_the_same_draws}


def marked(names):
    return [pytest.param(name, marks=NEEDS.get(name, ())) for name in names]


@pytest.mark.parametrize("name", marked(cases.WHOLE))
def test_an_object_saved_whole_by_torch(name):
    loaded = torch.load(file := FOLDER / "whole" / f"{name}.pt", weights_only=False)
    for x in (loaded, saved_and_loaded(loaded, weights_only=False)):
        check(cases.WHOLE[name](x), recorded(file), SINGLE)


@pytest.mark.parametrize("name", marked(["fit", "forecast", "priors"]))
def test_a_pickled_object(name):
    loaded = pickle.loads((file := FOLDER / "whole" / f"{name}.pkl").read_bytes())
    for x in (loaded, pickle.loads(pickle.dumps(loaded))):
        check(cases.WHOLE[name](x), recorded(file), SINGLE)


@needs_pandas_3
def test_a_pickled_fit_can_be_saved_as_a_file(tmp_path):
    pickle.loads((file := FOLDER / "whole" / "fit.pkl").read_bytes()).save(tmp_path / "fit.nc")
    check(cases.fit_answers(tsv.load(tmp_path / "fit.nc")), recorded(file))


def test_a_deep_model_saved_whole_trains_on():
    model = torch.load(FOLDER / "whole" / "deep_prior.pt", weights_only=False)
    before = model.elbo(**cases.deep_inputs("prior"))
    model.fit(steps=20, **cases.deep_inputs("prior"))
    assert model.elbo(**cases.deep_inputs("prior")) > before
