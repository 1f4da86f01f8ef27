"""Whatever joins tables, engines and results."""

from ._backtest import WHITE_NOISE, backtest, can_fit
from ._fit import fit
from ._load import load
from ._predictive import predictive
from ._sample import sample

__all__ = ["fit", "load", "predictive", "sample"]
