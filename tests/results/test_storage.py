"""A saved fit comes back the same, and no fault in writing loses an earlier one."""

import dataclasses
import errno
import json
import os
import resource
import shutil
import signal
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchstatvar as tsv
from tests.svi_cases import exit_code_of, quiet, simulated
from torchstatvar.results.posterior import _draws, _lazy

pytestmark = quiet
FIXTURE = Path(__file__).parents[1] / "fixtures/fit_format_1.nc"
SVI = {"method": "svi", "max_steps": 2}
STATIONARY = [
    kind
    for kind in map(vars(tsv.priors).get, tsv.priors.__all__)
    if isinstance(kind, type) and issubclass(kind, tsv.priors.Prior)
    if kind not in (tsv.priors.Prior, tsv.priors.Minnesota, tsv.priors.SemiConjugate)
]
CASES = {kind.__name__: SVI | {"prior": kind()} for kind in STATIONARY} | {
    "lkj": SVI | {"prior": tsv.priors.Exchangeable(sigma=tsv.priors.LKJSigma())},
    "log": SVI | {"prior": tsv.priors.Exchangeable(sigma=tsv.priors.LogNormalSigma())},
    "callable": SVI | {"prior": lambda dim, lags: tsv.priors.Exchangeable()(dim, lags)},
    "varma": SVI | {"ma_lags": 1, "guide": "low_rank"},
    "nuts": {"warmup": 5, "max_tree_depth": 2, "cores": 1},
    "mle": {"method": "mle", "starts": 1, "max_steps": 5},
    "minnesota": {"prior": tsv.priors.Minnesota()},
    "semi-conjugate": {"prior": tsv.priors.SemiConjugate(), "warmup": 2},
}


@pytest.fixture
def fit():
    return tsv.load(FIXTURE)


@pytest.fixture
def path(tmp_path):
    """A saved fit, alone in its folder."""
    return Path(shutil.copy(FIXTURE, tmp_path / "fit.nc"))


def with_draws(fit, make, count):
    """``fit`` with a further variable, made on demand."""
    posterior = fit.posterior.isel(draw=[0] * count).assign_coords(draw=range(count))
    big = _lazy.one_chain(lambda i: {"big": make(i)}, count)["big"]
    posterior["big"] = xr.Variable(("chain", "draw", "cell"), big)
    return dataclasses.replace(fit, posterior=posterior)


@pytest.mark.parametrize("case", CASES)
def test_every_engine_and_prior_comes_back_the_same(case, tmp_path, monkeypatch):
    monkeypatch.setattr("torchstatvar.inference.guides._start._SETTLING_STEPS", 3)
    data = simulated(40).set_axis(["a/b", "größe"], axis=1)
    exog = pd.DataFrame({"wave": np.sin(np.arange(42))}, simulated(42).index)
    fit = tsv.fit(data, 2, exog=exog, chains=2, draws=4, progress=False, **CASES[case])
    fit.save(tmp_path / "fit.nc")
    loaded = tsv.load(tmp_path)
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    assert list(loaded.posterior) == list(fit.posterior)
    xr.testing.assert_identical(loaded.sample_stats, fit.sample_stats)
    pd.testing.assert_frame_equal(loaded.data, fit.data)
    pd.testing.assert_frame_equal(loaded.exog, fit.exog)
    assert (loaded.settings, loaded.warnings, loaded.extras) == (fit.settings, fit.warnings, {})
    xr.testing.assert_identical(*(x.forecast(2, exog=exog).samples for x in (loaded, fit)))
    if fit.guide is not None:
        draws = [x.guide.sample(generator=torch.Generator().manual_seed(0)) for x in (loaded, fit)]
        torch.testing.assert_close(*draws, rtol=0, atol=0)


def test_an_incomplete_fit_keeps_its_mark_and_its_leftovers(fit, tmp_path):
    extras = {"leftover": fit.posterior.isel(draw=slice(3))}
    dataclasses.replace(fit, complete=False, extras=extras).save(tmp_path / "fit.nc")
    loaded = tsv.load(tmp_path)
    assert not loaded.complete
    xr.testing.assert_identical(loaded.extras["leftover"], extras["leftover"])


def test_the_first_format_still_loads(fit):
    with h5py.File(FIXTURE) as raw:
        phi, mean = raw["posterior/phi"][0, :, 0], raw["posterior/mean"][0]
        last = raw["observed_data/y"][-1]
    expected = (mean + np.einsum("dij,dj->di", phi, last - mean)).mean(0)
    np.testing.assert_allclose(fit.forecast(1).mean.loc["2050Q1"], expected)
    assert fit.guide.sample()["a"].shape == (1, 2, 2)


def test_arviz_opens_it(fit, tmp_path):
    arviz = pytest.importorskip("arviz")
    fit.save(tmp_path / "fit.nc")
    opened = arviz.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(opened.posterior["phi"], fit.posterior["phi"])
    assert list(opened.posterior["row"].values) == ["s0", "s1"]
    with h5py.File(tmp_path / "fit.nc") as raw:
        assert json.loads(raw.attrs["versions"])["torchstatvar"] == tsv.__version__


