"""What a fit gives back."""

from ._fit import Fit

__all__ = ["Fit"]
