"""Simulation-based calibration of ``fit``, for each part and for some combinations."""

import argparse
from pathlib import Path

import pandas as pd

from . import MODELS, p_values, scores

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("models", nargs="*", default=list(MODELS), help=f"any of {list(MODELS)}")
parser.add_argument("--runs", type=int, default=100)
parser.add_argument("--keep", type=Path, help="a folder for the scores, from which a run resumes")
options = parser.parse_args()
for model in options.models:
    file = options.keep and options.keep / f"{model}.csv"
    runs = pd.read_csv(file, index_col=0).to_dict("records") if file and file.exists() else []
    for seed in range(len(runs), options.runs):
        runs.append(scores(model, seed))
        if file:  # whole or not at all, so that a run that is stopped can resume
            pd.DataFrame(runs).to_csv(draft := file.with_suffix(".part"))
            draft.replace(file)
    z, tests = pd.DataFrame(runs), p_values(runs)
    print(
        f"{model}: {z.shape[1]} quantities, scores of sd {z.to_numpy().std():.2f}; "
        f"p = {min(tests.min(), 1):.3f} for the worst, {tests.idxmin()}",
        flush=True,
    )
