"""The summary table, and the plain warnings that follow from it."""

import itertools
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ._draws import count_draws, walk
from ._fitted import Fitted, law_of

_MAX_R_HAT = 1.01  # this and the next are the limits that Vehtari et al. (2021) advise
_MIN_ESS_PER_CHAIN = 100
_MIN_DRAWS = 4  # fewer cannot be split and ranked
_TAIL = 0.05
_ESS: dict[str, dict[str, Any]] = {
    "ess_mean": {"method": "mean"},
    "ess_bulk": {"method": "bulk"},
    "ess_tail": {"method": "tail", "prob": (_TAIL, 1 - _TAIL)},
}


def summary(fit: Fitted, variables: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Summarise the posterior, entry by entry.

    After maximum likelihood the sd is the standard error, and the interval a normal one.

    Args:
        variables: names in ``posterior``. By default all but the model's inner ones, such as
            ``a``, ``pacf`` and ``gamma0``.

    Returns:
        One row an entry, with its ``mean``, ``sd`` and 90% interval, ``q5`` to ``q95``. After
        MCMC there are also ``mcse_mean``, ``ess_bulk``, ``ess_tail`` and ``r_hat``.
    """
    known = list(fit.posterior)
    if variables is None:
        variables = [str(name) for name in known if name not in law_of(fit).internal]
    names = [variables] if isinstance(variables, str) else list(variables)
    if not names or set(names) - set(known):
        raise ValueError(f"variables must be some of {known}, not {variables!r}.")
    posterior = fit.posterior[names]
    mean, sd, low, high = _moments_and_tails(posterior)
    if errors := fit.extras.get("standard_errors"):
        sd = _entries(errors[names], 0)
        low, high = (mean + NormalDist().inv_cdf(q) * sd for q in (_TAIL, 1 - _TAIL))
    table = pd.DataFrame({"mean": mean, "sd": sd, "q5": low, "q95": high}, _names(posterior))
    if is_markov(fit):
        found = diagnostics(posterior, *_ESS)
        table = table.assign(mcse_mean=sd / np.sqrt(found.pop("ess_mean")), **found)
    return table


def is_markov(fit: Fitted) -> bool:
    """Whether the draws are those of Markov chains, and so can be judged by R-hat and ESS."""
    return "diverging" in fit.sample_stats or fit.settings["info"].get("markov", False)


def _names(posterior: xr.Dataset) -> pd.Index:
    """One for each entry of a draw, such as ``phi[1, gdp, rate]``."""
    names = [
        f"{name}[{', '.join(at)}]" if at else name
        for name, x in posterior.items()
        for at in itertools.product(*(map(str, x[dim].values) for dim in x.dims[2:]))
    ]
    return pd.Index(names, name="parameter")


def _entries(draws: xr.Dataset, axes: int) -> np.ndarray:
    """All variables side by side in float64, flattened beyond their first ``axes``."""
    flat = [x.values.reshape(*x.shape[:axes], -1) for x in draws.values()]
    return np.concatenate(flat, -1, dtype=np.float64)


def _moments_and_tails(posterior: xr.Dataset) -> tuple[np.ndarray, ...]:
    """Each entry's mean, sd and two exact quantiles, in one pass that holds only the tails."""
    total, width = count_draws(posterior), posterior.nbytes / 8 / count_draws(posterior)
    position = _TAIL * (total - 1)
    kept, rows, sums, squares = int(position) + 2, list[np.ndarray](), 0.0, 0.0
    for run in walk(posterior, width):
        x = _entries(run, 1)
        if not rows:
            origin = x[0].copy()  # about which the sums lose no digits
        rows.append(x)
        sums, squares = sums + (x - origin).sum(0), squares + np.square(x - origin).sum(0)
        if sum(map(len, rows)) >= 3 * kept:
            (x := np.concatenate(rows)).sort(0)
            rows = [x[:kept].copy(), x[-kept:].copy()]
    x = np.concatenate(rows)
    tail = position / max(len(x) - 1, 1)
    low, high = np.quantile(x, [tail, 1 - tail], axis=0, overwrite_input=True)
    variance = (squares - sums**2 / total) / (total - 1 or np.nan)
    return origin + sums / total, np.sqrt(variance), low, high


@np.errstate(all="ignore")
def diagnostics(posterior: xr.Dataset, *sizes: str) -> pd.DataFrame:
    """Each entry's effective ``sizes``, such as "ess_bulk", and "r_hat"; NaN if it is constant."""
    from arviz_stats.base import array_stats  # which takes half as long to import as torch

    table = pd.DataFrame(np.nan, _names(posterior), [*sizes, "r_hat"])
    x = _entries(posterior, 2)
    spread = np.ptp(x, axis=(0, 1))
    if x.shape[1] >= _MIN_DRAWS and (varies := spread > 0).any():
        # ArviZ takes tiny values for constants. A power of two rescales without any rounding.
        x = np.ldexp(x, -np.frexp(spread)[1], out=x)[..., varies]
        for name in sizes:
            table.loc[varies, name] = array_stats.ess(x, 0, 1, **_ESS[name])
        if len(x) == 1:  # one chain is held against itself, by halves
            x = x[0, : x.shape[1] // 2 * 2].reshape(2, -1, x.shape[-1])
        table.loc[varies, "r_hat"] = array_stats.rhat(x, 0, 1)
    return table


def convergence_problems(posterior: xr.Dataset, stats: xr.Dataset, max_depth: int) -> list[str]:
    """What is wrong with a run of NUTS, in words, each with its remedy."""
    problems, chains, total = [], posterior.sizes["chain"], count_draws(posterior)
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
    table = diagnostics(posterior, "ess_bulk")
    ess, r_hat = table["ess_bulk"], table["r_hat"]
    if ess.isna().all():
        problems.append("There are too few distinct draws to judge convergence. Take more.")
    if above := (r_hat > _MAX_R_HAT).sum():
        compared = "chains" if chains > 1 else "two halves of the chain"
        problems.append(
            f"The {compared} disagree: R-hat is above {_MAX_R_HAT} for {above} of {len(table)} "
            f"parameters, and {r_hat.max():.3f} for {r_hat.idxmax()!r}. Raise draws and warmup."
        )
    if ess.min() < _MIN_ESS_PER_CHAIN * chains:
        problems.append(
            f"The effective sample size is only {ess.min():.0f} for {ess.idxmin()!r}, below "
            f"{_MIN_ESS_PER_CHAIN} a chain. Raise draws."
        )
    return problems
