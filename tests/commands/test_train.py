"""``torchstatvar train`` and the configs that come with it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator

import torchstatvar as tsv
from tests.svi_cases import quiet, simulated
from torchstatvar.cli import main
from torchstatvar.commands._train import build

pytestmark = quiet
ROOT = Path(__file__).parents[2]


@pytest.fixture
def flags(tmp_path, monkeypatch):
    """``flags(config, steps)``: a small run of that config in ``tmp_path / "out"``."""
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning records its seed there
    monkeypatch.setattr("torchstatvar.inference.guides._start._SETTLING_STEPS", 5)
    simulated(dim=3).to_csv(tmp_path / "table.csv")
    return lambda config, steps: [
        f"--config={ROOT / 'configs' / config}.yaml",
        f"--data.series={tmp_path / 'table.csv'}",
        f"--out={tmp_path / 'out'}",
        f"--trainer.max_steps={steps}",
        "--trainer.accelerator=cpu",
        "--draws=5",
    ]


def test_the_large_var_is_trained_saved_kept_and_resumed(flags, tmp_path, capsys):
    out = tmp_path / "out"
    assert main(["train", *flags("large_var", 3), "--model.prior=Exchangeable(f2=0.3)"]) == 0
    assert "f2=0.3" in tsv.load(out).settings["prior"]
    assert main(["train", *flags("large_var", 3)]) == 1
    assert "exists already" in capsys.readouterr().err
    assert (
        main(["train", f"--config={out / 'config.yaml'}", "--trainer.max_steps=5", "--resume"]) == 0
    )
    assert tsv.load(out).settings["info"]["steps"] == 5
    assert main(["train", *flags("large_var", 2), "--overwrite"]) == 0
    assert tsv.load(out).settings["info"]["steps"] == 2


def test_the_deep_model_is_trained(flags, tmp_path):
    assert main(["train", *flags("deep", 3)]) == 0
    model = tsv.models.DeepStateSpace(3, 2, 2, observations="student_t")
    module = tsv.inference.VariationalModule.load_from_checkpoint(
        tmp_path / "out/last.ckpt", model=model, strict=True, weights_only=True
    )
    assert module.steps == 3
    assert model.forecast(simulated(dim=3), 2).samples.shape[1:] == (2, 3)
    torch.testing.assert_close(tsv.load(tmp_path / "out").state_dict(), model.state_dict())


def test_on_apple_silicon_the_cpu_is_chosen_and_the_gpu_refused(flags, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(
        "lightning.fabric.accelerators.mps.MPSAccelerator.is_available", lambda: True
    )
    trainer = build([*flags("deep", 1), "--trainer.accelerator=auto"]).trainer
    assert trainer.strategy.root_device.type == "cpu"
    for config in ("deep", "large_var"):
        command = build([*flags(config, 1), "--trainer.accelerator=mps"])
        command.model.trainer = command.trainer
        with pytest.raises(ValueError, match=r"no float64.*accelerator='cpu'"):
            command.model.prepare("fit")


def test_the_multi_gpu_config_loads(flags):
    command = build([*flags("large_var_multi_gpu", 1), "--trainer.devices=2"])
    assert isinstance(command.model, tsv.inference.VARModule)
    assert type(command.trainer.strategy).__name__ == "DDPStrategy"


@pytest.mark.parametrize(
    ("flag", "code", "cause"),
    [
        ("--model.lagz=2", 2, "lagz"),
        ("--model.guide=full", 1, "guide must be one of"),
        ("--data.series=absent.csv", 1, "absent.csv"),
        ("--resume", 1, "last.ckpt"),
    ],
)
def test_a_mistake_is_one_line(flag, code, cause, flags, capsys):
    assert main(["train", *flags("large_var", 1), flag]) == code
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("torchstatvar: error:")
    assert cause in last


@pytest.mark.slow
@pytest.mark.parametrize("accelerator", ["cpu", "gpu"])
def test_the_multi_gpu_config_runs_on_two_devices(accelerator, flags, tmp_path):
    if accelerator == "gpu" and torch.cuda.device_count() < 2:
        pytest.skip("needs two CUDA devices")
    devices = ["--trainer.devices=2", f"--trainer.accelerator={accelerator}"]
    command = [sys.executable, "-m", "torchstatvar", "train", *flags("large_var_multi_gpu", 12)]
    local = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([*command, *devices], check=True, env=os.environ | local, timeout=600)
    assert tsv.load(tmp_path / "out").settings["info"]["steps"] == 12
