"""Which engine fits a request, and what that engine cannot take."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from .._limits import check_memory, check_model_size
from ..inference import Draws
from ..maps import MAX_COMPILED_STATES
from ..priors import Comparator


def _nuts() -> Callable[..., Draws]:
    from ..inference.nuts import fit_nuts

    return fit_nuts


def _svi() -> Callable[..., Draws]:
    from ..inference.svi import fit_svi

    return fit_svi


def _mle() -> Callable[..., Draws]:
    from ..inference.mle import fit_mle

    return fit_mle


METHODS = {"nuts": _nuts, "svi": _svi, "mle": _mle}


class Engine(NamedTuple):
    """A way to fit.

    Attributes:
        name: one of ``METHODS``, or "exact" for the comparators' own samplers.
        fit: ``fit(model, run, **options)``.
    """

    name: str
    fit: Callable[..., Draws]

    @property
    def allows_wide(self) -> bool:
        """Whether it takes collinear series, and more series than rows."""
        return self.name in ("svi", "exact")

    def check(self, table: pd.DataFrame, lags: int, ma_lags: int, total_draws: int) -> None:
        """Refuse what this engine cannot fit, before anything large is allocated."""
        dim, order = table.shape[1], lags + ma_lags
        check_model_size(dim, lags, ma_lags, self.name)
        if self.name == "nuts":
            size = total_draws * (5 * order + 4) * dim**2
            check_memory("The draws", size, "Take fewer draws, use SVI (method='svi')")
        elif self.name == "exact":
            _check_comparable(table, ma_lags)
            size = 2 * total_draws * (lags + 1) * dim**2  # as fitted, and in the data's units
            check_memory("The draws", size, "Take fewer draws or chains")
        elif self.name == "mle":
            check_memory("L-BFGS", 150 * (order + 1) * dim**2, "Use fewer series or lags")
        if ma_lags:
            # The compiled filter keeps one variance a row, and the scan's gradient dozens.
            states = dim * max(lags, ma_lags + 1)
            size = len(table) * states**2 * (2 if states <= MAX_COMPILED_STATES else 60)
            check_memory("The filter of this VARMA", size, "Use fewer series, or no ma_lags")


def choose_engine(method: str, prior: object, options: Mapping[str, Any]) -> Engine:
    """The engine for ``method``, unless ``prior`` is a comparator, which brings its own."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {tuple(METHODS)}, not {method!r}.")
    if isinstance(prior, type):
        raise TypeError(f"prior must be an instance: pass {prior.__name__}(), with the brackets.")
    if not callable(prior):
        raise TypeError(f"prior must be one of torchstatvar.priors, or a callable, not {prior!r}.")
    if not isinstance(prior, Comparator):
        engine = Engine(method, METHODS[method]())
    elif method == "nuts":
        from ..inference.exact import fit_comparator

        engine = Engine("exact", fit_comparator)
    else:
        raise ValueError(
            f"{type(prior).__name__} has an exact sampler of its own, and cannot be fitted by "
            f"method={method!r}. Leave method out, or use a stationary prior."
        )
    known = list(inspect.signature(engine.fit).parameters)[2:]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(
            f"fit got the unknown option {unknown[0]!r}; here it takes {known or 'none'}."
        )
    return engine


def _check_comparable(table: pd.DataFrame, ma_lags: int) -> None:
    if ma_lags:
        raise ValueError(
            "The Minnesota and semi-conjugate priors have no moving-average part. "
            "Leave ma_lags out, or use a stationary prior."
        )
    if (missing := table.isna()).any(axis=None):
        series = missing.any().idxmax()
        raise ValueError(
            f"The Minnesota and semi-conjugate priors need complete data, but {series!r} has no "
            f"value for {missing[series].idxmax()}. Use a stationary prior, which takes gaps."
        )
