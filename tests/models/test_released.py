"""What format 2 trained opens, says the same, and trains on as the model that it was."""

import json

import pytest
import torch
from torch.testing import assert_close

from tests.models.released import COUNTS, FOLDER, KNOWN, PAST, answers, train_on_trend
from tests.svi_cases import quiet

pytestmark = quiet


@pytest.fixture(scope="module")
def saved():
    pytest.importorskip("pandas", "3", "pandas 3 wrote the pickle")
    return torch.load(FOLDER / "objects.pt", weights_only=False)


def test_objects_and_a_resumed_run_on_trending_data_give_the_same_answers(saved):
    resumed = train_on_trend(6, FOLDER / "trend.ckpt")[1]
    assert resumed.model.levels is None
    expected = json.loads((FOLDER / "answers.json").read_text())
    assert_close(answers(saved, resumed), expected, rtol=1e-6, atol=0)


def test_without_a_checkpoint_the_trend_is_still_refused():
    with pytest.raises(ValueError, match="trend steadily"):
        train_on_trend(1)


@pytest.mark.parametrize("name", ["state", "state of all rows"])
def test_a_state_goes_on_as_a_new_one_of_its_model_does(saved, name):
    old, known = saved[name], KNOWN if name == "state" else None
    states = old, old._model.filter(COUNTS[:PAST], known)
    later = (x.update(COUNTS[PAST : PAST + 1], known) for x in states)
    assert_close(*(x.forecast(3, known, samples=50).samples.values for x in later))
