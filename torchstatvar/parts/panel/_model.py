"""The model of a panel: every member's A is the population's, plus a normal deviation."""

import math
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..._limits import MAX_NUTS_COEFFICIENTS, check_counts, check_memory, check_model_size
from ...data import Scaling
from ...maps import to_var, unconstrain
from .._model import GuidePlan, Values
from .._series import Spec
from ..var import (
    GaussianVAR,
    Parameters,
    RegressionModel,
    VARGuidePlan,
    autoregression,
    remove_mean,
)
from ._coordinates import Coordinates
from ._evidence import own_levels, own_variances, slope_of_rows, weigh_rows
from ._law import MEMBER, PanelLaw, member_in_data_units, split_coef
from ._rows import MemberRows, least_variances
from ._vector import Centre, Parts

RAW, PRIOR = "members_raw", "members_prior"
# The prior medians of the spreads between members, and the sds of their logs.
_A_SPREAD, _NOISE_SPREAD, _LINK_SPREAD = 0.1, 0.3, 0.05
_LEVEL_SHARE, _SLOPE_SHARE = 0.5, 0.1  # of the prior sd of the population's own coefficient
_LOG_SD, _ENTRY_LOG_SD, _COEF_LOG_SD = 1.0, 0.3, 1.5
_RELEASED_ENTRY_LOG_SD = 0.5  # in format 2
_LEVEL_RANGE = 3.0  # the scale of a level's half-normal prior, over where it starts
_RAW_SD, _SPREAD_SD = 1.0, 0.1  # where a guide's sds begin
_MAX_CORRELATED = 1000  # parameters of a member; the guide's correlations cost their square
_ON_ITS_OWN = "Each member is a Gaussian VAR of its series. Leave it out, or fit each on its own."


