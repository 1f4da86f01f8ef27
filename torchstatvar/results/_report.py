"""A fit on one screen: what was fitted, whether to trust it, and what it says.

It asks only what the law contract offers, and leaves out what a kind of model lacks.
"""

import html
import math
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data import Transform, printable, transforms_of
from ..data.time import label
from ._forecast import Forecast
from .posterior import (
    Fitted,
    autocovariances,
    count_draws,
    half_lives,
    law_of,
    summarize,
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
# Any other setting describes the model, so that a new kind's options show without a word here.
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


def describe(fit: Fitted) -> list[Section]:
    """What was read and what was fitted. No draw is looked at."""
    return [Section("Data", _data(fit)), Section("Model", model_text(fit))]


def report(
    fit: Fitted, forecast: Forecast | str | None = None, *, levels: bool = False
) -> list[Section]:
    """The whole screen. ``forecast`` is one already made, perhaps in ``levels``, or why none is."""
    parts: dict[str, Callable[[], tuple[str, pd.DataFrame | None]]] = {
        "Convergence": lambda: (convergence_text(fit), None),
        "Forecast": lambda: _outlook(fit, forecast, levels),
        "Persistence": lambda: (_persistence(fit), None),
    }
    sections = describe(fit)
    for title, make in parts.items():
        try:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                sections.append(Section(title, *make()))
        except (ValueError, RuntimeError) as error:  # a prompt must be able to show any fit
            sections.append(Section(title, f"Not shown. {error}"))
    return sections


def as_text(sections: list[Section]) -> str:
    """For a terminal, with control characters spelled out."""
    lines = []
    for title, text, table in sections:
        lines += textwrap.wrap(
            printable(text),
            _WIDTH,
            initial_indent=title.ljust(_MARGIN),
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


def _data(fit: Fitted) -> str:
    rows, index = len(fit.data), fit.data.index
    text = f"{fit.data.shape[1]} series ({series_names(fit.data)}), {rows} rows from "
    text += f"{label(index[0])} to {label(index[-1])}"
    if gaps := int(fit.data.isna().to_numpy().sum()):
        text += f", {gaps} value(s) missing"
    text += "." + _transforms(fit.data)
    return text if fit.exog is None else f"{text} Regressors: {series_names(fit.exog)}."


def _transforms(data: pd.DataFrame) -> str:
    """The logs and differences that the series were read with, and so are reported in."""
    groups: dict[Transform, list[str]] = {}
    for name, how in transforms_of(data).items():
        groups.setdefault(how, []).append(name)
    parts, are_few = [], sum(map(len, groups.values())) <= SERIES_SHOWN
    for how, names in groups.items():
        steps = ["", "differences", "second differences"][how.diff]
        base = "logs" if how.log else "growth rates" if how.growth else ""
        which = series_names(data[names]) if are_few else f"{len(names)} series"
        which = "all" if len(names) == data.shape[1] else which
        parts.append(f"{' of '.join(filter(None, [steps, base]))} ({which})")
    return f" Read as {', '.join(parts)}." if parts else ""


def model_text(fit: Fitted) -> str:
    settings, sizes = fit.settings, fit.posterior.sizes
    options = [
        f"{name}={value}"
        for name, value in settings.items()
        if name not in _OF_THE_RUN and (value != _USUAL[name] if name in _USUAL else value)
    ]
    kind = law_of(fit).kind.replace("_", " ").replace("varma", "VARMA")
    kind = " ".join(word.upper() if word == "var" else word for word in kind.split())
    text = f"{kind} with {', '.join(options)}" if options else kind
    text += f", by {_METHODS.get(settings['method'], settings['method'])}"
    if count_draws(fit.posterior) > 1:
        text += f": {sizes['chain']} x {sizes['draw']} draws"
    text += "." if fit.complete else ", incomplete."
    prior = textwrap.shorten(settings.get("prior") or "", 2 * _WIDTH, placeholder=" ...")
    return text[0].upper() + text[1:] + (f" Prior: {prior}." if prior else "")


def convergence_text(fit: Fitted) -> str:
    if fit.warnings or not fit.complete:
        more = len(fit.warnings) - _WARNINGS
        rest = [f"See `warnings` for {more} more."] if more > 0 else []
        return " ".join(["In doubt.", *fit.warnings[:_WARNINGS], *rest])
    info = fit.settings.get("info", {})
    if "diverging" not in fit.sample_stats and not info.get("markov"):
        if "converged" not in info:
            return "Not in question: no chain or optimiser was run."
        stopped = (
            "The optimiser converged." if info["converged"] else "The optimiser stopped early."
        )
        return stopped + (" The draws are approximate." if count_draws(fit.posterior) > 1 else "")
    if fit.posterior.nbytes > _MOST_DIAGNOSED:
        return "No problem was found. The summary has R-hat and ESS."
    names = [str(name) for name in fit.posterior if name not in law_of(fit).derived]
    table = summarize(fit.posterior, names, markov=True)
    divergences = ", no divergence" if "diverging" in fit.sample_stats else ""
    return (
        f"No problem was found: largest R-hat {table['r_hat'].max():.3f}, smallest bulk ESS "
        f"{table['ess_bulk'].min():.0f}{divergences}."
    )


def _outlook(
    fit: Fitted, forecast: Forecast | str | None, levels: bool
) -> tuple[str, pd.DataFrame | None]:
    if isinstance(forecast, str):
        return forecast, None
    basis = ""
    if forecast is None:
        if fit.exog is not None:
            return "It needs the regressors' next values: forecast(steps, exog=...).", None
        few = _thinned(fit, _FEWEST_FOR_AN_INTERVAL)
        forecast, basis = forecast_of(few, _STEPS, samples=_PATHS), _basis(few, fit)
    steps, series = forecast.mean.shape
    shown = sorted({0, (steps - 1) // 2, steps - 1})
    mean = forecast.mean.to_numpy()[shown, :SERIES_SHOWN]
    low, high = np.quantile(forecast.samples.values[:, shown, :SERIES_SHOWN], _INTERVAL, axis=0)
    table = pd.DataFrame(
        [_intervals(*(x[:, j] for x in (mean, low, high))) for j in range(mean.shape[1])],
        [short_name(name) for name in forecast.mean.columns[:SERIES_SHOWN]],
        [label(forecast.index[at]) for at in shown],
    )
    which = f" of the first {SERIES_SHOWN} series" if series > SERIES_SHOWN else ""
    units = (", in levels" if levels else ", not in levels") if transforms_of(fit.data) else ""
    return f"Mean and 90% interval{which}{units}{basis}:", table


def _persistence(fit: Fitted) -> str:
    law = law_of(fit)
    if law.state_size > _LARGEST_STATE:
        return "Slow to work out at this size: see half_lives(draws=...)."
    few, sentences, lacking = _thinned(fit, 1), [], None
    for sentence in (lambda: _slowest_decay(few, _basis(few, fit)), lambda: _autocorrelations(few)):
        try:
            sentences.append(sentence())
        except ValueError as error:  # a law may have one and not the other
            lacking = error
    return " ".join(sentences) or str(lacking)


def _slowest_decay(fit: Fitted, basis: str) -> str:
    lives = half_lives(fit).values.max(1)
    low, middle, high = np.quantile(lives, [_INTERVAL[0], 0.5, _INTERVAL[1]], method="nearest")
    text = "The slowest part of a shock " + (
        f"halves in {_count(middle)} {_unit(fit.data.index)}" if middle < np.inf else "never fades"
    )
    if len(lives) >= _FEWEST_FOR_AN_INTERVAL and low < np.inf:
        text += f" (90%: {_count(low)} to {_count(high)})"
    text += f"{basis}."
    if not law_of(fit).stationary:
        text += f" {np.isfinite(lives).mean():.1%} of draws are stationary."
    return text


def _autocorrelations(fit: Fitted) -> str:
    names = list(fit.data.columns[:SERIES_SHOWN])
    own = autocovariances(fit, 1, series=names).values.diagonal(axis1=2, axis2=3)
    if np.isnan(typical := np.nanmedian(own[:, 1] / own[:, 0], axis=0)).all():
        return ""
    pairs = (f"{short_name(name)} {x:.2f}" for name, x in zip(names, typical, strict=True))
    return f"Autocorrelation at one step: {', '.join(pairs)}."


def _thinned(fit: Fitted, fewest: int) -> Fitted:
    """``fit`` with as many draws as can be worked through at once. None of them is read."""
    wanted = int(np.clip(_WORK // law_of(fit).state_size ** 3, fewest, _MOST_DRAWS))
    each = math.ceil(wanted / fit.posterior.sizes["chain"])
    stride = math.ceil(fit.posterior.sizes["draw"] / each)
    few = fit.posterior.isel(chain=slice(wanted), draw=slice(None, None, stride))
    return replace(fit, posterior=few)


def _basis(few: Fitted, fit: Fitted) -> str:
    used, total = count_draws(few.posterior), count_draws(fit.posterior)
    return f", from {used} of the {total} draws" if used < total else ""


def _intervals(mean: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[str]:
    """To the digits that the narrowest interval deserves."""
    widths = (high - low)[np.isfinite(high - low) & (high > low)]
    digits = 1 - math.floor(math.log10(widths.min() / 2)) if len(widths) else 2
    size, form = np.abs(mean).max(), ".3g"
    if digits < 6 and size < 1e7:
        form = f".{max(digits, 0)}f"
    elif len(widths) and 0 < size < np.inf:
        before_the_point = math.floor(math.log10(size)) + 1
        form = f".{np.clip(before_the_point + digits, 3, 12)}g"
    return [f"{x:{form}} ({a:{form}}, {b:{form}})" for x, a, b in zip(mean, low, high, strict=True)]


def _count(steps: float) -> str:
    return "never" if steps == np.inf else f"{steps:.{int(steps < 10)}f}"


def _unit(index: pd.Index) -> str:
    units = {"Y-DEC": "years", "Q-DEC": "quarters", "M": "months"}
    # A row may be every fifth year, or every other quarter.
    is_every_period = isinstance(index, pd.PeriodIndex) and (np.diff(index.asi8) == 1).all()
    return units.get(index.freqstr, "steps") if is_every_period else "steps"


def short_name(name: str) -> str:
    return name if len(name) <= _NAME else f"{name[: _NAME - 9]}...{name[-6:]}"


def series_names(table: pd.DataFrame) -> str:
    return ", ".join(
        [*map(short_name, table.columns[:SERIES_SHOWN]), *["..."] * (table.shape[1] > SERIES_SHOWN)]
    )
