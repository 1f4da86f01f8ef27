import numpy as np
import pandas as pd
import pytest

import torchstatvar as tsv
from tests.results.fixed import fit_at, parameters

READ = {"log": "a", "diff": {"a": 1, "b": 2}}


@pytest.fixture
def levels():
    steps = np.random.default_rng(0).normal(size=(34, 3)).cumsum(0)
    index = pd.period_range("2000Q1", periods=34, freq="Q", name="date")
    return pd.DataFrame(
        {"a": 100 * np.exp(steps[:, 0] / 50), "b": steps[:, 1], "c": steps[:, 2]}, index
    )


def read(levels, path, **options):
    levels.to_csv(path)
    return tsv.read_table(path, **(options or READ))


def fitted(table):
    return fit_at(parameters(0, units=[0.01, 1, 1]), table)


def by_hand(paths, last):
    a = last["a"].iloc[-1] * np.exp(paths[..., 0].cumsum(1))
    b = last["b"].iloc[-1] + (last["b"].diff().iloc[-1] + paths[..., 1].cumsum(1)).cumsum(1)
    return np.stack([a, b, paths[..., 2]], -1)


@pytest.mark.parametrize("newer", [None, "record", "bare"])
def test_levels_continue_the_file(levels, tmp_path, newer):
    fit = fitted(read(levels[:30], tmp_path / "old.csv"))
    fit.save(tmp_path / "fit.nc")
    new = None if newer is None else read(levels, tmp_path / "new.csv").iloc[-4:]
    if newer == "bare":
        new = new.to_numpy()
    known = levels[:30] if newer is None else levels
    changes = fit.forecast(3, new=new, samples=7).samples.values
    result = tsv.load(tmp_path).forecast(3, new=new, samples=7, levels=True)
    np.testing.assert_allclose(result.samples, by_hand(changes, known), rtol=1e-10)
    np.testing.assert_allclose(result.history, known[2:], rtol=1e-10)
    np.testing.assert_allclose(result.mean, result.samples.mean("sample"))


def test_a_ragged_end_starts_from_the_last_known_level(levels, tmp_path):
    levels.iloc[-2:, 0] = np.nan
    table = read(levels, tmp_path / "ragged.csv")
    fit, steps = fitted(table), 2
    result = fit.forecast(steps, levels=True, samples=4000)
    # The same law: stop two rows early, and give the cells that were observed in them.
    longer = fitted(table[:-2]).forecast(2 + steps, given=table[-2:], levels=True, seed=1)
    ours, theirs = np.log(result.samples[..., 0]), np.log(longer.samples[:, 2:, 0])
    sd = theirs.std("sample").values
    assert (np.abs(ours.mean("sample").values - theirs.mean("sample").values) < 0.11 * sd).all()
    np.testing.assert_allclose(ours.std("sample"), sd, rtol=0.08)
    assert result.history["a"].isna().sum() == 2


def test_without_transforms_levels_are_the_data(levels):
    fit = fitted(levels)
    assert fit.forecast(2, levels=True, samples=3).samples.equals(
        fit.forecast(2, samples=3).samples
    )


def test_new_rows_must_be_read_in_the_same_way(levels, tmp_path):
    fit = fitted(read(levels[:30], tmp_path / "old.csv"))
    with pytest.raises(ValueError, match="other logs or differences of 'a', 'b'"):
        fit.forecast(2, new=read(levels, tmp_path / "new.csv", diff="a"))
