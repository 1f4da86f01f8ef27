"""What the models of observed series share: a regression mean, and dynamics from a prior."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor

from ..._dispatch import MAX_COMPILED_DIM
from ..._limits import check_memory, check_model_size
from ...data import Scaling
from ...maps import Dynamics, VARMADynamics, unconstrain
from ...priors import Prior, matrices_of, on_diagonals
from .._model import Values
from .._series import SeriesModel, Spec
from ..laws import VARMALaw
from ._moving_average import sample_var, sample_varma, site_dims

_SLOPE_SCALE = 2.5  # standard errors from one row: wide enough to say next to nothing


class Parameters(NamedTuple):
    """The dynamics, the mean's ``(k, m)`` coefficients if it has any, and the model's own."""

    dyn: Any
    coef: Tensor | None
    own: Values


class RegressionModel(SeriesModel):
    """``y[t] = mean + exog[t] @ beta + x[t]``, where the dynamics of x come from the prior.

    ``mean`` and ``beta`` are the rows of one site, "coef". Their normal prior is centred on least
    squares, and holds no more than one row does: the level's sd is that of the series about its
    regression, and a slope's is 2.5 times its standard error from one row. So a fit does not
    depend on the regressors' units, nor on how much of a series they explain.

    Attributes:
        x: the regressors, after a column of ones if the mean is a parameter.
    """

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        super().__init__(y, exog, spec)
        self.prior, self.lags, self.ma_lags = spec.prior, spec.lags, spec.ma_lags
        self.size = self.dim**2 * (self.lags + self.ma_lags + 0.5)
        self.has_kernels = self.dim <= MAX_COMPILED_DIM
        self.x = torch.cat([y.new_ones(len(y), int(spec.mean)), exog], 1)
        self.coef_loc = _least_squares(y, self.x)
        sd = (y - self.x @ self.coef_loc).square().nanmean(0).sqrt()
        errors = math.sqrt(len(y)) * torch.linalg.pinv(self.x).norm(dim=1)
        self.coef_scale = _SLOPE_SCALE * errors[:, None] * sd
        if spec.mean:
            self.coef_scale[0] = sd
        self.own_sites = {"coef", *self.law.dims.keys() - VARMALaw.dims.keys()}
        self._clashes: set[str] | None = None

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        dim, order = shape[1], spec.lags + spec.ma_lags
        check_model_size(dim, spec.lags, spec.ma_lags, engine)
        if engine == "nuts":
            size = draws * (5 * order + 4) * dim**2
            check_memory("The draws", size, "Take fewer draws, use SVI (method='svi')")
        elif engine == "mle":
            check_memory("L-BFGS", 150 * (order + 1) * dim**2, "Use fewer series or lags")

    def as_released(self, version: int) -> Self:
        return type(self)(self.y, self.exog, self.spec._replace(prior=on_diagonals(self.prior)))

    def sample_own(self) -> Values:
        """Sample what the noise needs besides Sigma, under the names that the law reads."""
        return {}

    def sample_parameters(self) -> Parameters:
        return Parameters(self.sample_dynamics(), self.sample_coef(), self.sample_own())

    def sample_dynamics(self) -> Dynamics | VARMADynamics:
        """From the prior."""
        with Reserved({"y", *self.own_sites}):
            if self.ma_lags:
                return sample_varma(self.prior, self.dim, self.lags, self.ma_lags, self.spec.root)
            return sample_var(self.prior, self.dim, self.lags, self.spec.root)

    def sample_coef(self) -> Tensor | None:
        """The ``(k, m)`` coefficients of the mean, if it has any."""
        if not self.x.shape[1]:
            return None
        return pyro.sample("coef", dist.Normal(self.coef_loc, self.coef_scale).to_event(2))

    def sample_matrices(self) -> tuple[Tensor, Tensor] | None:
        """A and Sigma of a VAR, unmapped; or None, with nothing sampled, if the prior maps them."""
        with Reserved({"y", *self.own_sites}):
            return matrices_of(self.prior, self.dim, self.lags, self.spec.root)

    def deviations(self, coef: Tensor | None) -> Tensor:
        """The series less their mean."""
        return self.y if coef is None else self.y - self.x @ coef

    def units(self) -> Values:
        return {"coef": self.coef_scale}

    def describe(self, parameters: Parameters, sites: Values) -> Values:
        """The law's arrays, and the prior's sites. One that only shares a name gains "_site"."""
        found = describe_parameters(parameters)
        for a, pacf in (("a", "pacf"), ("ma_a", "ma_pacf")):
            if pacf in found:
                given = a in sites and sites[a].shape == found[pacf].shape
                found[a] = sites[a] if given else unconstrain(found[pacf], self.spec.root)
        if isinstance(self.prior, Prior):  # a non-centred prior's own coordinates repeat A
            sites = {name: x for name, x in sites.items() if not name.endswith("_raw")}
        if self._clashes is None:  # decided once, so that all draws have the same names
            self._clashes = {"mean", *["beta"] * bool(self.exog.shape[1])}
            self._clashes |= {
                k for k in sites.keys() & found.keys() if not _same(sites[k], found[k])
            }
            if isinstance(parameters.dyn, VARMADynamics):
                self._clashes |= VARMALaw.dims.keys() - found.keys() - {"beta"}
        return {k + "_site" * (k in self._clashes): x for k, x in sites.items()} | found

    def in_data_units(self, values: dict[str, np.ndarray], scaling: Scaling) -> dict[str, Any]:
        values, unit = dict(values), scaling.scale
        for name in values.keys() & self.law.dims.keys() & {"phi", "theta"}:
            values[name] = values[name] * (unit[:, None] / unit)
        for name in values.keys() & {"sigma", "gamma0"}:
            values[name] = values[name] * (unit[:, None] * unit)
        return self.mean_in_data_units(values, scaling)

    def mean_in_data_units(self, values: dict[str, np.ndarray], scaling: Scaling) -> dict[str, Any]:
        """``values``, with "mean" and "beta" in place of "coef"."""
        values, unit = dict(values), scaling.scale
        if "coef" not in values:  # a factor model's Sigma is not as wide as its series
            values["coef"] = np.zeros((*values["sigma"].shape[:-2], 0, self.dim))
        coef = values.pop("coef") * unit
        level, slopes = np.split(coef, [int(self.spec.mean)], -2)
        beta = slopes / scaling.exog_scale[:, None]
        values["mean"] = scaling.centre + level.sum(-2) - scaling.exog_centre @ beta
        return values | {"beta": beta} if beta.shape[-2] else values

    def site_dims(self) -> dict[str, tuple[str, ...]]:
        return site_dims(self.prior)

    def coordinates(self) -> dict[str, np.ndarray]:
        return {
            "lag": np.arange(1, self.lags + 1),
            "ma_lag": np.arange(1, self.ma_lags + 1),
            "entry": np.array(["diagonal", "off-diagonal"], dtype=object),
        }


def describe_parameters(parameters: Parameters) -> Values:
    """What a posterior holds of them. A pure moving average has no "phi" or "pacf"."""
    dyn, coef, own = parameters
    names = ["sigma", "gamma0", *["phi", "pacf"] * bool(dyn.lags)]
    if isinstance(dyn, VARMADynamics):
        names += ["theta", "ma_pacf"]
    found = {name: getattr(dyn, name) for name in names} | own
    return found if coef is None else found | {"coef": coef}


class Reserved(Messenger):
    """Refuses a site of the prior that would be taken for one of the model's."""

    def __init__(self, names: set[str]) -> None:
        super().__init__()
        self.names = names

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] in self.names:
            raise ValueError(
                f"The prior has a site called {msg['name']!r}, a name that the model uses itself. "
                "Rename it."
            )


def _same(site: Tensor, result: Tensor) -> bool:
    return site.shape == result.shape and torch.allclose(site.to(result), result, equal_nan=True)


def _least_squares(y: Tensor, x: Tensor) -> Tensor:
    """The ``(k, m)`` coefficients, each series' from the rows where it was observed."""
    columns = (torch.linalg.pinv(x * (v == v)[:, None]) @ v.nan_to_num() for v in y.mT)
    return torch.stack(list(columns), -1)
