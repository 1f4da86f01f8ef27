"""The Pyro model behind ``fit``: observed series around a regression mean."""

import math
from contextlib import AbstractContextManager
from typing import cast

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_factor, site_is_subsample
from torch import Tensor

from ...distributions import VAR
from ...maps import Dynamics, VARMADynamics, unconstrain
from ...priors import Prior
from ...process import Compressed, varma_log_likelihood
from ._moving_average import PriorLike as PriorLike
from ._moving_average import sample_var, sample_varma

_SLOPE_SCALE = 2.5


class ObservedModel:
    """``y[t] = mean + exog[t] @ beta + x[t]``, where x is a VAR or VARMA from ``prior``.

    ``mean`` and ``beta`` are the rows of one site, "coef". Their normal prior is centred on least
    squares, and holds no more than one row does: the level's sd is that of the series about its
    regression, and a slope's is 2.5 times its standard error from one row. So a fit does not
    depend on the regressors' units, nor on how much of a series they explain.

    Args:
        y: ``(n, m)`` float64 series, with NaN where a cell was not observed.
        exog: ``(n, k)`` regressors, centred if ``mean``; k may be zero.
    """

    def __init__(
        self, y: Tensor, exog: Tensor, *, prior: PriorLike, lags: int, ma_lags: int, mean: bool
    ) -> None:
        self.y, self.prior, self.lags, self.ma_lags, self.mean = y, prior, lags, ma_lags, mean
        self.dim = y.shape[1]
        self.x = torch.cat([y.new_ones(len(y), int(mean)), exog], 1)
        self.coef_loc = _least_squares(y, self.x)
        sd = (y - self.x @ self.coef_loc).square().nanmean(0).sqrt()
        errors = math.sqrt(len(y)) * torch.linalg.pinv(self.x).norm(dim=1)
        self.coef_scale = _SLOPE_SCALE * errors[:, None] * sd
        if mean:
            self.coef_scale[0] = sd
        self.compressed = None if ma_lags or y.isnan().any() else Compressed.of(y, self.x, lags)

    def sample_parameters(self) -> tuple[Dynamics | VARMADynamics, Tensor | None]:
        """Sample every latent site, and return the dynamics and ``coef``, if there is one."""
        dyn: Dynamics | VARMADynamics
        if self.ma_lags:
            dyn = sample_varma(self.prior, self.dim, self.lags, self.ma_lags)
        else:
            dyn = sample_var(self.prior, self.dim, self.lags)
        if not self.x.shape[1]:
            return dyn, None
        return dyn, pyro.sample("coef", dist.Normal(self.coef_loc, self.coef_scale).to_event(2))

    def log_likelihood(self, dyn: Dynamics | VARMADynamics, coef: Tensor | None) -> Tensor:
        """The exact log likelihood. For a VAR of complete data its cost does not grow with n."""
        if self.compressed is not None and isinstance(dyn, Dynamics):
            return self.compressed.log_likelihood(dyn, coef)
        loc = None if coef is None else self.x @ coef
        if isinstance(dyn, VARMADynamics):
            return varma_log_likelihood(dyn, self.y, loc=loc)
        return VAR(dyn, len(self.y), loc).log_prob(self.y)

    def __call__(self) -> None:
        pyro.factor("y", self.log_likelihood(*self.sample_parameters()))


def _least_squares(y: Tensor, x: Tensor) -> Tensor:
    """The ``(k, m)`` coefficients, each series' from the rows where it was observed."""
    columns = (torch.linalg.pinv(x * (v == v)[:, None]) @ v.nan_to_num() for v in y.mT)
    return torch.stack(list(columns), -1)


def describe_draw(model: ObservedModel, feed: AbstractContextManager) -> dict[str, Tensor]:
    """Everything that a posterior holds of a draw, whose sites the Pyro handler ``feed`` sets."""
    with torch.no_grad(), pyro.validation_enabled(False), pyro.poutine.trace() as traced, feed:
        dyn, _ = model.sample_parameters()
    draw = {
        name: cast(Tensor, site["value"])
        for name, site in traced.trace.nodes.items()
        if site["type"] == "sample" and not (site_is_subsample(site) or site_is_factor(site))
    }
    if isinstance(model.prior, Prior):  # a non-centred prior's own coordinates repeat A
        draw = {name: x for name, x in draw.items() if not name.endswith("_raw")}
    draw |= describe_dynamics(dyn)
    for a, pacf in (("a", "pacf"), ("ma_a", "ma_pacf")):
        if pacf in draw and (a not in draw or draw[a].shape != draw[pacf].shape):
            draw[a] = unconstrain(draw[pacf], "symmetric")
    return draw


def describe_dynamics(dyn: Dynamics | VARMADynamics) -> dict[str, Tensor]:
    """What a posterior holds of the dynamics. A pure moving average has no "phi" or "pacf"."""
    names = ["sigma", "gamma0", *["phi", "pacf"] * bool(dyn.lags)]
    if isinstance(dyn, VARMADynamics):
        names += ["theta", "ma_pacf"]
    with torch.no_grad():
        return {name: getattr(dyn, name) for name in names}
