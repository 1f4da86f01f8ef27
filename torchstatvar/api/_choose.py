"""Which engine fits a model."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..parts import Draws, SeriesModel

METHODS = ("nuts", "svi", "mle")


class Engine(NamedTuple):
    """A way to fit.

    Attributes:
        name: one of ``METHODS``, or "exact" for the comparators' own samplers.
        fit: ``fit(model, run, **options)``.
        allows_wide: whether it takes collinear series, and more series than rows.
    """

    name: str
    fit: Callable[..., Draws]
    allows_wide: bool


def choose_engine(method: str, model: type[SeriesModel], options: Mapping[str, Any]) -> Engine:
    """The engine for ``method``; by default, the closed forms of a model that has them."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
    name = "exact" if method == "nuts" and "exact" in model.engines else method
    if name not in model.engines:
        reason = model.refusals.get("method", f"Choose from {model.engines}.")
        raise ValueError(f"This model cannot be fitted by method={method!r}. {reason}")
    engine = _load(name)
    known = list(inspect.signature(engine.fit).parameters)[2:]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(
            f"fit got the unknown option {unknown[0]!r}; here it takes {known or 'none'}."
        )
    return engine


def _load(name: str) -> Engine:
    """Each is imported on use, since Lightning alone takes seconds."""
    if name == "nuts":
        from ..inference.nuts import fit_nuts

        return Engine(name, fit_nuts, allows_wide=False)
    if name == "svi":
        from ..inference.svi import fit_svi

        return Engine(name, fit_svi, allows_wide=True)
    if name == "mle":
        from ..inference.mle import fit_mle

        return Engine(name, fit_mle, allows_wide=False)
    from ..inference.exact import fit_comparator

    return Engine(name, fit_comparator, allows_wide=True)