class PanelVAR(RegressionModel):
    """``y_i[t] = mean_i + exog_i[t] @ beta_i + x_i[t]``, where each x_i is a stationary VAR::

        A, Sigma ~ prior
        A_i = A + spread * U_i
        mean_i, beta_i ~ Normal((mean, beta), their spreads)
        log sd_i ~ Normal(log sd, noise_spread)
        Z_i = Z + correlation_spread * V_i

    U and V are standard normal. The sds and Z, which ``Parts`` describes, make up Sigma. The sum is
    taken in A and not in phi, so every member is stationary. ``y`` holds the members end to end.
    """

    law = PanelLaw
    requires = ("panel",)
    takes = ("exog", "gaps", "root")
    engines = ("nuts", "svi")
    refusals: ClassVar = {
        "method": "A panel's members are random draws from a population, and the likelihood with "
        "them integrated out has no closed form. Use method='svi' or 'nuts'.",
        "comparator": "Members vary around the population's A, which only the stationary priors "
        "have. Use one of those, such as Adaptive().",
        "ma_lags": "Members have no moving average: use more lags, or fit each on its own.",
        "noise=student_t": _ON_ITS_OWN,
        "noise=stochastic_volatility": _ON_ITS_OWN,
        "factors": _ON_ITS_OWN,
        "periods": "Give the seasons as regressors (exog), or fit each member on its own.",
        "measurement_error": _ON_ITS_OWN,
    }

    _as_released = False

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        super().__init__(y, exog, spec)
        self.own_sites |= {RAW, PRIOR, "coef_spread", MEMBER + "coef"}
        ys, xs = y.split(list(spec.members)), self.x.split(list(spec.members))
        self.rows = MemberRows(ys, xs, self.lags, least_variances(ys))
        self.size = len(ys) * _member_size(self.dim, self.lags, self.x.shape[1])
        guess = autoregression(remove_mean(self._pooled)[1], self.lags, None, spec.root)
        self.evidence = weigh_rows(
            self.rows, guess["a"], self.coef_loc, guess["sigma"], spec.root, mean=spec.mean
        )
        self._first = Centre.of(guess["a"], self.coef_loc, guess["sigma"])
        lag = torch.arange(1, self.lags + 1).to(y)[:, None]
        self._level_median = _A_SPREAD / lag * y.new_tensor([1, 1 / math.sqrt(self.dim)])
        shares = [_LEVEL_SHARE] * spec.mean + [_SLOPE_SHARE] * exog.shape[1]
        self.coef_spread_median = self.coef_scale * y.new_tensor(shares)[:, None]
        self._eye = torch.eye(self.dim).to(y)
        slope = partial(slope_of_rows, self.rows, self._first, root=spec.root)
        spread = self._join(self.start())
        self.frame = Coordinates.near(self.evidence, self._first.parts.join(), spread, slope)

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        dim, count = shape[1], len(spec.members)
        check_model_size(dim, spec.lags, 0, engine)
        check_counts(members=count)
        size = count * _member_size(dim, spec.lags, 1)
        if engine == "nuts" and size > MAX_NUTS_COEFFICIENTS:
            raise ValueError(
                f"{count} members have {size} parameters, above the limit of "
                f"{MAX_NUTS_COEFFICIENTS} for NUTS. Use SVI (method='svi'), or a smaller model."
            )
        if engine == "nuts":
            check_memory("The draws", 5 * draws * size, "Take fewer draws, use SVI (method='svi')")
        check_memory(
            "The members' dynamics", 40 * (spec.lags + 1) * size, "Use fewer series or lags"
        )

    @cached_property
    def _pooled(self) -> GaussianVAR:
        """For a first guess: one VAR of all rows, each member brought to the same mean and sd."""
        deviations = own_levels(self.rows, self.coef_loc, mean=self.spec.mean)[1]
        sds = own_variances(self.rows, deviations).sqrt()
        usual = sds.log().nanmean(0).exp().nan_to_num(1.0)
        factors = (usual / sds).nan_to_num(1.0)
        y = torch.cat([x * factor for x, factor in zip(deviations, factors, strict=True)])
        y = y[(y == y).any(1)].nan_to_num()
        return GaussianVAR(y, y[:, :0], self.spec._replace(mean=False, members=()))

    def sample_own(self) -> Values:
        """The spreads between members."""
        like = self._eye.new_ones(())
        own = {
            "spread": self._sample_spread_of_a(),
            "coef_spread": _sample_spread("coef_spread", self.coef_spread_median, _COEF_LOG_SD),
            "noise_spread": _sample_spread("noise_spread", _NOISE_SPREAD * like.expand(self.dim)),
        }
        if self.dim > 1:
            own["correlation_spread"] = _sample_spread("correlation_spread", _LINK_SPREAD * like)
        return own

    def _sample_spread_of_a(self) -> Tensor:
        """Short members cannot tell a small spread from none, so its prior is flat near zero.

        One that is flat in the logarithm would put most of the posterior there.
        """
        if self._as_released:
            level = _sample_spread("spread_level", self._level_median, _LOG_SD)
            return _sample_spread("spread", self._by_entry(level), _RELEASED_ENTRY_LOG_SD)
        law = dist.HalfNormal(_LEVEL_RANGE * self._level_median, validate_args=False)
        level = pyro.sample("spread_level", law.to_event(2))
        return _sample_spread("spread", self._by_entry(level), _ENTRY_LOG_SD)

    def as_released(self, version: int) -> Self:
        model = super().as_released(version)
        model._as_released = True
        return model

    def _by_entry(self, level: Tensor) -> Tensor:
        return level[:, :1, None] * self._eye + level[:, 1:, None] * (1 - self._eye)

    def _join(self, spreads: Values) -> Tensor:
        """One for each entry of a member's vector."""
        links = self._first.parts.links  # of which a single series has none
        links = spreads.get("correlation_spread", links).expand_as(links)
        return Parts(
            spreads["spread"], spreads["coef_spread"], spreads["noise_spread"], links
        ).join()

    def sample_parameters(self) -> Parameters:
        dyn, coef, own = super().sample_parameters()
        a = unconstrain(dyn.pacf, self.spec.root)
        centre = Centre.of(a, self.coef_loc if coef is None else coef, dyn.sigma)
        flat = dist.Normal(torch.zeros_like(self.evidence.estimate), a.new_ones(())).mask(False)
        raw = pyro.sample(RAW, flat.to_event(2))  # its density is the factor below
        middle = centre.parts.join()
        deviations, log_prior = self.frame.deviations(middle, self._join(own), raw)
        pyro.factor(PRIOR, log_prior)
        members = centre.parts.split(middle + deviations)
        found = {"a": members.a, "coef": members.coef}
        found["sigma"] = centre.sigma(members, self.rows.floor)
        return Parameters(dyn, coef, own | {MEMBER + name: x for name, x in found.items()})

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        a, sigma, coef = (parameters.own[MEMBER + name] for name in ("a", "sigma", "coef"))
        return self.rows.log_likelihood(to_var(a, sigma, root=self.spec.root), coef)

    def start(self) -> Values:
        """The pooled estimate, and spreads by the method of moments."""
        estimate, precision = self.evidence
        used = (precision > 0).to(estimate)
        count = used.sum(0).clamp(min=1)
        middle = (estimate * used).sum(0) / count
        weight = precision / (precision + precision.median(0).values).clamp(min=1e-300)
        excess = weight * ((estimate - middle).square() - 1 / precision.where(precision > 0, 1))
        spread = self._first.parts.split((excess.sum(0) / weight.sum(0)).nan_to_num().relu().sqrt())
        return self._pooled.start() | {
            "coef": self.coef_loc,
            "spread_level": self._level_median,
            "spread": self._by_entry(self._level_median),
            "coef_spread": spread.coef.maximum(self.coef_spread_median / 10),
            "noise_spread": spread.log_sd.clamp(min=_NOISE_SPREAD / 3),
            "correlation_spread": estimate.new_tensor(_LINK_SPREAD),
            RAW: torch.zeros_like(estimate),
        }

    def guide_plan(self) -> GuidePlan:
        return _PanelPlan(self)

    def describe(self, parameters: Parameters, sites: Values) -> Values:
        found = super().describe(parameters, {k: x for k, x in sites.items() if k != RAW})
        phi = to_var(found[MEMBER + "a"], found[MEMBER + "sigma"], root=self.spec.root).phi
        spread = ((phi - phi.mean(0)).square().sum(0) / (len(phi) - 1)).sqrt()
        return found | {MEMBER + "phi": phi, "phi_spread": spread}

    def in_data_units(self, values: dict[str, np.ndarray], scaling: Scaling) -> dict[str, Any]:
        values, mean = super().in_data_units(values, scaling), self.spec.mean
        own = {name: values.pop(MEMBER + name) for name in ("a", "phi", "sigma", "coef")}
        values |= {MEMBER + k: x for k, x in member_in_data_units(own, scaling, mean=mean).items()}
        values["phi_spread"] = values["phi_spread"] * (scaling.scale[:, None] / scaling.scale)
        level, slopes = split_coef(values.pop("coef_spread"), scaling, mean=mean)
        values |= {"mean_spread": level} if mean else {}
        return values | ({"beta_spread": slopes} if slopes.shape[-2] else {})