def test_large_draws_pass_through_in_bounded_memory(fit, path, monkeypatch):
    monkeypatch.setattr("torchstatvar._limits.MAX_HELD_BYTES", 2**21)
    monkeypatch.setattr(_draws, "CHUNK_DOUBLES", 2**17)
    large = with_draws(fit, lambda i: np.full(2**17, float(i)), 30)  # 31 MB
    tracemalloc.start()
    try:
        large.save(path, overwrite=True)
        loaded = tsv.load(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 15e6
    loaded.save(path, overwrite=True)  # from the file, over the file
    again = tsv.load(path)
    fit.save(path, overwrite=True)
    for each in (loaded, again):
        np.testing.assert_array_equal(each.posterior["big"][0, :, -1], np.arange(30))
        xr.testing.assert_allclose(each.forecast(1).samples, large.forecast(1).samples)


def test_where_an_open_file_cannot_be_replaced_saving_says_so_first(fit, path, monkeypatch):
    monkeypatch.setattr("torchstatvar._limits.MAX_HELD_BYTES", 1)
    monkeypatch.setattr("torchstatvar.results.files._storage._REPLACES_OPEN_FILES", False)
    loaded = tsv.load(path)
    with pytest.raises(PermissionError, match="Windows cannot replace an open file"):
        fit.save(path, overwrite=True)
    loaded.save(path.with_name("other.nc"))
    del loaded
    fit.save(path, overwrite=True)


def test_nothing_is_overwritten_unless_asked(fit, path):
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.save(path)
    with pytest.raises(IsADirectoryError):
        fit.save(path.parent, overwrite=True)
    with pytest.raises(OSError, match="Cannot write in"):
        fit.save(path / "below_a_file.nc")
    assert path.read_bytes() == FIXTURE.read_bytes()


@pytest.mark.parametrize("sign", [signal.SIGKILL, signal.SIGINT])
def test_a_kill_during_a_write_loses_nothing(sign, fit, path, monkeypatch):
    monkeypatch.setattr("torchstatvar._limits.MAX_HELD_BYTES", 2**16)
    monkeypatch.setattr(_draws, "CHUNK_DOUBLES", 2**13)

    def make(i):
        if i == 10:
            os.kill(os.getpid(), sign)
        return np.zeros(2**13)

    code = exit_code_of(lambda: with_draws(fit, make, 20).save(path, overwrite=True))
    assert code == (-sign if sign == signal.SIGKILL else 1)
    assert path.read_bytes() == FIXTURE.read_bytes()
    assert len(list(path.parent.iterdir())) == (2 if sign == signal.SIGKILL else 1)


@pytest.mark.parametrize("share", [0.01, 0.3, 0.6, 0.9999])
def test_a_disk_that_fills_up_loses_nothing(share, fit, path):
    large, other = with_draws(fit, lambda i: np.zeros(2**10), 20), path.with_name("other.nc")
    large.save(other)
    room = int(share * other.stat().st_size)
    other.unlink()

    def save():
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        with pytest.raises(OSError, match="earlier file is untouched"):
            large.save(path, overwrite=True)
        assert list(path.parent.iterdir()) == [path]
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        large.save(other)  # the process is none the worse

    assert exit_code_of(save) == 0
    assert path.read_bytes() == FIXTURE.read_bytes()
    xr.testing.assert_identical(tsv.load(other).posterior, large.posterior)


def test_a_disk_that_is_too_small_is_refused_first(fit, path, monkeypatch):
    usage = shutil.disk_usage(path)._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(OSError, match="are free") as caught:
        fit.save(path, overwrite=True)
    assert caught.value.errno == errno.ENOSPC


@pytest.mark.parametrize("keep", [0, 5, 2000, -1000])
def test_a_truncated_file_is_called_damaged(keep, path):
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(ValueError, match="is damaged"):
        tsv.load(path)


@pytest.mark.parametrize("name", ["posterior/phi", "observed_data/y", "guide/factors.0.scale"])
@pytest.mark.parametrize("limit", [1, 2**28], ids=["lazy", "held"])
def test_one_changed_bit_is_found(name, limit, path, monkeypatch):
    monkeypatch.setattr("torchstatvar._limits.MAX_HELD_BYTES", limit)
    with h5py.File(path) as raw:
        at = raw[name].id.get_offset()
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="do not match their checksum"):
        tsv.load(path)


def test_newer_foreign_and_missing_files_are_told_apart(path):
    with h5py.File(path, "r+") as raw:
        raw.attrs["torchstatvar_format"] = 99
    with pytest.raises(ValueError, match="format version 99, which is newer"):
        tsv.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a fit that torchstatvar saved"):
        tsv.load(path)
    with pytest.raises(FileNotFoundError):
        tsv.load(path.with_name("absent.nc"))
