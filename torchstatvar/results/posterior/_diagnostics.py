"""The summary table, and the plain warnings that follow from it."""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from ... import _limits
from ._draws import count_draws, walk

_MAX_R_HAT = 1.01  # this and the next are the limits that Vehtari et al. (2021) advise
_MIN_ESS_PER_CHAIN = 100
_MIN_DRAWS = 4  # fewer cannot be split and ranked


def _entry_names(variable: xr.DataArray) -> list[str]:
    axes = [variable[dim].values for dim in variable.dims[2:]]
    if not axes:
        return [str(variable.name)]
    return [f"{variable.name}[{', '.join(map(str, at))}]" for at in itertools.product(*axes)]


def _flat(variable: xr.DataArray) -> np.ndarray:
    return np.asarray(variable.values, dtype=np.float64).reshape(*variable.shape[:2], -1)


def _diagnose(x: np.ndarray, statistic: str, **options: Any) -> np.ndarray:
    """An ArviZ statistic of each column of ``(chain, draw, k)``; NaN for one that never varies."""
    out = np.full(x.shape[-1], np.nan)
    varies = np.ptp(x, axis=(0, 1)) > 0
    if x.shape[1] >= _MIN_DRAWS and varies.any():
        x = x[..., varies]
        if statistic == "rhat" and len(x) == 1:  # one chain is held against itself, by halves
            x = x[0, : x.shape[1] // 2 * 2].reshape(2, -1, x.shape[-1])
        # ArviZ takes tiny values for constants. A power of two rescales without any rounding.
        x = np.ldexp(x, -np.frexp(np.ptp(x, axis=(0, 1)))[1])
        with np.errstate(all="ignore"):
            out[varies] = getattr(array_stats, statistic)(x, chain_axis=0, draw_axis=1, **options)
    return out


def summarize(posterior: xr.Dataset, names: Iterable[str], *, markov: bool) -> pd.DataFrame:
    """One row an entry; with convergence diagnostics if the draws are ``markov`` chains."""
    if not markov and posterior.nbytes > _limits.MAX_HELD_BYTES and count_draws(posterior) > 1:
        return _summarize_in_one_pass(posterior, list(names))
    tables = []
    for name in names:
        x = _flat(posterior[name])
        pooled = x.reshape(x.shape[0] * x.shape[1], -1)
        low, high = np.quantile(pooled, [0.05, 0.95], axis=0)
        sd = pooled.std(0, ddof=1) if len(pooled) > 1 else np.nan
        columns = {"mean": pooled.mean(0), "sd": sd, "q5": low, "q95": high}
        if markov:
            columns["mcse_mean"] = sd / np.sqrt(_diagnose(x, "ess", method="mean"))
            columns["ess_bulk"] = _diagnose(x, "ess", method="bulk")
            columns["ess_tail"] = _diagnose(x, "ess", method="tail", prob=(0.05, 0.95))
            columns["r_hat"] = _diagnose(x, "rhat")
        tables.append(pd.DataFrame(columns, index=_entry_names(posterior[name])))
    return pd.concat(tables).rename_axis("parameter")


class _Running:
    """The mean, the sd and the exact 5% and 95% quantiles of ``total`` rows that come in runs."""

    def __init__(self, total: int, width: int) -> None:
        self.total, self.count = total, 0
        self.mean, self.squares = np.zeros(width), np.zeros(width)
        self.position = 0.05 * (total - 1)
        self.kept = int(self.position) + 2
        self.rows: list[np.ndarray] = []

    def add(self, x: np.ndarray) -> None:
        shift, before = x.mean(0) - self.mean, self.count
        self.count += len(x)
        self.squares += x.var(0) * len(x) + shift**2 * before * len(x) / self.count
        self.mean += shift * len(x) / self.count
        self.rows.append(x)
        if sum(map(len, self.rows)) >= 3 * self.kept:  # only the tails can hold the quantiles
            ordered = self._ordered()
            self.rows = [ordered[: self.kept].copy(), ordered[-self.kept :].copy()]

    def _ordered(self) -> np.ndarray:
        rows, self.rows = np.concatenate(self.rows), []
        rows.sort(0)
        return rows

    def columns(self) -> dict[str, np.ndarray]:
        ordered, (below, weight) = self._ordered(), divmod(self.position, 1)
        low, high = (
            (1 - weight) * x[int(below)] + weight * x[int(below) + 1]
            for x in (ordered, ordered[::-1])
        )
        sd = np.sqrt(self.squares / (self.total - 1))
        return {"mean": self.mean, "sd": sd, "q5": low, "q95": high}


def _summarize_in_one_pass(posterior: xr.Dataset, names: list[str]) -> pd.DataFrame:
    total = count_draws(posterior)
    running = {name: _Running(total, posterior[name].size // total) for name in names}
    for run in walk(posterior, sum(len(x.mean) for x in running.values())):
        for name, statistics in running.items():
            statistics.add(np.asarray(run[name], np.float64).reshape(run.sizes["draw"], -1))
    tables = [pd.DataFrame(x.columns(), _entry_names(posterior[n])) for n, x in running.items()]
    return pd.concat(tables).rename_axis("parameter")


def convergence_problems(posterior: xr.Dataset, stats: xr.Dataset, max_depth: int) -> list[str]:
    """What is wrong with a run of NUTS, in words, each with its remedy."""
    problems = []
    chains, total = posterior.sizes["chain"], posterior.sizes["chain"] * posterior.sizes["draw"]
    if divergences := int(stats["diverging"].sum()):
        problems.append(
            f"{divergences} of {total} transitions diverged, so the draws may be biased. "
            "Raise target_accept (to 0.99, say), or use a tighter prior."
        )
    if (deep := int((stats["tree_depth"] >= max_depth).sum())) > total / 20:
        problems.append(
            f"{deep} of {total} transitions reached max_tree_depth={max_depth}, which slows "
            "mixing. Raise it or warmup, and bring the data to a scale near one."
        )
    sampled = list(posterior.values())
    x = np.concatenate([_flat(variable) for variable in sampled], -1)
    entries = [entry for variable in sampled for entry in _entry_names(variable)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        r_hat, ess = _diagnose(x, "rhat"), _diagnose(x, "ess", method="bulk")
    if np.isnan(ess).all():
        return [*problems, "There are too few distinct draws to judge convergence. Take more."]
    if (r_hat > _MAX_R_HAT).any():
        compared = "chains" if chains > 1 else "two halves of the chain"
        problems.append(
            f"The {compared} disagree: R-hat is above {_MAX_R_HAT} for "
            f"{(r_hat > _MAX_R_HAT).sum()} of {len(entries)} parameters, and "
            f"{np.nanmax(r_hat):.3f} for {entries[np.nanargmax(r_hat)]!r}. Raise draws and warmup."
        )
    if np.nanmin(ess) < _MIN_ESS_PER_CHAIN * chains:
        problems.append(
            f"The effective sample size is only {np.nanmin(ess):.0f} for "
            f"{entries[np.nanargmin(ess)]!r}, below {_MIN_ESS_PER_CHAIN} a chain. Raise draws."
        )
    return problems
