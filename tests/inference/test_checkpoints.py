"""A checkpoint resumes the run that it defines, whatever a later release adds or retunes."""

import dataclasses
import io
import shutil
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr

import torchstatvar as tsv
from tests.svi_cases import RETUNED, quiet, short_fit, simulated, trainer
from torchstatvar.formats.checkpoints import prior_name
from torchstatvar.inference import SeriesDataModule, VariationalModule, VARModule
from torchstatvar.inference.guides import _guide
from torchstatvar.inference.svi import fit_svi, read_record

pytestmark = [quiet, pytest.mark.usefixtures("hasty")]
FIXTURES = Path(__file__).parents[1] / "fixtures"
SD = 1.0


def later_release(monkeypatch):
    """Changes every constant of the guides; returns ``Exchangeable()`` with two new fields."""
    monkeypatch.setattr(_guide, "TUNING", RETUNED)
    monkeypatch.setitem(fit_svi.__kwdefaults__, "learning_rate", 0.02)

    def extended(kind):
        fields = [("novelty", float, 1.0)]
        return dataclasses.make_dataclass(kind.__name__, fields, bases=(kind,), frozen=True)

    return extended(tsv.priors.Exchangeable)(sigma=extended(tsv.priors.InverseWishartSigma)())


def ridge(sd, law=dist.Normal):
    @dataclasses.dataclass(frozen=True)
    class Ridge(tsv.priors.Prior):
        def sample_a(self, dim, lags, like):
            return pyro.sample("a", law(like.new_zeros(lags, dim, dim), sd * SD).to_event(3))

    return Ridge()


@pytest.mark.parametrize("change", ["closure", "constant", "code"])
def test_a_checkpoint_is_not_resumed_under_another_prior(change, tmp_path, monkeypatch):
    def modules(prior):
        deep = tsv.models.DeepStateSpace(2, 2, prior=prior)
        return {"var": VARModule(1, prior=prior), "deep": VariationalModule(deep)}

    short_fit(prior=ridge(1.0), checkpoint=tmp_path / "fit")
    for name, module in modules(ridge(1.0)).items():
        (runner := trainer(max_steps=1)).fit(module, SeriesDataModule(simulated()))
        runner.save_checkpoint(tmp_path / name)
        modules(ridge(1.0))[name].load_state_dict(module.state_dict())
    other = ridge(
        1.001 if change == "closure" else 1.0, dist.Laplace if change == "code" else dist.Normal
    )
    monkeypatch.setitem(globals(), "SD", 2.0 if change == "constant" else 1.0)
    with pytest.raises(ValueError, match=r"another prior \(it differs in a\)"):
        short_fit(prior=other, checkpoint=tmp_path / "fit")
    for name, module in modules(other).items():
        with pytest.raises(ValueError, match="prior"):
            trainer(max_steps=2).fit(
                module, SeriesDataModule(simulated()), ckpt_path=tmp_path / name
            )


def test_nor_with_one_other_cell_or_option(tmp_path):
    short_fit(checkpoint=tmp_path / "fit", learning_rate=0.05)
    (table := simulated()).iloc[30, 0] += 0.001
    with pytest.raises(ValueError, match="the likelihood"):
        short_fit(table, checkpoint=tmp_path / "fit", learning_rate=0.05)
    with pytest.raises(ValueError, match="differs in learning_rate"):
        short_fit(checkpoint=tmp_path / "fit")


def test_a_later_release_resumes_a_fit_and_loads_its_guide_exactly(tmp_path, monkeypatch):
    options = {"data": simulated(dim=3), "lags": 2}
    unbroken = short_fit(max_steps=14, **options)
    unbroken.save(tmp_path / "fit.nc")
    short_fit(checkpoint=tmp_path / "fit", **options)
    options["prior"] = later_release(monkeypatch)
    assert not short_fit(max_steps=14, **options).posterior["a"].equals(unbroken.posterior["a"])
    for steps in (7, 14):
        resumed = short_fit(checkpoint=tmp_path / "fit", max_steps=steps, **options)
    xr.testing.assert_allclose(resumed.posterior, unbroken.posterior, rtol=1e-9)
    guides = unbroken.guide, tsv.load(tmp_path / "fit.nc").guide
    draws = [x.sample(generator=torch.Generator().manual_seed(0)) for x in guides]
    torch.testing.assert_close(*draws, rtol=0, atol=0)


