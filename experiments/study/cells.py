"""One model at one size: its fit and its scores, kept in a file of their own."""

import dataclasses
import hashlib
import itertools
import json
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import torchstatvar as tsv
from torchstatvar._files import write_atomically
from torchstatvar.commands._options import parse_prior
from torchstatvar.results._white_noise import white_noise


class Cell(NamedTuple):
    """``model`` holds arguments of ``fit``, with the prior as text; None is white noise."""

    name: str
    model: dict[str, Any] | None
    table: pd.DataFrame
    test_rows: int
    scored: int
    horizons: list[int]
    nuts: dict[str, Any]

    def path(self, folder: Path) -> Path:
        """Named by all that decides the result, so that a changed study reuses no stale cell."""
        nuts = {key: x for key, x in self.nuts.items() if key != "cores"}
        recipe = [self.name, self.model, self.test_rows, self.scored, self.horizons, nuts]
        content = json.dumps(recipe, sort_keys=True).encode() + self.table.to_numpy().tobytes()
        word = "".join(x if x.isalnum() else "-" for x in self.name.lower())
        return (
            folder / f"m{self.table.shape[1]}-{word}-{hashlib.sha256(content).hexdigest()[:8]}.json"
        )

    def run(self, folder: Path) -> dict[str, Any]:
        """The cell's result: from its file if an earlier run finished it."""
        if not (path := self.path(folder)).exists():
            write_atomically(path, json.dumps(self._compute(), indent=1).encode(), overwrite=True)
        return json.loads(path.read_text())

    def _compute(self) -> dict[str, Any]:
        past = self.table.iloc[: -self.test_rows]
        table = (self.table - past.mean()) / past.std()
        train, test = table.iloc[: len(past)], table.iloc[len(past) :]
        began = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are kept in the result
            fit = self._fit(train)
        if fit.settings.get("interrupted"):
            raise KeyboardInterrupt
        if not fit.complete:
            raise RuntimeError(f"{self.name} did not finish: {fit.warnings}")
        seconds = time.process_time() - began
        names = list(table)[: self.scored]
        scores = fit.score(test, self.horizons, names)
        scores["mcse"] = self._monte_carlo_error(fit, test, names)
        return {
            "model": self.name,
            "m": table.shape[1],
            "draws": fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"],
            "cpu_seconds": seconds,
            "stationary": fit.prob_stationary(),
            "warnings": fit.warnings,
            "scores": scores.to_dict("list"),
        }

    def _fit(self, train: pd.DataFrame) -> tsv.Fit:
        if self.model is None:
            return white_noise(train, mean=False)
        arguments = dict(self.model)
        if "prior" in arguments:
            arguments["prior"] = parse_prior(arguments["prior"])
        if isinstance(arguments.get("prior"), tsv.priors.Prior):
            arguments = self.nuts | arguments
        return tsv.fit(train, mean=False, standardize=False, progress=False, **arguments)

    def _monte_carlo_error(self, fit: tsv.Fit, test: pd.DataFrame, names: list[str]) -> np.ndarray:
        """Of the paths, from eight seeds, and of the draws, from the halves of each chain."""

        def variance(fits: list[tsv.Fit], seeds: Iterable[int]) -> np.ndarray:
            pairs = zip(fits, seeds, strict=False)
            scores = [x.score(test, self.horizons, names, seed=seed)["value"] for x, seed in pairs]
            return np.var(scores, axis=0, ddof=1)

        total = variance([fit] * 8, itertools.count(1))
        chains, draws = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
        if draws > 1:
            halves = itertools.product(range(chains), np.array_split(range(draws), 2))
            parts = [fit.posterior.isel(chain=[chain], draw=half) for chain, half in halves]
            fits = [dataclasses.replace(fit, posterior=part) for part in parts]
            total += variance(fits, itertools.repeat(0)) / len(fits)
        return np.sqrt(total)
