"""``backtest``: models compared by their forecasts from rolling origins."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from .._checks import check_count
from ..data import Names, check_complete, make_table, positions
from ..data.time import label
from ..models import Rows, Targets
from ..priors import Comparator
from ..results import Fit, white_noise
from ..results.posterior import seeded, table_of
from ..results.predictive import Task, average, check_horizons, losses
from ._fit import fit

WHITE_NOISE = "white noise"
_NUTS_OPTIONS = ("sampler", "cores", "target_accept", "max_tree_depth")


def backtest(
    data: Any,
    models: Mapping[str, Any] | Sequence[Any],
    *,
    test_size: int,
    horizons: int | Sequence[int] = (1, 2, 4, 8),
    series: Names = None,
    refit: int | bool = False,
    window: int | None = None,
    scaled: bool = False,
    exog: Any = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Score each model's forecasts of the last ``test_size`` rows. Lower is better.

    Every forecast conditions on the rows up to its origin. Its parameters, and the means and sds
    by which they were standardised, come from no later row.

    Args:
        data: the whole table, as for :func:`fit`.
        models: a list of models, or a mapping from names to them. A model is a prior, a mapping
            of arguments of :func:`fit` such as ``{"method": "mle"}``, or "white noise".
        test_size: how many of the last rows to forecast.
        horizons: how far ahead to forecast.
        series: the names of the series to score; all by default.
        refit: fit again at every ``refit``-th origin; True means at each, and False fits once.
        window: fit only this many of the latest rows; all of them by default.
        scaled: whether to score each series in units of its sd before the test rows, rather than
            in the data's, so that none dominates the energy score.
        exog: regressors for all rows. Their future values are taken as known.
        seed: repeats the fits and the scores.
        progress: whether to show a bar that counts the fits.
        **options: further arguments of :func:`fit` for every model, such as ``lags``. Those of
            NUTS reach only the models that it fits.

    Returns:
        The table of :meth:`Fit.score`, with the column ``model`` first.

    >>> import torchstatvar as tsv
    >>> models = {"Minnesota": tsv.priors.Minnesota(), "naive": "white noise"}
    >>> scores = backtest(tsv.data.example_table(), models, test_size=20, progress=False)
    >>> list(scores)
    ['model', 'horizon', 'metric', 'series', 'value']
    """
    whole, arguments = make_table(data, exog, covariates_name="exog"), _arguments(models, options)
    table, x = whole.frame, None if exog is None else whole.regressors()
    check_complete(whole.regressors())
    check_count("test_size", test_size)
    if (first := len(table) - test_size) < 2:
        raise ValueError(f"test_size={test_size} leaves too few of the {len(table)} rows to fit.")
    steps, chosen = check_horizons(horizons, test_size), positions(table.columns, series)
    check_count("refit", int(refit) if isinstance(refit, bool) else refit, 0)
    if window is not None:
        check_count("window", window, 2)
    unit = table.iloc[:first].std().to_numpy() if scaled else None
    origins, every = range(first, len(table) - steps[0] + 1), int(refit) or test_size
    blocks = [origins[i : i + every] for i in range(0, len(origins), every)]

    results = {}
    with tqdm(total=len(arguments) * len(blocks), unit="fit", disable=not progress) as bar:
        for name, settings in arguments.items():
            parts, generator = [], seeded(seed)  # the same noise for all sharpens the comparison
            for block in blocks:
                start = 0 if window is None else max(block[0] - window, 0)
                past, rows = slice(start, block[0]), table.iloc[start:]
                fitted = _fit(
                    name, settings, table.iloc[past], None if x is None else x.iloc[past], seed
                )
                later = None if fitted.exog is None or x is None else x.iloc[block[0] :]
                span = range(block.start - start, block.stop - start)
                known = table_of(fitted).regressors(rows.index, later).to_numpy()
                task = Task(fitted, Rows(rows.to_numpy(), known), Targets(span, steps, chosen))
                parts.append(losses(task, generator, unit))
                bar.update()
            joined = {key: np.concatenate([part[key] for part in parts], 1) for key in parts[0]}
            results[name] = average(joined, steps, list(table.columns[chosen]))
    return pd.concat(results, names=["model"]).reset_index("model").reset_index(drop=True)


def _arguments(models: Any, shared: dict[str, Any]) -> dict[str, dict[str, Any] | None]:
    """Each model's arguments of ``fit``, by name; None stands for white noise."""
    if isinstance(models, str) or not isinstance(models, Mapping | Sequence) or not models:
        raise ValueError(f"models must be a list of models or a mapping of them, not {models!r}.")
    if not isinstance(models, Mapping):
        short = [type(x).__name__ if callable(x) else str(x) for x in models]
        pairs = zip(short, models, strict=True)
        named = {name if short.count(name) == 1 else str(x): x for name, x in pairs}
        if len(named) < len(models):
            raise ValueError("models holds the same model twice.")
        models = named
    arguments: dict[str, dict[str, Any] | None] = {}
    for name, model in models.items():
        if isinstance(model, str) and model == WHITE_NOISE:
            arguments[str(name)] = None
            continue
        if not (callable(model) or isinstance(model, Mapping)):
            raise TypeError(
                f"The model {name!r} must be a prior, a mapping of arguments of fit, or "
                f"{WHITE_NOISE!r}, not {model!r}."
            )
        own = dict(model) if isinstance(model, Mapping) else {"prior": model}
        merged = shared | own
        exact = isinstance(merged.get("prior"), Comparator)
        sampled = merged.get("method", "nuts") == "nuts" and not exact
        arguments[str(name)] = {
            key: x for key, x in merged.items() if sampled or key in own or key not in _NUTS_OPTIONS
        }
    return arguments


def _fit(
    name: str, settings: dict[str, Any] | None, rows: pd.DataFrame, exog: Any, seed: int
) -> Fit:
    """Fit one model, and say in each warning and error which fit it was."""
    where = f"{name}, fitted up to {label(rows.index[-1])}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if settings is None:
                fitted = white_noise(rows)
            else:
                fitted = fit(rows, **({"exog": exog, "seed": seed, "progress": False} | settings))
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from error
    if fitted.settings.get("interrupted"):
        raise KeyboardInterrupt  # the fit caught it to keep its draws, but the user meant to stop
    for warning in caught:
        warnings.warn(f"{where}: {warning.message}", warning.category, stacklevel=3)
    return fitted
