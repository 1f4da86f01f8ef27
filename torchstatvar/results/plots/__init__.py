"""Figures of results. Each function returns its matplotlib figure.

By default that is a new pyplot figure; pass ``figure=`` to draw on one of your own.
"""

from ._fan import fan_chart

__all__ = ["fan_chart"]
