"""A fit on one screen: what was fitted, whether to trust it, and what it says.

It reads only the arrays and settings that a fit has, so it suits any combination of parts.
"""

import html
import math
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data import printable, transforms_of
from ..data.time import label
from ._forecast import Forecast
from .posterior import (
    Fitted,
    autocovariances,
    count_draws,
    diagnostics,
    half_lives,
    is_markov,
    law_of,
)
from .predictive import forecast as forecast_of

_WIDTH, _MARGIN = 100, 13
SERIES_SHOWN, _NAME, _WARNINGS = 6, 18, 2  # how many of each fit on a screen; letters of a name
_STEPS, _PATHS = 8, 1000
_INTERVAL = (0.05, 0.95)
# Roots cost the cube of the state's size for each draw. This much takes about half a second.
_WORK, _MOST_DRAWS, _FEWEST_FOR_AN_INTERVAL = 1e8, 1000, 10
_LARGEST_STATE = 1000  # beyond this, the roots of even one draw take seconds
_MOST_DIAGNOSED = 2**23  # bytes of draws; a larger fit was judged once, when it was made
_METHODS = {"nuts": "NUTS", "svi": "SVI", "mle": "maximum likelihood", "exact": "exact sampling"}
_UNITS = {"Y-DEC": "years", "Q-DEC": "quarters", "M": "months"}
# Any other setting describes the model, so that a new part's options show without a word here.
_OF_THE_RUN = {
    "method",
    "prior",
    "chains",
    "draws",
    "seed",
    "device",
    "law",
    "scale",
    "info",
    "interrupted",
}
_USUAL = {"noise": "gaussian", "mean": True, "standardize": True}


class Section(NamedTuple):
    """A heading, the sentences beside it, and any table of text under them."""

    title: str
    text: str
    table: pd.DataFrame | None = None


def describe(fit: Fitted, rows: str | None = None) -> list[Section]:
    """What was read and what was fitted, with any other words for its rows. No draw is read."""
    data, settings = fit.data, fit.settings
    rows = rows or f"{len(data)} rows from {label(data.index[0])} to {label(data.index[-1])}"
    read = f"{data.shape[1]} series ({_listed(data)}), {rows}"
    if gaps := data.isna().sum().sum():
        read += f", {gaps} value(s) missing"
    read += f".{_transforms(data)}"
    if fit.exog is not None:
        read += f" Regressors: {_listed(fit.exog)}."

    options = ", ".join(
        f"{name}={value}"
        for name, value in settings.items()
        if name not in _OF_THE_RUN and (value != _USUAL[name] if name in _USUAL else value)
    )
    model = "VARMA" if "theta" in fit.posterior else "VAR" if "phi" in fit.posterior else "Modes"
    model += f" with {options}, by {_METHODS.get(settings['method'], settings['method'])}"
    if count_draws(fit.posterior) > 1:
        model += ": {chain} x {draw} draws".format_map(fit.posterior.sizes)
    model += "." if fit.complete else ", incomplete."
    if prior := settings.get("prior"):
        model += f" Prior: {textwrap.shorten(prior, 2 * _WIDTH, placeholder=' ...')}."
    return [Section("Data", read), Section("Model", model)]


def report(
    fit: Fitted, forecast: Forecast | str | None = None, *, levels: bool = False
) -> list[Section]:
    """The whole screen. ``forecast`` is one already made, perhaps in ``levels``, or why none is."""
    return [
        *describe(fit),
        section("Convergence", convergence, fit),
        section("Forecast", _outlook, fit, forecast, levels),
        section("Persistence", _persistence, fit),
    ]


def section(title: str, make: Callable[..., Any], *arguments: Any) -> Section:
    """The text that ``make`` gives, or its text and table; or else why it gives none."""
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            made = make(*arguments)
    except (ValueError, RuntimeError) as error:  # a prompt must be able to show any fit
        made = f"Not shown. {error}"
    return Section(title, made) if isinstance(made, str) else Section(title, *made)


