"""A study over seeds that writes as it goes, so that it can stop and go on."""

import hashlib
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import torch

Scores = dict[str, float]


def over_seeds(
    train: Callable[[int, Path], Scores],
    score: Callable[[Path], Scores],
    *,
    settings: dict[str, Any],
    scoring: str,
    seeds: list[int],
    out: str,
) -> pd.DataFrame:
    """Train a model for each seed and score it, unless ``out/results.jsonl`` says that was done.

    Args:
        train: takes a seed, and saves a model at the path.
        score: loads one from the path.
        settings: all that the training depends on.
        scoring: a name for all else that the scores depend on.
        seeds: one for each run.
        out: the folder for the models and the results.
    """
    torch.set_num_threads(1)
    Path(out).mkdir(parents=True, exist_ok=True)
    design = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:8]
    log, rows = Path(out, "results.jsonl"), {}
    lines = map(json.loads, log.read_text().splitlines() if log.exists() else [])
    done = {(line["model"], line["stage"]): line["scores"] for line in lines}

    def record(model: Path, stage: str, scores: Scores) -> None:
        done[model.name, stage] = scores
        line = {"model": model.name, "stage": stage, "scores": scores, "settings": settings}
        with log.open("a") as file:
            print(json.dumps(line), file=file)

    for seed in seeds:
        model = Path(out, f"{design}_{seed}.nc")
        if (model.name, "training") not in done or not model.exists():
            torch.manual_seed(seed)
            began, scores = time.process_time(), train(seed, model)
            record(model, "training", scores | {"CPU seconds": time.process_time() - began})
        if (model.name, scoring) not in done:
            record(model, scoring, score(model))
        rows[seed] = done[model.name, scoring] | done[model.name, "training"]
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    print(table.round(4).to_string(), flush=True)
    return table
