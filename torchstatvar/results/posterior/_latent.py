"""The hidden VAR behind noisy series: its path, and how much of each series it explains."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ..._checks import check_count
from ..._limits import check_memory
from ...data import Names
from ...parts import Law
from ._draws import CHUNK_DOUBLES, collect, count_draws, laws, seeded
from ._fitted import Fitted, choose, choose_latent, fitted_rows, law_of
from ._shocks import MEASUREMENT

_POINT_ESTIMATE_PATHS = 1000  # enough for the bands of a chart


class Factors(NamedTuple):
    """The factors at each fitted row, given all of the rows.

    Attributes:
        mean: ``(time, factor)``, without the noise of any sampled path.
        sd: likewise; it counts the doubt about the parameters too.
        samples: ``(sample, time, factor)`` whole paths.
    """

    mean: pd.DataFrame
    sd: pd.DataFrame
    samples: xr.DataArray


def factors(fit: Fitted, *, draws: int | None = None, seed: int = 0) -> Factors:
    """The smoothed factors; without ``factors=``, the series less their measurement errors.

    Args:
        draws: the number of paths: by default one a draw, or 1,000 for a point estimate. Fewer
            than there are draws thin the posterior.
        seed: repeats the paths.

    Returns:
        Their ``mean``, ``sd`` and ``samples``.

    >>> import torchstatvar as tsv
    >>> fit = tsv.fit(tsv.data.example_table(), 1, factors=1, method="mle")
    >>> list(fit.factors().mean)
    ['factor1']
    """
    if draws is None:
        draws = total if (total := count_draws(fit.posterior)) > 1 else _POINT_ESTIMATE_PATHS
    check_count("draws", draws)
    rows, names, generator = fitted_rows(fit), choose_latent(fit, None)[1], seeded(seed)
    used = count_draws(fit.posterior, draws)
    copies = math.ceil(draws / used)
    shared, each = law_of(fit).footprint(rows, len(fit.data))
    check_memory("The factors", 2 * draws * len(fit.data) * len(names), "Take fewer draws")
    block = max(1, CHUNK_DOUBLES // each)
    paths, means, variance = [], [], torch.zeros((), dtype=torch.float64, device="cpu")
    for law in laws(fit, shared + copies * each, used):
        sizes = np.diff([*range(0, copies, block), copies])
        parts = [law.latent(rows, int(size), generator) for size in sizes]
        paths.append(torch.cat([part.samples for part in parts]))
        means.append(parts[0].mean)
        variance = variance + parts[0].sd.square().sum(0) / used
    between, mean = torch.var_mean(torch.cat(means), 0, correction=0)
    centre, sd = (
        pd.DataFrame(x.numpy(), fit.data.index, names) for x in (mean, (variance + between).sqrt())
    )
    coords = {"time": fit.data.index.rename("time"), "factor": names}
    samples = torch.cat(paths, 1).flatten(0, 1)[:draws].numpy()
    return Factors(centre, sd, xr.DataArray(samples, coords, ("sample", *coords), name="factors"))


def factor_shares(fit: Fitted, *, series: Names = None, draws: int | None = None) -> xr.DataArray:
    """Each factor's share of each series' variance about its mean and regressors.

    Args:
        series: the series to keep; all by default.
        draws: thins the posterior to at most this many draws.

    Returns:
        ``(sample, series, factor)``. The last entry of ``factor`` is "(measurement error)", so
        that the shares sum to one.

    >>> import torchstatvar as tsv
    >>> fit = tsv.fit(tsv.data.example_table(), 1, factors=1, method="mle")
    >>> fit.factor_shares()["factor"].values.tolist()
    ['factor1', '(measurement error)']
    """
    at, names = choose(fit, series)

    def compute(law: Law) -> Tensor:
        shares = law.factor_correlations()[:, at].square()
        return torch.cat([shares, 1 - shares.sum(-1, keepdim=True)], -1)

    coords = {"series": names, "factor": np.append(choose_latent(fit, None)[1], MEASUREMENT)}
    return collect(fit, "factor_shares", compute, coords, 0, draws)
