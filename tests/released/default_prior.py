"""Runs under the default prior that began in format 2, and what they must go on to find.

``python -m tests.released.default_prior`` wrote their files, with that release on the path.
"""

import importlib
import json
import shutil
import tempfile
from pathlib import Path

import torchstatvar as tsv
from tests.svi_cases import short_fit, simulated, trainer
from torchstatvar.inference import SeriesDataModule, VARModule

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_2" / "default_prior"
NARROW, WIDE = simulated(30, 4), simulated(11, 4)
MAX_NARROW_DIM = 3  # in place of 64, so that a small table counts as wide
LEARNED = tsv.priors.Adaptive(sigma=tsv.priors.HierarchicalSigma(anchor=False))
FITS = {
    "var": {"data": NARROW, "lags": 2},
    "wide": {"data": WIDE},
    "wide_not_anchored": {"data": WIDE, "prior": LEARNED},
    "varma": {"data": NARROW, "ma_lags": 1},
    "periods": {"data": NARROW, "periods": 4},
    "factors": {"data": NARROW, "factors": 2},
    "panel": {"data": {"ann": NARROW[:18], "bo": NARROW[18:]}},
}
MODULES = {"module": NARROW, "wide_module": WIDE}


def go_on(name, path, steps):
    """Run to so many steps from the checkpoint at ``path``, if there is one, and replace it."""
    if name in FITS:
        fit = short_fit(checkpoint=path, max_steps=steps, **{"prior": None} | FITS[name])
    else:
        module, runner = VARModule(1), trainer(max_steps=steps)
        data = SeriesDataModule(MODULES[name], steps_per_epoch=1)
        runner.fit(module, data, ckpt_path=path if Path(path).exists() else None)
        runner.save_checkpoint(path, weights_only=False)
        fit = VARModule.load_from_checkpoint(path).to_fit(draws=6)
    return fit


def means(fit):
    return {x: fit.posterior[x].values.mean((0, 1)).tolist() for x in ("phi", "sigma")}


if __name__ == "__main__":
    importlib.import_module("torchstatvar.models.var._wide")._MAX_NARROW_DIM = MAX_NARROW_DIM
    FOLDER.mkdir()
    for name in [*FITS, *MODULES]:
        go_on(name, path := FOLDER / f"{name}.ckpt", 3)
        with tempfile.TemporaryDirectory() as folder:
            found = means(go_on(name, shutil.copy(path, folder), 6))
        path.with_suffix(".json").write_text(json.dumps(found) + "\n")