def as_text(sections: list[Section]) -> str:
    """For a terminal, with control characters spelled out."""
    lines = []
    for title, text, table in sections:
        lines += textwrap.wrap(
            title.ljust(_MARGIN) + printable(text),
            _WIDTH,
            subsequent_indent=" " * _MARGIN,
            break_long_words=False,
            break_on_hyphens=False,
        )
        if table is not None:
            lines += ["", textwrap.indent(table.rename(index=printable).to_string(), "  "), ""]
    return "\n".join(lines)


def as_html(sections: list[Section]) -> str:
    """For a notebook, with every name escaped."""
    cell = 'style="text-align: left; vertical-align: top"'
    rows = (
        f"<tr><th {cell}>{title}</th><td {cell}>{html.escape(text)}"
        f"{'' if table is None else table.to_html(border=0)}</td></tr>"
        for title, text, table in sections
    )
    return f"<table>{''.join(rows)}</table>"


def _transforms(data: pd.DataFrame) -> str:
    """The logs and differences that the series were read with, and so are reported in."""
    transforms, parts = transforms_of(data), []
    for how in dict.fromkeys(transforms.values()):
        names = [name for name, x in transforms.items() if x == how]
        steps = ["", "differences", "second differences"][how.diff]
        base = "logs" if how.log else "growth rates" if how.growth else ""
        which = _listed(data[names]) if len(transforms) <= SERIES_SHOWN else f"{len(names)} series"
        which = "all" if len(names) == data.shape[1] else which
        parts.append(f"{' of '.join(filter(None, [steps, base]))} ({which})")
    return f" Read as {', '.join(parts)}." if parts else ""


def convergence(fit: Fitted) -> str:
    """The first warnings, or else the figures by which the run passed."""
    if fit.warnings or not fit.complete:
        more = len(fit.warnings[_WARNINGS:])
        text = " ".join(["In doubt.", *fit.warnings[:_WARNINGS]])
        return f"{text} See `warnings` for {more} more." if more else text
    if not is_markov(fit):
        if (converged := fit.settings["info"].get("converged")) is None:
            return "Not in question: no chain or optimiser was run."
        text = "The optimiser converged." if converged else "The optimiser stopped early."
        return f"{text} The draws are approximate." if count_draws(fit.posterior) > 1 else text
    if fit.posterior.nbytes > _MOST_DIAGNOSED:
        return "No problem was found. The summary has R-hat and ESS."
    table = diagnostics(fit.posterior.drop_vars(law_of(fit).derived, errors="ignore"), "ess_bulk")
    divergences = ", no divergence" if "diverging" in fit.sample_stats else ""
    return (
        f"No problem was found: largest R-hat {table['r_hat'].max():.3f}, smallest bulk ESS "
        f"{table['ess_bulk'].min():.0f}{divergences}."
    )


