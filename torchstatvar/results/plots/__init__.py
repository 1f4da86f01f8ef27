"""Figures of results. Each function returns its matplotlib figure.

By default that is a new pyplot figure; pass ``figure=`` to draw on one of your own.
"""

from ._bands import factor_chart, fan_chart, response_grid, volatility_chart
from ._canvas import as_png
from ._network import MAX_NODES, lag_network
from ._parameters import loading_heatmap, order_chart, pacf_heatmap, root_circle
from ._scores import score_chart

__all__ = [
    "factor_chart",
    "fan_chart",
    "lag_network",
    "loading_heatmap",
    "order_chart",
    "pacf_heatmap",
    "response_grid",
    "root_circle",
    "score_chart",
    "volatility_chart",
]