@pytest.mark.parametrize("version", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_later_release_resumes_each_format_exactly(version, monkeypatch):
    def resumed(prior):
        path = FIXTURES / f"var_format_{version}.ckpt"
        module = VARModule.load_from_checkpoint(path, prior=prior, weights_only=True)
        assert module.get_extra_state()["plateau"]["converged"]
        steps, module = module.steps + 12, VARModule(1, prior=prior)
        trainer(max_steps=steps).fit(module, SeriesDataModule(simulated(200)), ckpt_path=path)
        return module.to_fit(draws=5).posterior

    now = resumed(tsv.priors.Exchangeable())
    later = later_release(monkeypatch)
    prior = tsv.priors.Exchangeable() if version == 1 else later  # format 1 knows only its name
    xr.testing.assert_allclose(resumed(prior), now, rtol=1e-9)


WISHART = "InverseWishartSigma(df=None, scale=1.0, correlation=0.0)"


@pytest.mark.parametrize(
    "name",
    [
        "Adaptive(sigma=HierarchicalSigma(), scale=0.1, decay=1.0, df=4.0)",
        f"Diagonal(sigma={WISHART}, e=None, f2=None, g=None, h=None, loc=None, cov=None)",
        f"Exchangeable(sigma={WISHART}, e=None, f2=None, g=None, h=None)",
        "Horseshoe(sigma=HierarchicalSigma(), scale=None, slab_scale=1.0, slab_df=4.0)",
        f"SpikeSlab(sigma={WISHART}, spike=0.04, slab=((1.0, 0.5),), alpha=1.0, beta=1.0)",
        f"UnknownOrder(sigma={WISHART}, first_shape=2.5, later_shape=3.0, df=6.0)",
        "Vague(sigma=LKJSigma(concentration=2.0, scale=1.0))",
        "Vague(sigma=LogNormalSigma(mean=0.0, sd=(1.0, 0.5), correlation=0.0))",
    ],
)
def test_each_prior_has_the_name_by_which_format_1_knows_it(name):
    """A field that a prior gains must be left out of its name while it is at its default."""
    assert prior_name(eval(name, dict(vars(tsv.priors)))) == name


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_later_release_resumes_a_fit_of_each_format(version, tmp_path, monkeypatch):
    file = FIXTURES / f"svi_format_{version}.ckpt"
    path = shutil.copy(file, tmp_path / "now")
    now = short_fit(checkpoint=path, max_steps=14)
    path, prior = shutil.copy(file, tmp_path), later_release(monkeypatch)
    if version == 1:  # which cannot know that a field has no effect
        with pytest.raises(ValueError, match="other data or settings"):
            short_fit(checkpoint=path, prior=prior)
        prior = tsv.priors.Exchangeable()
    later = short_fit(checkpoint=path, prior=prior, max_steps=14)
    xr.testing.assert_allclose(later.posterior, now.posterior, rtol=1e-9)


def test_a_member_that_lacks_a_series_is_forecast_also_after_saving(tmp_path):
    tables = [simulated(80), simulated(30, seed=1).assign(s1=np.nan)]
    trainer(max_steps=5).fit(module := VARModule(1), SeriesDataModule(tables))
    (fit := module.to_fit(draws=30, member=1)).save(tmp_path / "fit.nc")
    forecast = fit.forecast(20)
    assert forecast.mean.index[0] == tables[1].index[-1] + 1
    np.testing.assert_allclose(
        forecast.mean.iloc[-1], fit.posterior["mean"].mean("draw")[0], atol=0.1
    )
    assert tsv.load(tmp_path / "fit.nc").forecast(20).samples.equals(forecast.samples)


def test_a_changed_weight_is_called_damage_however_the_checkpoint_is_opened(tmp_path):
    short_fit(checkpoint=(path := tmp_path / "fit"))
    data = SeriesDataModule(simulated())
    (runner := trainer(max_steps=1)).fit(VARModule(1), data)
    runner.save_checkpoint(own := tmp_path / "own")
    assert VARModule.load_from_checkpoint(io.BytesIO(own.read_bytes())).steps == 1
    for file in (path, own):
        tensors = [x for x in torch.load(file)["state_dict"].values() if torch.is_tensor(x)]
        weights = max(tensors, key=lambda x: len(x.unique())).numpy().tobytes()
        content = bytearray(file.read_bytes())
        content[content.index(weights)] ^= 1
        file.write_bytes(content)
    for opening in (
        lambda: short_fit(checkpoint=path),
        lambda: trainer(max_steps=2).fit(VARModule(1), data, ckpt_path=own),
        lambda: VARModule.load_from_checkpoint(own),
        lambda: VARModule.load_from_checkpoint(io.BytesIO(own.read_bytes())),
    ):
        with pytest.raises(ValueError, match="damaged"):
            opening()


@pytest.mark.slow
def test_no_changed_byte_gives_another_record(tmp_path):
    """Padding and some of the archive's headers mean nothing, and may change unnoticed."""
    record, path = {"format": 2, "weights": torch.randn(4)}, tmp_path / "checkpoint"
    torch.save({"torchstatvar": record}, path)
    content = path.read_bytes()
    for at in range(len(content)):
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x10]) + content[at + 1 :])
        try:
            torch.testing.assert_close(read_record(path), record, rtol=0, atol=0)
        except ValueError as refusal:
            assert "damaged" in str(refusal)


def test_a_checkpoint_without_checksums_opens(tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        torch.save({"torchstatvar": {"format": 2}}, tmp_path / "checkpoint")
    finally:
        torch.serialization.set_crc32_options(True)
    assert read_record(tmp_path / "checkpoint") == {"format": 2}
