"""A posterior's data and reference moments, and how draws compare with those."""

import functools
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from experiments.sources import data_file

from .models import MODELS, Library

LIMIT = 5.0  # Monte Carlo errors, for the largest of some 200 means and sds


class Posterior(NamedTuple):
    """A model, its data, and by site the ``(entry, 2)`` means and sds of its reference draws."""

    name: str
    data: dict[str, Any]
    reference: dict[str, np.ndarray]
    reference_draws: int

    def model(self, lib: Library) -> Callable[[], None]:
        """With its data in the library's own arrays."""
        data = {
            name: lib.xp.asarray(np.array(x, float)) if isinstance(x, list) else x
            for name, x in self.data.items()
        }
        return functools.partial(MODELS[self.name], lib, data)

    def judge(self, draws: Mapping[str, Any]) -> tuple[float, float]:
        """The smallest bulk ESS, and the largest miss of a mean or an sd in Monte Carlo errors.

        The errors are of both sides. The reference draws are thinned, so count as independent.
        """
        columns = [np.asarray(draws[site]) for site in self.reference]
        x = np.concatenate([x.reshape(*x.shape[:2], -1) for x in columns], -1)
        mean, sd = np.concatenate(list(self.reference.values())).T
        misses = []
        for values, expected in ((x, mean), ((x - mean) ** 2, sd**2)):
            theirs = values.std((0, 1)) / np.sqrt(self.reference_draws)
            error = np.hypot(array_stats.mcse(values, 0, 1), theirs)
            misses.append((values.mean((0, 1)) - expected) / error)
        return float(array_stats.ess(x, 0, 1).min()), float(np.abs(misses).max())


def load(name: str) -> Posterior:
    """A posterior's data, and the moments of its reference draws."""
    entries = json.loads(data_file("posteriordb.json", "reference").read_text())
    (entry,) = (x for key, x in entries.items() if key.endswith(f"-{name}"))
    moments: dict[str, list] = {}
    for key, x in entry["reference"].items():
        moments.setdefault(key.split("[")[0], []).append((x["mean"], x["sd"]))
    reference = {site: np.array(x) for site, x in moments.items()}
    return Posterior(name, entry["data"], reference, entry["reference_draws"])
