"""What the runs of every model share."""

from collections.abc import Callable
from typing import Any

import numpy as np

import torchstatvar as tsv
from torchstatvar.inference.nuts import fit_nuts
from torchstatvar.parts import Model, Run

ROWS, DRAWS = 40, 198
KEPT = slice(None, None, 2)  # of the draws, so that they are nearly independent
GAPS = ([0, 12, 13, 13, ROWS - 1], [0, 1, 0, 1, 1])
LARGEST = 10  # choosing on the data alone keeps ranks uniform, and spares the slowest posteriors

Quantities = dict[str, Any]


def moderate(simulate: Callable[[], tuple[Quantities, np.ndarray]]) -> tuple[Quantities, Any]:
    """The truth and the table, with its gaps, of the first simulation that has no large value."""
    while True:
        truth, y = simulate()
        y[GAPS] = np.nan
        if np.nanmax(np.abs(y)) < LARGEST:
            return truth, y


def fit_table(y: np.ndarray, rng: np.random.Generator, **options: Any) -> tsv.Fit:
    """With no mean and no scale, whose defaults look at the data and so are no prior."""
    plain = {"mean": False, "standardize": False, "progress": False}
    return tsv.fit(y, 1, chains=1, draws=DRAWS, seed=int(rng.integers(2**31)), **plain, **options)


def fit_model(model: Model, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The kept draws of a model whose priors have been set by hand, under ``fit``'s own tuning."""
    run = Run(chains=1, draws=DRAWS, warmup=None, seed=int(rng.integers(2**31)), progress=False)
    return {name: x[0, KEPT] for name, x in fit_nuts(model, run).values.items()}
