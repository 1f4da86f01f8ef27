import numpy as np
import pandas as pd
import pytest
import torch

from torchstatvar.inference import SeriesDataModule
from torchstatvar.inference.batches import Batches


def table(rows=8, seed=0):
    values = np.random.default_rng(seed).normal(size=(rows, 2))
    return pd.DataFrame(values, pd.period_range("2000-01", periods=rows, freq="M"), ["a", "b"])


def test_covariates_are_matched_by_date():
    known = table(20, seed=1)
    batch = SeriesDataModule(table()[3:], known).batch(0)
    np.testing.assert_array_equal(batch["args"][1][0], known[3:8])
    with pytest.raises(ValueError, match="covariates has no value of 'a' for 2000-01"):
        SeriesDataModule(table(), known[12:])
    with pytest.raises(ValueError, match="validation_covariates has no value of 'a' for 2000-01"):
        SeriesDataModule(table(), known, validation=table(), validation_covariates=known[12:])


def test_members_and_validation_are_matched_by_name():
    y, known = table(), table(seed=1)
    turned = {"validation": y[["b", "a"]], "validation_covariates": known[["b", "a"]]}
    data = SeriesDataModule({"ann": y, "bo": y[["b", "a"]]}, known, **turned)
    (held,) = data.val_dataloader()
    for trained, validated in zip(data.batch(0)["args"], held["args"], strict=True):
        assert torch.equal(trained, validated.expand(2, -1, -1))


def test_testing_and_predicting_go_through_their_sequences_once_in_order():
    series, held = torch.randn(5, 4, 2).double(), torch.randn(3, 4, 2).double()
    data = SeriesDataModule(series, validation=held, batch_size=2)
    for batches, expected in [
        (data.test_dataloader(), held),
        (data.predict_dataloader(), series),
        (SeriesDataModule(series, batch_size=2).test_dataloader(), series),
    ]:
        assert torch.equal(torch.cat([batch["args"][0] for batch in batches]), expected)
        assert sum(1 / batch["weight"] for batch in batches) == pytest.approx(1)


def test_sequences_of_like_lengths_meet_in_a_batch():
    lengths = np.tile([10, 1000], 20)
    batches = Batches([torch.tensor(lengths)], size=4, lengths=lengths)
    mixed = [len(batch["args"][0].unique()) > 1 for batch in batches]
    assert np.mean(mixed) < 0.3  # six of the ring's forty places; at random it would be 0.9
