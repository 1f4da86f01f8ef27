"""A saved fit of every kind of law says what it said when it was written."""

import json

import numpy as np
import pytest

import torchstatvar as tsv
from tests.fixtures.write import FOLDER, answers
from torchstatvar.models import MODELS

FILES = sorted((FOLDER / "format_2").glob("*.nc"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_it_gives_the_same_answers(path):
    found = answers(tsv.load(path))
    for name, wanted in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[name], wanted, rtol=1e-7, atol=1e-12, err_msg=name)


def test_every_kind_of_law_has_a_file():
    kinds = {tsv.load(path).settings["law"] for path in FILES}
    assert {model.law.kind for model in MODELS} <= kinds
