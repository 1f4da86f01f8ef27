"""The part that makes a panel: every member's A is the population's, plus a normal deviation."""

import math
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..._limits import MAX_NUTS_COEFFICIENTS, check_counts, check_memory
from ...data import Scaling
from ...maps import unconstrain
from ...priors import HalfNormal
from .._data import Data
from .._estimates import yule_walker
from .._innovations import Innovations
from .._mean import mean_in_data_units, split_coef
from .._model import GuidePlan, Values
from .._part import Array, Arrays, Parameters, Part, sample_flat
from .._spec import Spec
from ._coordinates import Coordinates
from ._evidence import MemberEstimates
from ._vector import Population, dynamics_from

MEMBER = "member_"
RAW = "members_raw"
# The prior medians of the spreads between members, and the sds of their logs.
_A_SPREAD, _NOISE_SPREAD, _LINK_SPREAD = 0.1, 0.3, 0.05
_LEVEL_SHARE, _SLOPE_SHARE = 0.5, 0.1  # of the prior sd of the population's own coefficient
_ENTRY_LOG_SD, _COEF_LOG_SD = 0.3, 1.5
_LEVEL_RANGE = 3.0  # the scale of a level's half-normal prior, over where it starts
_RAW_SD, _SPREAD_SD = 1.0, 0.1  # where a guide's sds begin
_MAX_CORRELATED = 1000  # parameters of a member; the guide's correlations cost their square
_OF_THE_MEAN = ("mean", "beta", "cosine", "sine", "input_start")


def member_arrays(arrays: dict[str, Array], spec: Spec) -> dict[str, Array]:
    """The arrays of a panel, from those of its parts. A member's other ones follow from these."""
    paths = [name for name, x in arrays.items() if "time" in x.axes]
    means = [name for name in _OF_THE_MEAN if name in arrays]
    own = ["phi", "sigma", *means, "a", *["measurement_sd"] * bool(spec.factors), *paths]
    found = {name: x for name, x in arrays.items() if name not in paths}
    found |= {f"{name}_spread": arrays[name] for name in means}
    for name in own:
        axes, powers, _, derived = arrays[name]
        found[MEMBER + name] = Array(("member", *axes), powers, True, derived)
    return found