class _PanelPlan(VARGuidePlan):
    """The pooled VAR's plan for the prior's sites. The members' begin as standard normals."""

    def __init__(self, panel: PanelVAR) -> None:
        super().__init__(panel._pooled)
        self.panel, start = panel, panel.start()
        self.guess |= {name: start[name] for name in start.keys() & panel.own_sites}

    def role(self, name: str, support: Constraint, value: Tensor) -> str:
        if name == RAW and value.shape[-1] <= _MAX_CORRELATED:
            return "members"
        role = super().role(name, support, value)
        # Members fix Sigma's correlations far better than its sds, which no Wishart can say.
        return "other" if name in self.panel.own_sites or role == "covariance" else role

    def sd(self, name: str, support: Constraint, value: Tensor) -> Tensor | float:
        if name == "coef":
            return self.guess["coef_spread"] / math.sqrt(len(self.panel.rows.ys))
        if name in self.panel.own_sites:
            return _RAW_SD if name == RAW else _SPREAD_SD
        return super().sd(name, support, value)


def _sample_spread(name: str, median: Tensor, log_sd: float = _LOG_SD) -> Tensor:
    if not median.numel():
        return median
    law = dist.LogNormal(median.log(), torch.full_like(median, log_sd), validate_args=False)
    return pyro.sample(name, law.to_event(median.ndim))


def _member_size(dim: int, lags: int, coefs: int) -> int:
    return dim * (lags * dim + coefs) + dim * (dim + 1) // 2
