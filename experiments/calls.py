"""What every public call on a fit costs, for every part, at a usual size and at ten times that.

The usual size is 200 rows of 4 series at 2 lags, with 8 steps ahead and 20 held-out rows. The large
one has ten times the rows, steps and held-out rows. Both have ``--draws`` draws, but forecasts and
printing are also timed at the 4,000 of a default fit. The last table sets our draws beside
statsmodels' ``VARMAX`` at fixed parameters. Times are the least CPU time of a few calls.
"""

import argparse
import dataclasses
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchstatvar as tsv

SERIES, LAGS = 4, 2
PARTS: dict[str, dict[str, Any]] = {
    "VAR": {},
    "gaps": {},
    "VARMA": {"ma_lags": 1},
    "periods": {"periods": 12},
    "periods alone": {"periods": 12, "lags": 0},
    "factors": {"factors": 2},
    "error": {"measurement_error": True},
    "aggregate": {"aggregate": {"y1": "growth"}},
    "Student t": {"noise": "student_t"},
    "volatility": {"noise": "stochastic_volatility"},
    "panel": {},
}
Calls = dict[str, Callable[[], object]]


def simulate(rows: int) -> pd.DataFrame:
    torch.manual_seed(0)
    dynamics = tsv.to_var(0.3 * torch.randn(LAGS, SERIES, SERIES), torch.eye(SERIES))
    values = tsv.distributions.VAR(dynamics, rows).sample().double().numpy()
    return pd.DataFrame(values, columns=[f"y{i + 1}" for i in range(SERIES)])


def fitted(part: str, scale: int) -> tuple[tsv.Fit, pd.DataFrame]:
    """A rough fit, whose calls cost what a converged one's do, and the rows that follow it."""
    table = simulate(220 * scale)
    if part == "gaps":
        table = table.mask(np.random.default_rng(0).random(table.shape) < 0.05)
    if part == "aggregate":
        table["y1"] = table["y1"].where(table.index % 3 == 2)
    train, test = table[: 200 * scale], table[200 * scale :]
    options = {"lags": LAGS, "method": "svi", "max_steps": 2, "draws": 10} | PARTS[part]
    if part == "panel":
        return tsv.fit({"a": train, "b": train[:50]}, progress=False, **options).member("a"), test
    return tsv.fit(train, progress=False, **options), test


def with_draws(fit: tsv.Fit, draws: int) -> tsv.Fit:
    posterior = fit.posterior.isel(draw=np.arange(draws) % fit.posterior.sizes["draw"])
    return dataclasses.replace(fit, posterior=posterior.assign_coords(draw=np.arange(draws)))


def calls_of(fit: tsv.Fit, test: pd.DataFrame, steps: int) -> Calls:
    calls: Calls = {
        "forecast": lambda: fit.forecast(steps),
        "forecast(given=)": lambda: fit.forecast(steps, given={"y2": 0.0}),
        "forecast(new=)": lambda: fit.forecast(8, new=test),
        "score": lambda: fit.score(test),
        "msfe": lambda: fit.msfe(test),
        "impulse_responses": lambda: fit.impulse_responses(steps),
        "variance_decomposition": lambda: fit.variance_decomposition(steps),
        "autocovariances": lambda: fit.autocovariances(steps),
        "print": lambda: repr(fit),
    }
    plain = (
        "historical_decomposition residuals log_likelihood impute spectral_density roots summary"
    )
    return calls | {x: getattr(fit, x) for x in (*plain.split(), "factors", "volatility")}


def seconds(call: Callable[[], object]) -> float:
    """The least CPU time of a few calls, or NaN for a call that the part refuses."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 0.5:
        began = time.process_time()
        try:
            call()
        except ValueError:
            return np.nan
        times.append(time.process_time() - began)
    return min(times)


def measure(part: str, draws: int) -> dict[str, dict[str, float]]:
    (small, test), (large, later) = fitted(part, 1), fitted(part, 10)
    for call in calls_of(with_draws(small, 2), test, 8).values():  # which loads the kernels
        seconds(call)
    default = calls_of(with_draws(small, 4000), test, 8)
    sizes = {
        "usual": calls_of(with_draws(small, draws), test, 8),
        "large": calls_of(with_draws(large, draws), later, 80),
        "default": {name: default[name] for name in ("forecast", "print")},
    }
    return {size: {k: seconds(x) for k, x in calls.items()} for size, calls in sizes.items()}


def beside_statsmodels(rows: int, draws: int) -> dict[str, float]:
    """For a VARMA(2, 1), our time for each of so many draws over statsmodels' time for one."""
    from statsmodels.tsa.statespace.varmax import VARMAX

    fit = with_draws(fitted("VARMA", rows // 200)[0], draws)
    warnings.simplefilter("ignore")  # again, since statsmodels turns its own on
    model, steps = VARMAX(fit.data, order=(LAGS, 1)), rows // 25
    at = model.start_params
    filtered = model.filter(at, cov_type="none")
    pairs = {
        "log_likelihood": (fit.log_likelihood, lambda: model.loglikeobs(at)),
        "residuals": (fit.residuals, lambda: model.filter(at, cov_type="none").resid),
        "forecast": (
            lambda: fit.forecast(steps, samples=100 * draws),
            lambda: model.filter(at, cov_type="none").simulate(
                steps, anchor="end", repetitions=100
            ),
        ),
        "impulse_responses": (
            lambda: fit.impulse_responses(steps),
            lambda: [filtered.impulse_responses(steps, i, True) for i in range(SERIES)],
        ),
        "historical_decomposition": (
            fit.historical_decomposition,
            lambda: model.smooth(at, cov_type="none").get_smoothed_decomposition(),
        ),
    }
    if rows > 200:  # its memory grows with the square of the rows
        del pairs["historical_decomposition"]
    return {name: seconds(ours) / draws / seconds(peer) for name, (ours, peer) in pairs.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--draws", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    found = {part: measure(part, args.draws) for part in args.parts}
    usual, large, default = (
        pd.DataFrame({part: x[size] for part, x in found.items()})
        for size in ("usual", "large", "default")
    )
    tables = {
        f"Milliseconds at the usual size, with {args.draws} draws": 1e3 * usual,
        "Time at ten times the size, over that": large / usual,
        "Milliseconds with 4,000 draws": 1e3 * default,
        "Time over statsmodels', by rows and draws": pd.DataFrame(
            {(n, k): beside_statsmodels(n, k) for n in (200, 2000) for k in (1, args.draws)}
        ),
    }
    for title, table in tables.items():
        print(f"{title}\n{table.to_string(float_format='{:.1f}'.format, na_rep='')}\n")


if __name__ == "__main__":
    main()