class Pooling(Part):
    """Members around a centre, whose values the other parts give::

        A_i = A + spread * U_i
        coef_i ~ Normal(coef, coef_spread)
        log sd_i ~ Normal(log sd, noise_spread)
        Z_i = Z + correlation_spread * V_i

    U and V are standard normal. The sds and Z (see ``Pieces``) make up Sigma. The sum is
    taken in A and not in phi, so every member is stationary. The members share all other values.

    Args:
        data: the table.
        others: the parts before this one.
    """

    arrays: ClassVar = {
        "spread": Array(("lag", "row", "col")),
        "spread_level": Array(("lag", "entry")),
        "phi_spread": Array(("lag", "row", "col"), derived=True),
        "noise_spread": Array(("series",)),
        "correlation_spread": Array(),
    }
    sites = (RAW, "members_prior", "coef_spread", MEMBER + "coef")

    def __init__(self, data: Data, others: list[Part]) -> None:
        super().__init__(data)
        spec, like, dim = self.spec, data.y, data.paths.shape[1]
        self.first = Population(spec, self._first_values(others))
        self.estimates = MemberEstimates(data.members, self.first)
        self.size, self.eye = self.estimates.estimate.numel(), torch.eye(dim).to(like)
        lag = torch.arange(1, spec.lags + 1).to(like)[:, None]
        levels = [1.0] * (not spec.factors) + [1 / math.sqrt(dim)]
        self.level_median = _A_SPREAD / lag * like.new_tensor(levels)
        shares = [_LEVEL_SHARE] * spec.mean + [_SLOPE_SHARE] * (data.x.shape[1] - spec.mean)
        self.coef_spread_median = data.coef_scale * like.new_tensor(shares)[:, None]
        spreads = self.first.spreads(self.start({}))
        self.frame = Coordinates.near(self.estimates, self.first.centre.join(), spreads)

    def _first_values(self, others: list[Part]) -> Parameters:
        """A guess at the population: a VAR of the pooled rows, and the other parts' starts."""
        spec, y = self.spec, self.data.paths.nan_to_num()
        values: Parameters = yule_walker(y, spec.lags, None, spec.root) | {
            "coef": self.data.coef_loc
        }
        if spec.ma_lags:
            values["ma_a"] = y.new_zeros(spec.ma_lags, *values["sigma"].shape)
        values["dyn"] = dynamics_from(spec, values["a"], None, values["sigma"])
        for part in others[2:]:
            if not isinstance(part, Innovations):
                values |= pyro.condition(part.sample, part.start(values))(values)
        return values

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        dim, count = spec.factors or shape[1], len(spec.members)
        check_counts(members=count)
        size = count * (spec.lags * dim**2 + dim * (dim - 1) // 2 + 2 * shape[1])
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

    def sample(self, values: Parameters) -> Parameters:
        dyn, data, like = values["dyn"], self.data, self.eye.new_ones(())
        spreads = self.sample_spread_of_a() | {
            "coef_spread": sample_spread("coef_spread", self.coef_spread_median, _COEF_LOG_SD),
            "noise_spread": sample_spread("noise_spread", _NOISE_SPREAD * like.expand(data.dim)),
        }
        if self.first.centre.links.numel():
            spreads["correlation_spread"] = sample_spread("correlation_spread", _LINK_SPREAD * like)
        centre = {
            "a": unconstrain(dyn.pacf, self.spec.root),
            "sigma": dyn.sigma,
            "coef": data.coef_loc,
        }
        if self.spec.ma_lags:
            centre["ma_a"] = unconstrain(dyn.ma_pacf, self.spec.root)
        population = Population(self.spec, centre | values)
        raw, middle = sample_flat(RAW, self.estimates.estimate), population.centre.join()
        deviations, log_prior = self.frame.deviations(middle, population.spreads(spreads), raw)
        pyro.factor("members_prior", log_prior)
        own = population.member(middle + deviations, data.members.floor)
        kept = own | {"phi": own["dyn"].phi, "sigma": own["dyn"].sigma}
        return spreads | {MEMBER + name: x for name, x in kept.items()} | {"members": own}

    def sample_spread_of_a(self) -> Values:
        """Short members cannot tell a small spread from none, so its prior is flat near zero.

        One that is flat in the logarithm would put most of the posterior there. Factors have one
        spread a lag, and so stay free to rotate.
        """
        law = HalfNormal(_LEVEL_RANGE * self.level_median)
        level = pyro.sample("spread_level", law.to_event(2))
        if self.spec.factors:
            return {"spread": self.by_entry(level)}
        return {
            "spread_level": level,
            "spread": sample_spread("spread", self.by_entry(level), _ENTRY_LOG_SD),
        }

    def by_entry(self, level: Tensor) -> Tensor:
        """``(p, m, m)``, from each lag's levels on the diagonal and off it, which may be one."""
        return level[:, :1, None] * self.eye + level[:, -1:, None] * (1 - self.eye)

    def start(self, guess: Values) -> Values:
        """The spreads of the means and of the noise are by the method of moments."""
        estimate, precision = self.estimates.estimate, self.estimates.precision
        used = (precision > 0).to(estimate)
        middle = (estimate * used).sum(0) / used.sum(0).clamp(min=1)
        weight = precision / (precision + precision.median(0).values).clamp(min=1e-300)
        excess = weight * ((estimate - middle).square() - 1 / precision.where(precision > 0, 1))
        spread = self.first.centre.split((excess.sum(0) / weight.sum(0)).nan_to_num().relu().sqrt())
        return {
            "spread_level": self.level_median,
            "spread": self.by_entry(self.level_median),
            "coef_spread": spread.coef.maximum(self.coef_spread_median / 10),
            "noise_spread": spread.log_sd.clamp(min=_NOISE_SPREAD / 3),
            "correlation_spread": estimate.new_tensor(_LINK_SPREAD),
            RAW: torch.zeros_like(estimate),
        }

    def prepare_guide(self, plan: GuidePlan) -> None:
        """The members begin as standard normals."""
        plan.guess |= (start := self.start(plan.guess))
        coef_sd = start["coef_spread"] / math.sqrt(len(self.spec.members))
        plan.sds |= dict.fromkeys(start, _SPREAD_SD) | {RAW: _RAW_SD, "coef": coef_sd}
        if start[RAW].shape[-1] <= _MAX_CORRELATED:
            plan.roles[RAW] = "members"

    def complete(self, arrays: Arrays, scaling: Scaling) -> Arrays:
        means = mean_in_data_units(arrays.pop(MEMBER + "coef"), scaling, self.spec)
        spreads = split_coef(arrays.pop("coef_spread"), scaling, self.spec)
        arrays |= {MEMBER + name: x for name, x in means.items()}
        arrays |= {f"{k}_spread": x for k, x in spreads.items() if k != "mean" or self.spec.mean}
        return arrays | {"phi_spread": arrays[MEMBER + "phi"].std(-4, ddof=1)}


def sample_spread(name: str, median: Tensor, log_sd: float = 1.0) -> Tensor:
    """A log-normal site, unless it would be empty."""
    if not median.numel():
        return median
    law = dist.LogNormal(median.log(), torch.full_like(median, log_sd), validate_args=False)
    return pyro.sample(name, law.to_event(median.ndim))
