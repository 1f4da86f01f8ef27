"""What a fit gives back. The figures are in :mod:`torchstatvar.results.plots`."""

from ._fit import Fit
from ._forecast import Forecast

__all__ = ["Fit", "Forecast"]
