"""What a fit gives back. The figures are in ``plots``, which loads matplotlib on first use."""

import importlib
from typing import TYPE_CHECKING, Any

from ._assemble import assemble
from ._fit import Fit
from ._forecast import Forecast
from ._outliers import gross_outliers
from ._panel import Panel, as_result
from ._report import Section, as_text, describe, report
from ._white_noise import white_noise
from .posterior import Signs

if TYPE_CHECKING:
    from . import plots

__all__ = ["Fit", "Forecast", "Panel", "Signs", "plots"]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module(".plots", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
