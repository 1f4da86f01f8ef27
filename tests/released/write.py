"""Wrote ``tests/fixtures/format_1``. It is kept to show how, and uses only public names.

Run it against commit e4c4c56: copy this folder into a checkout of that commit, and there run
``python -m tests.released.write``. It adds the files that are missing, and never replaces one.
"""

import copy
import itertools
import json
import pickle
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchstatvar as tsv
from tests.released import cases
from tests.released.cases import FOLDER
from torchstatvar import priors


def record(file, answers):
    """Keep the answers beside the file."""
    text = json.dumps(cases.plain(answers), separators=(",", ":"))
    Path(f"{file}.json").write_text(text + "\n")


def missing(folder, names, suffix):
    (FOLDER / folder).mkdir(exist_ok=True)
    for name in names:
        if not Path(f"{FOLDER / folder / name}{suffix}.json").exists():
            torch.manual_seed(0)
            yield name, FOLDER / folder / f"{name}{suffix}"


def write_series():
    x = np.random.default_rng(0).normal(size=(cases.ROWS + cases.AHEAD, 8))
    for t in range(1, len(x)):
        x[t] += 0.5 * x[t - 1] + 0.2 * np.roll(x[t - 1], 1)
    index = pd.period_range("2000Q1", periods=len(x), freq="Q", name="quarter")
    names = ["wages", "output", "prices", "rate", "jobs", "money", "trade", "oil"]
    values = (10 + x) * np.array([5, 20, 1, 2, 3, 4, 6, 7])
    pd.DataFrame(values, index, names).round(3).to_csv(FOLDER / "series.csv")


def interrupted_fit():
    """A fit whose second chain met Ctrl-C after its first draws."""
    for last_call in itertools.count(40, 5):
        calls = itertools.count()

        def prior(dim, lags, calls=calls, last_call=last_call):
            if next(calls) == last_call:
                raise KeyboardInterrupt
            return cases.users_prior(dim, lags)

        try:
            fit = cases.fit("nuts_adaptive", prior=prior, draws=10, warmup=0, max_tree_depth=2)
        except KeyboardInterrupt:
            continue
        if "leftover" in fit.extras:
            return fit
        assert not fit.complete, "The interruption came too late."


def trained_layer(name):
    layer = cases.LAYERS[name]()
    for x in layer.parameters():
        torch.nn.init.normal_(x, std=0.4)
    return layer


def trained_deep(name):
    model = cases.deep(name)
    model.fit(steps=10, **cases.deep_inputs(name))
    return model


def every_prior():
    found = [make().get("prior", priors.Adaptive()) for make in cases.FITS.values()]
    return list({repr(x): x for x in found if isinstance(x, priors.Prior)}.values())


def distributions():
    var, varma = trained_layer("var")(), trained_layer("varma")()
    varma = type(varma)(*(x.detach() for x in varma))
    return [
        tsv.distributions.VAR(var.detach(), cases.ROWS, torch.ones(2)),
        tsv.distributions.VARMA(varma, cases.ROWS),
        tsv.distributions.LatentVAR(var.detach(), torch.eye(2), cases.VARIANCE, cases.ROWS),
    ]


WHOLE = {
    "layer": lambda: trained_layer("var_batch"),
    "varma_layer": lambda: trained_layer("varma"),
    "deep_prior": lambda: trained_deep("prior"),
    "deep_context": lambda: trained_deep("context"),
    # The release cannot save the decoder of a model that has been trained, but that of a copy.
    "decoder": lambda: copy.deepcopy(trained_deep("plain")).decoder,
    "fit": lambda: cases.fit("svi_varma"),
    "guides": lambda: [cases.fit(name).guide for name in cases.RESUMABLE[1:4]],
    "forecast": lambda: cases.fit("svi_kronecker").forecast(cases.AHEAD),
    "priors": every_prior,
    "dynamics": lambda: trained_layer("var")().detach(),
    "varma_dynamics": lambda: distributions()[1].dyn,
    "distributions": distributions,
}


def write_fits():
    for name, file in missing("fits", [*cases.FITS, "incomplete"], ".nc"):
        (interrupted_fit() if name == "incomplete" else cases.fit(name)).save(file)
        record(file, cases.fit_answers(tsv.load(file)))


def write_checkpoints():
    for name, file in missing("checkpoints", cases.RESUMABLE, ".ckpt"):
        saved = cases.fit(name, checkpoint=file)
        with tempfile.TemporaryDirectory() as folder:
            spare = shutil.copy(file, folder)
            resumed = cases.fit(name, checkpoint=spare, max_steps=cases.RESUMED_TO)
        record(file, {"saved": saved.posterior["phi"], "resumed": resumed.posterior["phi"]})
    for name, file in missing("checkpoints", cases.MODULES, ".ckpt"):
        trainer, *trained = cases.train(name, cases.SAVED_AT)
        trainer.save_checkpoint(file, weights_only=False)
        saved = cases.module_answers(*trained)
        _, *trained = cases.train(name, cases.RESUMED_TO, resume=file)
        record(file, {"saved": saved, "resumed": cases.module_answers(*trained)})


def write_state_dicts():
    for name, file in missing("layers", cases.LAYERS, ".pt"):
        torch.save((layer := trained_layer(name)).state_dict(), file)
        record(file, cases.layer_answers(layer))
    for name, file in missing("deep", cases.DEEP, ".pt"):
        torch.save((model := trained_deep(name)).state_dict(), file)
        record(file, cases.deep_answers(model, name))
    for name, file in missing("guides", cases.RESUMABLE[:3], ".pt"):
        torch.save((guide := cases.fit(name).guide).state_dict(), file)
        record(file, cases.guide_answers(guide))


def write_whole_objects():
    for name, file in missing("whole", WHOLE, ".pt"):
        torch.save(WHOLE[name](), file)
        record(file, cases.WHOLE[name](torch.load(file, weights_only=False)))
    for name, file in missing("whole", ["fit", "forecast", "priors"], ".pkl"):
        file.write_bytes(pickle.dumps(WHOLE[name]()))
        record(file, cases.WHOLE[name](pickle.loads(file.read_bytes())))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir(exist_ok=True)
    if not (FOLDER / "series.csv").exists():
        write_series()
    write_state_dicts()
    write_checkpoints()
    write_whole_objects()
    write_fits()
