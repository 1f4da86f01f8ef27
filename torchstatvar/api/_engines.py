"""The engines, each imported on use, since Lightning alone takes seconds."""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from ..parts import Draws

_ENGINES = {"nuts": "fit_nuts", "svi": "fit_svi", "mle": "fit_mle", "exact": "fit_comparator"}


def load_engine(name: str, options: Mapping[str, Any]) -> Callable[..., Draws]:
    """``engine(model, run, **options)``, once it is known to take these options."""
    engine = pkgutil.resolve_name(f"torchstatvar.inference.{name}:{_ENGINES[name]}")
    known = list(inspect.signature(engine).parameters)[2:]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(
            f"fit got the unknown option {unknown[0]!r}; here it takes {known or 'none'}."
        )
    return engine
