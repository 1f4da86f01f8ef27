"""A saved fit of every kind of law says what it said when it was written."""

import json

import numpy as np
import pytest

import torchstatvar as tsv
from tests.fixtures.write import DEEP, FOLDER, answers, deep_answers
from torchstatvar.results.files import FORMAT_VERSION

FORMATS = [FOLDER / f"format_{version}" for version in range(2, FORMAT_VERSION + 1)]
FILES = [path for folder in FORMATS for path in sorted(folder.glob("*.nc"))]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_it_gives_the_same_answers(path):
    found = answers(tsv.load(path))
    for name, wanted in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[name], wanted, rtol=1e-7, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("name", DEEP)
@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_deep_model_gives_the_same_answers(name, folder):
    path = folder / "deep" / f"{name}.nc"
    found = deep_answers(tsv.load(path, **DEEP[name]()[1]))
    for key, wanted in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[key], wanted, rtol=1e-7, atol=1e-12, err_msg=key)


def test_every_kind_of_law_has_a_file():
    kinds = {tsv.load(path).settings["law"] for path in FORMATS[-1].glob("*.nc")}
    assert len(kinds & {tsv.load(path).settings["law"] for path in FORMATS[0].glob("*.nc")}) == 9
