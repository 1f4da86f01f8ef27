"""Compare forms of ``Adaptive``: ``python -m experiments.adaptive.choose [FORM ...]``.

Each fit is appended to runs/adaptive/forms.csv, and is not repeated.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scoringrules
from scipy.stats import norm
from torch import Tensor

import torchstatvar as tsv
from torchstatvar.priors import (
    Adaptive,
    Exchangeable,
    HierarchicalSigma,
    InverseWishartSigma,
    Minnesota,
)

from .tasks import Task, tasks

OUTPUT = Path("runs/adaptive/forms.csv")
HORIZONS = (1, 2, 4, 8)


class Uncoupled(Adaptive):
    """Off-diagonal scales that take no account of persistence."""

    _broadcasts = True

    def _growth(self, x: Tensor) -> Tensor:
        return x.new_ones(x.shape)


FORMS = {
    "Adaptive": Adaptive(),
    "Sigma ~ IW(m + 4, I)": Adaptive(sigma=InverseWishartSigma()),
    "centred on diagonals": Adaptive(own_lags=False, sigma=HierarchicalSigma(factors=0)),
    "no cosh factor": Uncoupled(),
    "normal entries": Adaptive(df=1000.0),
    "Exchangeable": Exchangeable(),
    "Minnesota": Minnesota(own=0.04, cross=0.01),
}


def scores(fit: tsv.Fit, task: Task) -> dict[str, float]:
    """Scores of the normal with the forecast's mean and variance, which need no simulation."""
    phi, sigma, mean = (fit.posterior[name].values[0] for name in ("phi", "sigma", "mean"))
    y, sd = task.y, task.y[: task.rows].std(0)
    past = [y[task.rows - 1 - s : -1 - s] - mean[:, None] for s in range(task.lags)]
    responses = [np.eye(y.shape[1]) * (s == 0) for s in range(task.lags)]
    variance, crps, log_score = 0.0, [], []
    for h in range(1, max(HORIZONS) + 1):
        variance = variance + (responses[0] @ sigma * responses[0]).sum(-1)
        past = [sum(x @ phi[:, s].mT for s, x in enumerate(past)), *past[:-1]]
        responses = [sum(phi[:, s] @ x for s, x in enumerate(responses)), *responses[:-1]]
        if h in HORIZONS:
            target = y[task.rows + h - 1 :]
            centres = past[0][:, : len(target)] + mean[:, None]
            error = (target - centres.mean(0)) / sd
            spread = np.sqrt(centres.var(0) + variance.mean(0)) / sd
            crps.append(scoringrules.crps_normal(error, 0.0, spread, backend="numpy").mean())
            log_score.append(-norm.logpdf(error, 0.0, spread).mean())
    return {"crps": np.mean(crps), "crps_1": crps[0], "log_score": np.mean(log_score)}


def run(form: str, task: Task) -> dict[str, object]:
    began = time.process_time()
    prior = FORMS[form]
    nuts = {"cores": 1, "warmup": 200, "sampler": "nutpie", "target_accept": 0.8}
    nuts = {} if isinstance(prior, Minnesota) else nuts
    with warnings.catch_warnings(action="ignore"):  # short chains; divergences are counted below
        fit = tsv.fit(
            task.y[: task.rows], task.lags, prior=prior, chains=1, draws=300, progress=False, **nuts
        )
    return {
        "form": form,
        "group": task.group,
        "task": task.name,
        **scores(fit, task),
        "divergences": int(np.sum(fit.sample_stats.get("diverging", 0))),
        "steps": float(np.mean(fit.sample_stats.get("n_steps", 0))),
        "seconds": time.process_time() - began,
    }


def report(results: pd.DataFrame) -> pd.DataFrame:
    """Per cent by which each form's CRPS exceeds the first form's, on average within each group."""
    crps = results.pivot(index=["group", "task"], columns="form", values="crps")
    excess = 100 * (crps.div(crps[next(iter(FORMS))], axis=0) - 1)
    table = excess.groupby("group").mean().T.assign(all=excess.mean())
    totals = {"log_score": "mean", "divergences": "sum", "steps": "mean", "task": "count"}
    return table.join(results.groupby("form").agg(totals)).round(3)


def main(forms: list[str]) -> None:
    OUTPUT.parent.mkdir(parents=True, exist_ok=True)
    done = pd.read_csv(OUTPUT)[["form", "task"]].to_numpy().tolist() if OUTPUT.exists() else []
    for form in forms or FORMS:
        for task in tasks():
            if [form, task.name] not in done:
                row = pd.DataFrame([run(form, task)])
                row.to_csv(OUTPUT, mode="a", header=not OUTPUT.exists(), index=False)
    print(report(pd.read_csv(OUTPUT)).to_string())


if __name__ == "__main__":
    main(sys.argv[1:])
