"""``backtest``: models compared by their forecasts from rolling origins."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

from .._checks import check_count
from ..data import (
    Names,
    Table,
    check_complete,
    end_to_end,
    make_table,
    member_lengths,
    positions,
    within_members,
)
from ..data.time import label
from ..nn import as_periods
from ..parts import Spec, Targets, choose_engine
from ..priors import Comparator
from ..results import Fit, Panel, white_noise
from ..results.posterior import rows_of, seeded, table_of
from ..results.predictive import Task, average, check_horizons, losses
from ._fit import fit, table_with_inputs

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
    inputs: Any = None,
    member: str | Sequence[str] | bool | None = None,
    rows_as_steps: bool = False,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Score each model's forecasts of the last ``test_size`` rows. Lower is better.

    Every forecast conditions on the rows up to its origin. Its parameters, and the means and sds
    by which they were standardised, come from no later row.

    Args:
        data: the whole table, as for :func:`fit`. Of a panel, each member's last rows are
            forecast, and the scores are averaged over all of them.
        models: a list of models, or a mapping from names to them. A model is a prior, a mapping
            of arguments of :func:`fit` such as ``{"method": "mle"}``, or "white noise". That
            has each series' sample mean and variance, and their correlations if the complete
            rows outnumber the series.
        test_size: how many of the last rows to forecast.
        horizons: how far ahead to forecast.
        series: the names of the series to score; all by default.
        refit: fit again at every ``refit``-th origin; True means at each, and False fits once.
        window: fit only this many of the latest rows; all of them by default.
        scaled: whether to score each series in units of its sd before the test rows, rather than
            in the data's, so that none dominates the energy score.
        exog: regressors for all rows. Their future values are taken as known.
        inputs: likewise, those that feed through the dynamics, as for :func:`fit`.
        member: the column that says whose each row is, if ``data`` is a panel in one long table.
            False says that a table which looks like a panel is none.
        rows_as_steps: whether each row is the step after the one before, whatever its time.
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
    reading: dict[str, Any] = {"member": member, "rows_as_steps": rows_as_steps}
    whole, names = table_with_inputs(data, exog, inputs, **reading)
    arguments, lengths = _arguments(models, options), member_lengths(whole)
    table, x = end_to_end(whole)
    check_complete(x)
    check_count("test_size", test_size)
    if (shortest := min(lengths, default=len(table))) - test_size < 2:
        rows = f"the {shortest} rows{' of the shortest member' * bool(lengths)}"
        raise ValueError(f"test_size={test_size} leaves too few of {rows} to fit.")
    steps, chosen = check_horizons(horizons, test_size), positions(table.columns, series)
    if not isinstance(refit, bool):
        check_count("refit", refit, 0)
    if window is not None:
        check_count("window", window, 2)
    unit = _usual(_cut(whole, None, -test_size))["sd"].to_numpy() if scaled else None
    # Origins count back from each member's last row.
    origins, every = range(-test_size, 1 - steps[0]), int(refit) or test_size
    blocks = [origins[i : i + every] for i in range(0, len(origins), every)]

    first = _cut(whole, window and -test_size - window, -test_size)
    tables = dict.fromkeys(arguments, whole)
    for name, settings in arguments.items():  # now, so that no fit is lost to a later refusal
        if settings is not None:
            with _naming(name):
                if settings.keys() & {"exog", "inputs"}:  # its own, or none, replace the others
                    bare = whole.in_kind(list(whole.series)) if isinstance(data, Table) else data
                    given = settings.pop("exog", exog), settings.get("inputs", inputs)
                    tables[name], settings["inputs"] = table_with_inputs(bare, *given, **reading)
                elif names:
                    settings["inputs"] = names
                _check_combination(first, settings)

    results = {}
    with tqdm(total=len(arguments) * len(blocks), unit="fit", disable=not progress) as bar:
        for name, settings in arguments.items():
            parts, generator = [], seeded(seed)  # the same noise for all sharpens the comparison
            for block in blocks:
                start = window and block[0] - window
                fits = _fit(name, settings, _cut(tables[name], start, block[0]), seed)
                for at, fitted in enumerate(fits):
                    own = _cut(tables[name].member(at), start, None)
                    later = None if fitted.exog is None else own.regressors().iloc[block[0] :]
                    known = table_of(fitted).regressors(own.frame, later)
                    span = range(len(own.frame) + block.start, len(own.frame) + block.stop)
                    values = rows_of(fitted, own.frame.to_numpy(), known)
                    task = Task(fitted, values, Targets(span, steps, chosen))
                    parts.append(losses(task, generator, unit))
                bar.update()
            results[name] = average(parts, steps, table.columns[chosen])
    return pd.concat(results, names=["model"]).reset_index("model").reset_index(drop=True)


def _arguments(models: Any, shared: dict[str, Any]) -> dict[str, dict[str, Any] | None]:
    """Each model's arguments of ``fit``, by name; None stands for white noise."""
    if isinstance(models, str) or not isinstance(models, Mapping | Sequence) or not models:
        raise ValueError(f"models must be a list of models or a mapping of them, not {models!r}.")
    if isinstance(models, Sequence):
        kinds = [type(x) for x in models if callable(x)]
        named = {type(x).__name__ if kinds.count(type(x)) == 1 else str(x): x for x in models}
        if len(named) < len(models):
            raise ValueError("models holds the same model twice.")
        models = named
    return {str(name): _settings(name, model, shared) for name, model in models.items()}


