"""Forecasts of held-out rows from rolling origins."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from ...data import Names, check_horizon, positions
from ...parts import Prediction, Rows, Targets, check_count_data
from ..posterior import Fitted, count_draws, law_of, laws, rows_of, table_of


class Task(NamedTuple):
    """Some ``targets`` among ``rows``, which begin with those of the fit.

    ``draws`` thins its posterior.
    """

    fit: Fitted
    rows: Rows
    targets: Targets
    draws: int | None = None

    @classmethod
    def of(cls, fit: Fitted, test: Any, horizons: Any, series: Names, exog: Any) -> "Task":
        """Every origin from the end of the fitted rows to the last but one of ``test``."""
        table = table_of(fit).with_rows(test, "test", revise=False)
        if law_of(fit).spec.counts:
            check_count_data(table)
        horizons = check_horizons(horizons, len(table) - len(fit.data))
        x, chosen = table_of(fit).regressors(table, exog), positions(table.columns, series)
        targets = Targets(range(len(fit.data), len(table)), horizons, chosen)
        return cls(fit, rows_of(fit, table.to_numpy(), x), targets)

    def draw_count(self) -> int:
        """How many draws its predictions have in all."""
        return count_draws(self.fit.posterior, self.draws)

    def outcomes(self) -> np.ndarray:
        """What happened, ``(horizon, origin, series)``, with NaN where that is not known."""
        return self.targets.outcomes(self.rows.values)

    def predictions(self, copies: int, generator: torch.Generator) -> Iterator[Prediction]:
        """The forecasts by batches of draws, with ``copies`` samples of each."""
        law, origins = law_of(self.fit), self.targets.origins
        start = law.relevant_from(self.rows.values[: origins[0]])
        rows = self.rows.cut(start, int(self.targets.rows().max()) + 1)
        targets = self.targets._replace(origins=range(origins.start - start, origins.stop - start))
        shared, each = law.footprint(rows)
        cost = shared + (4 + copies + law.uncertain_entries(rows)) * self.outcomes().size
        if not law.spec.is_gaussian:  # whose paths are simulated
            cost += max(copies, 1) * (each + 6 * len(origins) * law.state_size)
        for law in laws(self.fit, cost, self.draws):
            yield law.predict(rows, targets, copies, generator)


def check_horizons(horizons: Any, rows: int) -> list[int]:
    """Distinct horizons in order, each within the ``rows`` that are held out."""
    values = [horizons] if np.ndim(horizons) == 0 else list(horizons)
    for horizon in values:
        check_horizon("horizons", horizon)
    if not values or max(values) > rows:
        raise ValueError(
            f"horizons must lie from 1 to {rows}, the number of held-out rows, not {horizons!r}."
        )
    return sorted({int(horizon) for horizon in values})
