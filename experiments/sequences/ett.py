"""``periods=`` against ridge: ``python -m experiments.sequences.ett --config configs/ett.yaml``."""

import time
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import scoringrules
import torch
from jsonargparse import auto_cli
from torch import Tensor

import torchstatvar as tsv
from experiments.sources import data_file
from torchstatvar.results.predictive import Task

TRAIN = 8640
SPLITS = {"validation": (8640, 11_520), "test": (11_520, 14_400)}
_Z_90 = 1.6448536
_CONTEXT = 336  # the rows that ridge reads
_PENALTIES = (1e1, 1e2, 1e3, 1e4, 1e5)


def modes(fit: tsv.Fit, table: pd.DataFrame, first: int, steps: int) -> tuple[Tensor, Tensor]:
    """``(step, origin, series)`` means and sds of a point estimate, from every origin."""
    task = Task.of(fit, table[TRAIN:], range(1, steps + 1), None, None)
    targets = task.targets._replace(origins=range(first, len(table)))
    (found,) = task._replace(targets=targets).predictions(0, torch.Generator())
    return found.mean[0], found.sd[0]


def ridge(y: Tensor, first: int, steps: int) -> tuple[Tensor, Tensor]:
    """The same by one regression for all series on their last rows, less the mean of these.

    The penalty is the best on validation rows. The sds are those of the training errors.
    """

    def products(rows: Tensor) -> Tensor:
        windows = rows.T.unfold(1, _CONTEXT + steps, 1)
        centred = (x - x[:, :_CONTEXT].mean(1, keepdim=True) for x in windows)
        return torch.stack([x.T @ x for x in centred])

    def squares(gram: Tensor, coef: Tensor) -> Tensor:
        residual = torch.cat([-coef, torch.eye(steps)])
        return ((gram @ residual) * residual).sum(1).T

    train, held = products(y[:TRAIN]), products(y[TRAIN - _CONTEXT : SPLITS["validation"][1]])
    left, right = train.sum(0)[:_CONTEXT].split([_CONTEXT, steps], 1)
    coefs = [torch.linalg.solve(left + x * torch.eye(_CONTEXT), right) for x in _PENALTIES]
    coef = min(coefs, key=lambda coef: float(squares(held, coef).sum()))
    past = y[first - _CONTEXT : -1].unfold(0, _CONTEXT, 1)
    level = past.mean(-1, keepdim=True)
    mean = ((past - level) @ coef + level).movedim(-1, 0)
    sd = (squares(train, coef) / (TRAIN - _CONTEXT - steps + 1)).sqrt()
    return mean, sd[:, None].expand_as(mean)


def scores(mean: Tensor, sd: Tensor, future: Tensor, horizon: int) -> dict[str, float]:
    """Over all steps to ``horizon``, from the origins that have so many rows after them."""
    outcomes = future.unfold(0, horizon, 1).movedim(-1, 0)
    mean, sd = (x[:horizon, : outcomes.shape[1]] for x in (mean, sd))
    error = outcomes - mean
    crps = scoringrules.crps_normal(error.numpy(), 0.0, sd.numpy(), backend="numpy")
    return {
        "mse": float(error.square().mean()),
        "crps": float(crps.mean()),
        "coverage": float((error.abs() < _Z_90 * sd).sum() / error.numel()),
    }


def ett(
    *,
    sets: list[str],
    split: Literal["validation", "test"],
    horizons: list[int],
    fit: dict[str, Any],
    out: str = "runs/ett",
) -> None:
    """Fit each set's training rows, and print the scores of the model and of ridge.

    Args:
        sets: The names of the data sets.
        split: The rows to score.
        horizons: How many rows to forecast from each origin.
        fit: Arguments of fit, for a point estimate.
        out: The folder for the fits and the scores.
    """
    torch.set_num_threads(1)
    first, end = SPLITS[split]
    Path(out).mkdir(parents=True, exist_ok=True)
    for name in sets:
        table = pd.read_csv(data_file(f"{name}.csv"), index_col=0, parse_dates=True, nrows=end)
        table = (table - table[:TRAIN].mean()) / table[:TRAIN].std(ddof=0)
        y, clock = torch.tensor(table.to_numpy()), [time.process_time()]
        fitted = tsv.fit(table[:TRAIN], **fit)
        clock.append(time.process_time())
        forecasts = {"modes": modes(fitted, table, first, max(horizons))}
        clock.append(time.process_time())
        after_gap = table[TRAIN:].copy()
        after_gap[: first - TRAIN] = float("nan")
        fitted.score(after_gap, range(1, min(horizons) + 1))
        clock.append(time.process_time())
        forecasts["ridge"] = ridge(y, first, max(horizons))

        rows = {(k, h): scores(*x, y[first:], h) for k, x in forecasts.items() for h in horizons}
        result = pd.DataFrame(rows).T.unstack(0)
        result.loc["mean"] = result.mean()
        fitted.save(Path(out, f"{name}.nc"), overwrite=True)
        result.to_csv(Path(out, f"{name}_{split}.csv"))
        fitting, forecasting, scoring = pd.Series(clock).diff()[1:]
        print(
            f"{name}: {fitting:.0f} s to fit, {forecasting:.1f} s for all forecasts, and "
            f"{scoring:.1f} s for Fit.score to {min(horizons)} steps\n{result.round(4)}",
            flush=True,
        )


if __name__ == "__main__":
    auto_cli(ett, as_positional=False)
