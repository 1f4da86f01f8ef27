"""A checkpoint of format 2's default prior resumes as the model that it began with."""

import json
import shutil

import numpy as np
import pytest
import torch

from tests.released.default_prior import FITS, FOLDER, MAX_NARROW_DIM, MODULES, go_on, means
from tests.svi_cases import quiet, short_fit
from torchstatvar.formats import models
from torchstatvar.inference.guides import _start

pytestmark = quiet


@pytest.mark.parametrize("name", [*FITS, *MODULES])
def test_it_finds_what_that_release_found(name, tmp_path, monkeypatch):
    monkeypatch.setattr(models, "_MAX_NARROW_DIM", MAX_NARROW_DIM)
    monkeypatch.setattr(_start, "_SETTLING_STEPS", 1)
    path = shutil.copy(FOLDER / f"{name}.ckpt", tmp_path)
    go_on(name, path, 4)
    fit = go_on(name, path, 6)  # from the file of today's format that replaced it
    assert "own_lags=False" in fit.settings["prior"]
    found = means(fit)
    for key, wanted in json.loads((FOLDER / f"{name}.json").read_text()).items():
        np.testing.assert_allclose(found[key], wanted, rtol=1e-6, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", ["var", "wide", "wide_not_anchored"])
def test_the_bare_state_dict_of_its_guide_loads_into_that_of_a_new_fit(name, monkeypatch):
    monkeypatch.setattr(_start, "_SETTLING_STEPS", 1)
    saved = torch.load(FOLDER / f"{name}.ckpt")["state_dict"]
    state = {k.removeprefix("guide."): x for k, x in saved.items() if k.startswith("guide.")}
    guide = short_fit(max_steps=1, **{"prior": None} | FITS[name]).guide
    guide.load_state_dict(state)
    assert guide.layout() == saved["_extra_state"]["guide"]