def _outlook(
    fit: Fitted, forecast: Forecast | str | None, levels: bool
) -> str | tuple[str, pd.DataFrame]:
    if isinstance(forecast, str):
        return forecast
    basis = ""
    if forecast is None:
        if fit.exog is not None:
            return "It needs the regressors' next values: forecast(steps, exog=...)."
        few, basis = _thinned(fit, _FEWEST_FOR_AN_INTERVAL)
        forecast = forecast_of(few, _STEPS, samples=_PATHS)
    steps, series = forecast.mean.shape
    shown = sorted({0, (steps - 1) // 2, steps - 1})
    mean = forecast.mean.iloc[shown, :SERIES_SHOWN].rename(index=label)
    table = intervals(mean, forecast.samples.values[:, shown, :SERIES_SHOWN])
    which = f" of the first {SERIES_SHOWN} series" if series > SERIES_SHOWN else ""
    units = (", in levels" if levels else ", not in levels") if transforms_of(fit.data) else ""
    return f"Mean and 90% interval{which}{units}{basis}:", table


def _persistence(fit: Fitted) -> str:
    """A model may have roots and no autocovariances, or the reverse."""
    if law_of(fit).state_size > _LARGEST_STATE:
        return "Slow to work out at this size: see half_lives(draws=...)."
    (few, basis), sentences, lacking = _thinned(fit, 1), [], None
    for sentence in (_slowest_decay, _autocorrelations):
        try:
            sentences.append(sentence(few, basis))
        except ValueError as error:
            lacking = error
    return " ".join(sentences) or str(lacking)


def _slowest_decay(fit: Fitted, basis: str) -> str:
    lives, index, unit = half_lives(fit).values.max(1), fit.data.index, "steps"
    # A row may be every fifth year, or every other quarter.
    if isinstance(index, pd.PeriodIndex) and (np.diff(index.asi8) == 1).all():
        unit = _UNITS.get(index.freqstr, unit)
    middle, low, high = (
        "never" if x == np.inf else f"{x:.{int(x < 10)}f}"
        for x in np.quantile(lives, [0.5, *_INTERVAL], method="nearest")
    )
    text = "never fades" if middle == "never" else f"halves in {middle} {unit}"
    if len(lives) >= _FEWEST_FOR_AN_INTERVAL and low != "never":
        text += f" (90%: {low} to {high})"
    text = f"The slowest part of a shock {text}{basis}."
    if not law_of(fit).stationary:
        text += f" {np.isfinite(lives).mean():.1%} of draws are stationary."
    return text


def _autocorrelations(fit: Fitted, basis: str) -> str:
    names = list(fit.data)[:SERIES_SHOWN]
    own = autocovariances(fit, 1, series=names).values.diagonal(0, 2, 3)
    typical = pd.DataFrame(own[:, 1] / own[:, 0], columns=names).median().dropna()
    pairs = ", ".join(f"{_short(name)} {x:.2f}" for name, x in typical.items())
    return pairs and f"Autocorrelation at one step: {pairs}."


def _thinned(fit: Fitted, fewest: int) -> tuple[Fitted, str]:
    """``fit`` with as many draws as can be worked through at once, and words that say so."""
    wanted = int(np.clip(_WORK // law_of(fit).state_size ** 3, fewest, _MOST_DRAWS))
    each = math.ceil(wanted / fit.posterior.sizes["chain"])
    stride = math.ceil(fit.posterior.sizes["draw"] / each)
    few = fit.posterior.isel(chain=slice(wanted), draw=slice(None, None, stride))
    used, total = count_draws(few), count_draws(fit.posterior)
    basis = f", from {used} of the {total} draws" if used < total else ""
    return replace(fit, posterior=few), basis


def intervals(mean: pd.DataFrame, samples: np.ndarray) -> pd.DataFrame:
    """One row for each column of ``mean``, as text, to the digits that its narrowest one deserves.

    ``samples`` have the shape of ``mean`` after their first axis.
    """
    rows, quantiles = {}, np.quantile(samples, _INTERVAL, axis=0)
    for (name, centres), ends in zip(mean.items(), quantiles.T, strict=True):
        widths = [x for x in np.diff(ends).flat if 0 < x < np.inf]
        digits = 1 - math.floor(math.log10(min(widths) / 2)) if widths else 2
        size, form = centres.abs().max(), ".3g"
        if digits < 6 and size < 1e7:
            form = f".{max(digits, 0)}f"
        elif widths and 0 < size < np.inf:
            form = f".{np.clip(math.floor(math.log10(size)) + 1 + digits, 3, 12)}g"
        cells = zip(centres, ends, strict=True)
        rows[name] = [f"{x:{form}} ({low:{form}}, {high:{form}})" for x, (low, high) in cells]
    return pd.DataFrame(rows, mean.index.rename(None)).T.rename(index=_short)


def _short(name: str) -> str:
    return name if len(name) <= _NAME else f"{name[: _NAME - 9]}...{name[-6:]}"


def _listed(table: pd.DataFrame) -> str:
    names = ", ".join(map(_short, table.columns[:SERIES_SHOWN]))
    return f"{names}, ..." if table.shape[1] > SERIES_SHOWN else names
