"""Run or resume: ``python -m experiments.sequences.silverbox --config configs/silverbox.yaml``."""

import hashlib
import json
import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch
from jsonargparse import auto_cli
from torch import Tensor

from experiments.sources import data_file
from torchstatvar._files import write_atomically

from .louder import louder
from .networks import NETWORKS
from .soap import Soap

# The multisine: its first 75% are split into training and validation rows.
FIRST, VALIDATION, TEST, END = 40_650, 98_650, 105_712, 127_400
SKIPPED = 50
# The row where a simulation starts from rest, the first that is scored, and the end.
SPANS = {
    "validation": (FIRST, VALIDATION, TEST),
    "multisine": (TEST, TEST + SKIPPED, END),
    "arrow": (100, 100 + SKIPPED, 40_575),
    "no extrapolation": (100, 100 + SKIPPED, 32_100),
    "multisine, running": (FIRST, TEST + SKIPPED, END),
}
_LOUDEST = 1.8  # the last sd of the stand-in's input, over that of the training rows
_SETTLING = 500  # rows of constant input that bring a network to rest, which is not its zero state
_WARM_UP = 0.03  # the share of the time over which the rate rises; it then falls to zero


class Data(NamedTuple):
    """The ``(rows, 2)`` input and output in training sds, a stand-in, and that sd in mV."""

    rows: Tensor
    stand_in: Tensor
    unit: float

    @classmethod
    def read(cls, path: str | Path) -> "Data":
        table = pd.read_csv(path, usecols=["V1", "V2"])
        volts = torch.tensor(table.to_numpy(), dtype=torch.float32)
        sd, mean = torch.std_mean(volts[FIRST:VALIDATION], 0)
        rows = (volts - mean) / sd
        return cls(rows, louder(rows[FIRST:VALIDATION], _LOUDEST), 1e3 * float(sd[1]))


def train(net: torch.nn.Module, rows: Tensor, cell: dict[str, Any]) -> tuple[int, bool]:
    """Train on random windows until the time is up; give the steps, and whether it overflowed."""
    optimizer, window = Soap(net.parameters()), torch.arange(cell["window"])
    net(rows[None, :2, :1])  # compiles the kernel, off the clock
    began = time.process_time()
    while (used := (time.process_time() - began) / cell["seconds"]) < 1:
        batch = rows[torch.randint(len(rows) - len(window), (cell["batch"], 1)) + window]
        errors = (net(batch[..., :1]) - batch[..., 1:])[:, cell["burn_in"] :]
        errors.square().mean().sqrt().backward()
        if not torch.nn.utils.get_total_norm([x.grad for x in net.parameters()]).isfinite():
            return optimizer.steps, True
        optimizer.step(cell["rate"] * min(0.01 + used / _WARM_UP, 1 - used))
    return optimizer.steps, False


@torch.no_grad()
def error(net: torch.nn.Module, rows: Tensor, skipped: int) -> float:
    """The root mean square error of a simulation from rest, without its first rows."""
    u = torch.nn.functional.pad(rows[:, 0], (_SETTLING, 0))
    errors = (net.eval()(u[None, :, None])[0, _SETTLING:, 0] - rows[:, 1])[skipped:]
    return float(errors.square().mean().sqrt().nan_to_num(math.inf))


def run(cell: dict[str, Any], data: Data) -> dict[str, Any]:
    """Train one network, and give its root mean square errors in mV."""
    rows, stand_in, unit = data
    torch.manual_seed(cell["seed"])
    net = NETWORKS[cell["model"]](**cell["sizes"])
    steps, overflowed = train(net, rows[FIRST:VALIDATION], cell)
    scores = {
        name: unit * error(net, rows[start:stop], scored - start)
        for name, (start, scored, stop) in SPANS.items()
    }
    scores["louder"] = unit * error(net, stand_in, SKIPPED)
    blew_up = overflowed or scores["validation"] > unit  # worse than predicting a constant
    size = sum(x.numel() for x in net.parameters())
    return cell | scores | {"blew up": blew_up, "steps": steps, "parameters": size}


def kept(cell: dict[str, Any], data: Data, out: str) -> dict[str, Any]:
    """:func:`run`, unless the folder has its result already."""
    digest = hashlib.sha256(json.dumps(cell, sort_keys=True).encode()).hexdigest()[:8]
    path = Path(out, "{model}-{rate}-{seed}-{}.json".format(digest, **cell))
    if not path.exists():
        write_atomically(path, json.dumps(run(cell, data)).encode(), overwrite=True)
    result = json.loads(path.read_text())
    print(f"{path.stem}: {result['validation']:.3g} mV on validation", flush=True)
    return result


def summary(results: list[dict[str, Any]], columns: list[str]) -> pd.DataFrame:
    """The mean over seeds of each model at each rate."""
    groups = pd.DataFrame(results).groupby(["model", "rate"], sort=False)
    counts = {"runs": groups.size(), "blew up": groups["blew up"].sum()}
    return groups[["parameters", "steps", "louder", *columns]].mean().assign(**counts)


def silverbox(
    *,
    out: str,
    seconds: float,
    trial_seconds: float,
    rates: list[float],
    rate_limit: float,
    seeds: list[int],
    training: dict[str, int],
    models: dict[str, dict[str, int]],
    only: list[str] | None = None,
    data: str | None = None,
) -> None:
    """Try every model at every rate, and train it at its best; write a file a run, and table.txt.

    Args:
        out: The folder of results. Runs that it holds already, with these settings, are kept.
        seconds: The CPU time of each run that is tested.
        trial_seconds: That of each trial of a rate, which is judged on validation rows.
        rates: The peak learning rates.
        rate_limit: The highest of them that a full run may take.
        seeds: One for each run, and for each trial of each rate.
        training: The windows in a batch, their length, and their first rows that are not scored.
        models: The sizes of each network, by its name.
        only: Run just these models.
        data: The table; by default silverbox.csv among the data sets.
    """
    torch.set_num_threads(1)
    read, trials, results = Data.read(data or data_file("silverbox.csv")), [], []
    Path(out).mkdir(parents=True, exist_ok=True)

    def runs(model: str, rate: float, seconds: float) -> list[dict[str, Any]]:
        cell = {"model": model, "rate": rate, "seconds": float(seconds), "sizes": models[model]}
        return [kept(cell | training | {"seed": seed}, read, out) for seed in seeds]

    for model in only or models:
        trials += [x for rate in rates for x in runs(model, rate, trial_seconds)]
        tried = summary(trials, ["validation"])
        ranked = tried.loc[model, "validation"].sort_values().index
        for rate in ranked[ranked <= rate_limit]:
            results += (found := runs(model, rate, seconds))
            if not any(x["blew up"] for x in found):  # or else the next best rate has its turn
                break
        tables = tried, summary(results, list(SPANS))
        text = "\n\n".join(x.to_string(float_format="{:.4g}".format) for x in tables) + "\n"
        write_atomically(Path(out, "table.txt"), text.encode(), overwrite=True)
    print(text)


if __name__ == "__main__":
    auto_cli(silverbox, as_positional=False)