def _settings(name: str, model: Any, shared: dict[str, Any]) -> dict[str, Any] | None:
    own = {"prior": model} if callable(model) else model
    if isinstance(own, Mapping):
        merged = {**shared, **own}
        if merged.get("method", "nuts") == "nuts" and not isinstance(
            merged.get("prior"), Comparator
        ):
            return merged
        return {key: x for key, x in merged.items() if key in own or key not in _NUTS_OPTIONS}
    if str(model) != WHITE_NOISE:
        raise TypeError(
            f"The model {name!r} must be a prior, a mapping of arguments of fit, or "
            f"{WHITE_NOISE!r}, not {model!r}."
        )
    return None


def can_fit(data: Any, **settings: Any) -> bool:
    """Whether some model and engine take these data and these arguments of ``fit`` together."""
    try:
        _check_combination(make_table(data), settings)
    except ValueError:
        return False
    return True


def _check_combination(table: Table, settings: dict[str, Any]) -> None:
    """Refuse arguments of ``fit`` that no model or engine takes together."""
    given = {key: x for key, x in settings.items() if key in Spec._fields and x is not None}
    spec = Spec(None, lags=1)._replace(**given, members=member_lengths(table))
    spec = spec._replace(
        periods=as_periods(spec.periods), inputs={"": {}} if "inputs" in given else None
    )
    choose_engine(spec, end_to_end(table)[0], settings.get("method", "nuts"))


def _cut(table: Table, start: int | None, stop: int | None) -> Table:
    """Those rows of every member."""
    covariates = table.covariates and [x.iloc[start:stop] for x in table.covariates]
    return replace(table, series=[y.iloc[start:stop] for y in table.series], covariates=covariates)


def _usual(panel: Table) -> pd.DataFrame:
    """Each series' mean over all members, and its sd within them."""
    rows = end_to_end(panel)[0]
    sd = within_members(rows, member_lengths(panel)).std()
    return pd.DataFrame({"mean": rows.mean(), "sd": sd})


@contextlib.contextmanager
def _naming(where: str) -> Iterator[None]:
    """Make each warning and error say which fit it came from."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from error
    for warning in caught:
        warnings.warn(f"{where}: {warning.message}", warning.category, stacklevel=5)


def _fit(name: str, settings: dict[str, Any] | None, table: Table, seed: int) -> Iterable[Fit]:
    """One model's fit of each member."""
    count = len(table.series)
    with _naming(name if count > 1 else f"{name}, fitted up to {label(table.frame.index[-1])}"):
        if settings is None:
            usual = _usual(table) if count > 1 else None
            return [white_noise(table.member(at), usual=usual) for at in range(count)]
        options: Any = {"seed": seed, "progress": False} | settings
        fitted = fit(table, **options)
        if fitted.settings["interrupted"]:
            raise KeyboardInterrupt  # the fit caught it to keep its draws, but the user means it
    return map(fitted.member, fitted.members) if isinstance(fitted, Panel) else [fitted]
