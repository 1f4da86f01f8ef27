"""Training across processes: two ranks at once, and one run after another was killed."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchstatvar as tsv
from tests.svi_cases import AtStep, exit_code_of, quiet, simulated, trainer
from torchstatvar.inference import Plateau, SeriesDataModule, VariationalModule, VARModule

pytestmark = [quiet, pytest.mark.usefixtures("hasty")]
FIXTURES = Path(__file__).parents[1] / "fixtures"


def panel():
    return SeriesDataModule(
        [simulated(20, seed=i) for i in range(5)], batch_size=2, steps_per_epoch=8
    )


class FailsOnOneRank(VARModule):
    def loss(self, batch, *, step=0, rank=0):
        if (step, rank) == (3, 1):
            raise tsv.DomainError("out of range")
        return super().loss(batch, step=step, rank=rank)


class Witness(lightning.Callback):
    def __init__(self, folder):
        self.folder, self.seen = folder, {}

    def on_after_backward(self, trainer, module):
        if module.steps == 1:
            self.seen["gradient"] = [x.grad.clone() for x in module.parameters()]

    def on_train_end(self, trainer, module):
        self.seen |= {"state": module.guide.state_dict(), "skipped": module.skipped}
        torch.save(self.seen, self.folder / f"{trainer.global_rank}.pt")


@pytest.fixture
def forked_ranks(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    # In a CUDA build, merely asking for a GPU marks every later fork. These ranks use none.
    monkeypatch.setattr(torch.cuda, "_is_in_bad_fork", lambda: False)


def test_two_ranks_agree_with_each_other_and_with_one_process(tmp_path, forked_ranks):
    prior = tsv.priors.Exchangeable()

    def train():
        runner = trainer(
            max_steps=14, devices=2, strategy="ddp_fork", callbacks=[Witness(tmp_path)]
        )
        runner.fit(module := FailsOnOneRank(1, prior=prior), panel())
        assert module.to_fit(draws=2).settings["info"]["steps"] == 14
        torch.save(module.guide.state_dict(), tmp_path / "parent.pt")

    assert exit_code_of(train) == 0
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first["state"], torch.load(tmp_path / "parent.pt"), rtol=0, atol=0)
    assert first["skipped"] == 1

    alone, data = VARModule(1, prior=prior), panel()
    alone.start_from(data)
    batches = [data.batch(0, rank=rank, world_size=2) for rank in (0, 1)]
    assert not torch.equal(batches[0]["args"][0], batches[1]["args"][0])
    assert alone.loss(batches[0], rank=0) != alone.loss(batches[0], rank=1)
    loss = (alone.loss(batches[0], rank=0) + alone.loss(batches[1], rank=1)) / 2
    expected = torch.autograd.grad(loss, list(alone.parameters()))
    torch.testing.assert_close(first["gradient"], list(expected), rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_two_ranks_take_static_steps_as_they_take_others(tmp_path, forked_ranks, monkeypatch):
    class Counts(Witness):
        def on_train_end(self, trainer, module):
            self.seen["replays"] = module._static.static.replays
            super().on_train_end(trainer, module)

    def train():
        runner = trainer(max_steps=14, devices=2, strategy="ddp_fork", callbacks=[Counts(tmp_path)])
        runner.fit(VARModule(1, prior=tsv.priors.Exchangeable()), panel())

    found = []
    for first in (14, 4):
        monkeypatch.setattr("torchstatvar.inference.svi._static.FIRST_STATIC", first)
        assert exit_code_of(train) == 0
        ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)]
        torch.testing.assert_close(*ranks, rtol=0, atol=0)
        assert ranks[0]["replays"] == 14 - first
        found.append(ranks[0]["state"])
    torch.testing.assert_close(*found)


def test_two_ranks_with_a_plain_loader_take_the_units_of_all_the_data(forked_ranks):
    y = 500 + torch.randn(6, 12, 2) + 10 * torch.arange(6.0)[:, None, None]

    class HasTheUnits(lightning.Callback):
        def on_train_end(self, trainer, module):
            torch.testing.assert_close(module.model.observations.units.centre, y.mean((0, 1)))

    def train():
        module = VariationalModule(tsv.models.DeepStateSpace(2, 1))
        runner = trainer(max_steps=3, devices=2, strategy="ddp_fork", callbacks=[HasTheUnits()])
        runner.fit(module, torch.utils.data.DataLoader(y, 2, shuffle=True))
        assert module.model.initialized and (module.steps, module.skipped) == (3, 0)

    assert exit_code_of(train) == 0


def run(folder, *callbacks, resume=None):
    module = VARModule(1)
    keeper = ModelCheckpoint(folder, "last", every_n_train_steps=13, enable_version_counter=False)
    callbacks = [Plateau(window=5, cuts=5, tolerance=1e9), keeper, *callbacks]
    runner = trainer(max_steps=99, callbacks=callbacks, enable_checkpointing=True)
    runner.fit(module, panel(), ckpt_path=resume, weights_only=True)
    return module


def resume(folder):
    loaded = VARModule.load_from_checkpoint(folder / "last.ckpt", strict=True, weights_only=True)
    loaded.to_fit(draws=4).save(folder / "midway.nc")
    resumed = run(folder, AtStep(13, sys.exit), resume=folder / "last.ckpt")
    resumed.to_fit(draws=4).save(folder / "end.nc")


RESUME = """
import pathlib, sys
from tests.inference.test_processes import resume
resume(pathlib.Path(sys.argv[1]))
"""


@pytest.mark.parametrize("process", ["forked", pytest.param("new", marks=pytest.mark.slow)])
def test_a_killed_run_resumes_to_the_same_result_in_another_process(process, tmp_path):
    kill = AtStep(19, lambda _: os.kill(os.getpid(), signal.SIGKILL))
    assert exit_code_of(lambda: run(tmp_path, kill)) == -signal.SIGKILL
    if process == "new":
        command = [sys.executable, "-c", RESUME, tmp_path]
        subprocess.run(command, check=True, cwd=FIXTURES.parents[1])
    else:
        assert exit_code_of(lambda: resume(tmp_path)) == 0
    fits = {}
    midway = AtStep(13, lambda module: fits.update(midway=module.to_fit(draws=4)))
    fits["end"] = run(tmp_path / "unbroken", midway).to_fit(draws=4)
    assert fits["end"].settings["info"]["steps"] == 35
    assert tsv.load(tmp_path / "end.nc").settings["info"] == fits["end"].settings["info"]
    for name, fit in fits.items():
        saved = tsv.load(tmp_path / f"{name}.nc")
        np.testing.assert_array_equal(saved.forecast(3).samples, fit.forecast(3).samples)


def test_the_first_checkpoint_format_still_loads_and_trains():
    path, prior = FIXTURES / "var_format_1.ckpt", tsv.priors.Exchangeable()
    module = VARModule.load_from_checkpoint(path, prior=prior, strict=True, weights_only=True)
    fit = module.to_fit(draws=100)
    assert fit.settings["info"]["converged"]
    assert fit.data.index.equals(simulated(200).index)
    # The truth behind the data, to within three standard errors.
    np.testing.assert_allclose(fit.posterior["phi"].mean("draw")[0, 0], np.eye(2) / 2, atol=0.2)
    np.testing.assert_allclose(fit.posterior["mean"].mean("draw")[0], 5, atol=1.3)
    steps = module.steps + 2
    trainer(max_steps=steps).fit(
        module, SeriesDataModule(fit.data), ckpt_path=path, weights_only=True
    )
    assert module.steps == steps


def test_a_checkpoint_of_another_prior_or_a_newer_format_is_refused(tmp_path):
    with pytest.raises(ValueError, match="trained with the prior Exchangeable"):
        VARModule.load_from_checkpoint(FIXTURES / "var_format_1.ckpt")
    checkpoint = torch.load(FIXTURES / "var_format_1.ckpt", weights_only=True)
    checkpoint["torchstatvar"]["format"] = 99
    torch.save(checkpoint, tmp_path / "newer.ckpt")
    with pytest.raises(ValueError, match="newer than this release"):
        VARModule.load_from_checkpoint(tmp_path / "newer.ckpt")
