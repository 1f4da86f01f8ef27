"""``factors=k``: a small stationary VAR behind any number of noisy series."""

import math
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..._limits import check_factor_size, check_filter_memory, check_memory
from ...data import Scaling
from ...maps import Root, eye_like, symmetrize, unconstrain
from ...priors import Prior, on_diagonals
from .._model import GuidePlan, Model, Values
from .._series import Spec
from ..laws import FactorLaw, factor_names
from ..var import GaussianVAR, Parameters, RegressionModel, Reserved, sample_unit_var
from ._collapsed import Collapsed
from ._components import Components
from ._free import FreeFactors
from ._measured import REFUSALS

_SCALE_SD = 0.7  # of a log scale of loadings: a factor may well explain ten times another's share
_PRECISION = (1.0, 0.05)  # as two rows would say; it keeps an exact copy of a series in bounds


class FactorModel(RegressionModel):
    """``y[t] = mean + exog[t] @ beta + loadings @ f[t] + e[t]``, where f has Gamma_0 = I::

        loading_scale[j] ~ LogNormal(log(1 / sqrt(2 k)), 0.7)
        loadings[i, j] ~ Normal(0, loading_scale[j])
        1 / measurement_sd[i]^2 ~ Gamma(1, 0.05)

    Under a fixed scale, many series would outvote the rows, and swell the weak factors. The
    rotation of the factors is left free while fitting, and is fixed in each draw afterwards.

    Attributes:
        components: the table's principal components: the start, and the orientation.
    """

    law = FactorLaw
    requires = ("factors",)
    takes = ("exog", "gaps", "measurement_error")
    refusals: ClassVar = REFUSALS | {"root": "Only the symmetric root lets factors be rotated."}
    full_covariance = False

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        super().__init__(y, exog, spec)
        self.factors = k = spec.factors
        self.size, self.has_kernels = self.dim * (k + 2) + self.lags * k**2, True
        self.own_sites = {"coef", "loadings", "loading_scale", "measurement_precision"}
        self.collapsed = Collapsed(y, k)
        self.components = Components(self.deviations(self.coef_loc), k)

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        (rows, dim), k = shape, spec.factors
        if k >= min(shape):
            raise ValueError(
                f"factors={k} must be fewer than the {dim} series and the {rows} rows. Use fewer; "
                "or, for one hidden series behind each, measurement_error=True alone."
            )
        check_factor_size(dim, k, spec.lags, engine)
        check_filter_memory(rows, k * spec.lags, "Use fewer factors or lags")
        check_memory("The likelihood", dim * (20 * rows + 4 * k**2), "Use fewer rows or series")
        if engine == "nuts":
            size = draws * (3 * dim * (k + 3) + 5 * spec.lags * k**2)
            check_memory("The draws", size, "Take fewer draws, use SVI (method='svi')")

    def sample_parameters(self) -> Parameters:
        k, like = self.factors, self.y
        with Reserved({"y", *self.own_sites}):
            dyn = sample_unit_var(self.prior, k, self.lags)
        coef = self.sample_coef()
        ones = like.new_ones(k)
        scales = dist.LogNormal(-math.log(2 * k) / 2 * ones, _SCALE_SD * ones)
        scale = pyro.sample("loading_scale", scales.to_event(1))
        entries = dist.Normal(like.new_zeros(self.dim, k), scale[..., None, :])
        loadings = pyro.sample("loadings", entries.to_event(2))
        shape, rate = (like.new_full((self.dim,), x) for x in _PRECISION)
        precisions = dist.Gamma(shape, rate)
        sd = pyro.sample("measurement_precision", precisions.to_event(1)).rsqrt()
        return Parameters(dyn, coef, {"loadings": loadings, "measurement_sd": sd})

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        dyn, coef, own = parameters
        loc = None if coef is None else self.x @ coef
        return self.collapsed(dyn, own["loadings"], own["measurement_sd"], loc)

    def describe(self, parameters: Parameters, sites: Values) -> Values:
        """The draw, rotated. The prior's own sites are of the factors before that, so they go."""
        dyn, coef, own = parameters
        turn = self.components.rotation(own["loadings"])
        found = {name: turn.mT @ getattr(dyn, name) @ turn for name in ("phi", "pacf", "sigma")}
        found |= {"sigma": symmetrize(found["sigma"]), "a": unconstrain(found["pacf"], "symmetric")}
        found |= own | {"loadings": own["loadings"] @ turn}
        return found if coef is None else found | {"coef": coef}

    def in_data_units(self, values: dict[str, np.ndarray], scaling: Scaling) -> dict[str, Any]:
        loadings = values["loadings"] * scaling.scale[:, None]
        sd, signal = values["measurement_sd"] * scaling.scale, np.square(loadings).sum(-1)
        own = {
            "loadings": loadings,
            "measurement_sd": sd,
            "signal_share": signal / (signal + sd**2),
        }
        return self.mean_in_data_units(values | own, scaling)

    def site_dims(self) -> dict[str, tuple[str, ...]]:
        return {}

    def coordinates(self) -> dict[str, np.ndarray]:
        names = np.array(factor_names(self.factors), dtype=object)
        return super().coordinates() | dict.fromkeys(("factor", "row", "col"), names)

    def var_of(self, paths: Tensor) -> GaussianVAR:
        """The VAR of a guess at the factors, as if they had been observed."""
        spec = self.spec._replace(prior=on_diagonals(self.prior), mean=False)
        return GaussianVAR(paths, self.exog[:, :0], spec)

    def start(self) -> Values:
        paths, loadings, sd = self.components.estimate()
        start = self.var_of(paths).start()
        if isinstance(prior := on_diagonals(self.prior), Prior):  # whose A is drawn at Sigma = I
            guess = {"a": start["a"], "sigma": eye_like(start["sigma"])}
            start |= prior._start(guess, "symmetric")
        own = {"loadings": loadings, "loading_scale": loadings.square().mean(0).sqrt()}
        return start | own | {"measurement_precision": sd**-2, "coef": self.coef_loc.clone()}

    def units(self) -> Values:
        return super().units() | {"loadings": self.components.size[:, None].repeat(1, self.factors)}

    def guide_plan(self) -> GuidePlan:
        return _FactorPlan(self)

    def without_prior(self, root: Root) -> Model:
        if root != "symmetric":
            raise ValueError(f"factors= cannot take root={root!r}. {self.refusals['root']}")
        return FreeFactors(self, self.components)


class _FactorPlan(GuidePlan):
    """The prior's sites begin as in a VAR of the components, and the rest as in regressions."""

    def __init__(self, model: FactorModel) -> None:
        super().__init__(model.start())
        paths, _, sd = model.components.estimate()
        self.var = model.var_of(paths).guide_plan()
        self.targets, self.target_sd = self.var.targets, self.var.target_sd
        error = model.collapsed.counts.rsqrt()
        self.sds: dict[str, Tensor | float] = {
            "loadings": (sd * error)[:, None],
            "measurement_precision": math.sqrt(2) * error,
            "loading_scale": (2 * model.dim) ** -0.5,
            "coef": model.coef_scale * error * sd / model.components.size,
        }

    def role(self, name: str, support: Constraint, value: Tensor) -> str:
        return "other" if name in self.sds else self.var.role(name, support, value)

    def sd(self, name: str, support: Constraint, value: Tensor) -> Tensor | float:
        return self.sds[name] if name in self.sds else self.var.sd(name, support, value)
