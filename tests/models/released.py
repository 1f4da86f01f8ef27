"""What was trained in format 2 and stored whole, and what it must go on saying.

``python -m tests.models.released`` wrote the files, with that release on the path.
"""

import json
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import torch

import torchstatvar as tsv
from torchstatvar.inference import SeriesDataModule, VariationalModule
from torchstatvar.models import DeepStateSpace

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_2" / "trained"
_RNG, _DATES = np.random.default_rng(0), pd.period_range("2000-01", periods=64, freq="M")
COUNTS = pd.DataFrame(_RNG.poisson(5.0, (64, 2)).astype(float), _DATES, ["b", "a"])
KNOWN = pd.DataFrame(_RNG.normal(size=(64, 1)), _DATES, ["push"])
TRENDING = (0.8 + _RNG.normal(size=(200, 2))).cumsum(0)
WIDE = _RNG.normal(size=(40, 8))
PAST = 60


def train_on_trend(steps, resume=None):
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = lightning.Trainer(accelerator="cpu", max_steps=steps, **dict.fromkeys(off, False))
    module = VariationalModule(DeepStateSpace(2, 1, hidden=(3,)).double())
    trainer.fit(module, trend_batches(), ckpt_path=resume, weights_only=True)
    return trainer, module


def trend_batches():
    return SeriesDataModule(TRENDING, window=25, batch_size=2, steps_per_epoch=3)


def answers(saved, resumed):
    draws = [x.sample(generator=torch.Generator().manual_seed(0)) for x in saved["guides"]]
    return {
        "model": saved["model"].log_likelihood(COUNTS, KNOWN, samples=5),
        "guides": [sum(x.sum().item() for x in draw.values()) for draw in draws],
        "module": saved["module"].loss(trend_batches().batch(0)).item(),
        "resumed": resumed.loss(trend_batches().batch(0)).item(),
    }


def write():
    torch.manual_seed(0)
    options = {"periods": 4, "covariate_dim": 1, "drive": True, "observations": "poisson"}
    model = DeepStateSpace(2, 1, 2, hidden=(3,), **options).double()
    model.fit(COUNTS, KNOWN, steps=5)
    looking = torch.nn.Sequential(torch.nn.Softmax(1), torch.nn.Linear(1, 2))  # along time
    recurrent = DeepStateSpace(2, 1, hidden=(), decoder=looking)
    recurrent.initialize(COUNTS[:PAST])
    brief = {"lags": 2, "method": "svi", "max_steps": 5, "draws": 2, "progress": False}
    panel = {"ann": WIDE[:20, :2], "bo": WIDE[20:, :2]}
    trainer, module = train_on_trend(3)
    trainer.save_checkpoint(FOLDER / "trend.ckpt", weights_only=False)
    saved = {
        "model": model,
        "state": model.filter(COUNTS[:PAST], KNOWN),
        "state of all rows": recurrent.filter(COUNTS[:PAST]),
        "guides": [tsv.fit(WIDE, **brief).guide, tsv.fit(panel, **brief).guide],
        "module": module,
    }
    torch.save(saved, FOLDER / "objects.pt")
    found = answers(saved, train_on_trend(6, FOLDER / "trend.ckpt")[1])
    (FOLDER / "answers.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    write()
