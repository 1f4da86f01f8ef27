"""Posterior means, sds and Monte Carlo errors, and hold-out scores, by the paper's Stan model.

The set-up is the paper's: the first 154 rows of its first m series, standardised, with a mean of
zero, four lags and the exchangeable prior. The data themselves are not shipped. For m = 3,
"sample_autocovariances" holds their sums ``y[:154 - k].T @ y[k:] / 154``, for k from 0 to 4.
"""

import json
from pathlib import Path

ROWS, LAGS = 154, 4


def stans_posterior(m):
    return json.loads(Path(__file__).with_name(f"posterior_m{m}.json").read_text())
