"""The state as a VAR or VARMA, whose dynamics come from the prior."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint

from .._limits import check_memory, check_model_size
from ..distributions import covariance
from ..maps import Dynamics, VARMADynamics, unconstrain
from ..priors import LOADINGS, Adaptive, HierarchicalSigma, Prior, matrices_of, raw_sds
from ._data import Data
from ._estimates import errors_of, hannan_rissanen, is_wide, own_lags, yule_walker
from ._model import GuidePlan, Values
from ._part import Array, Parameters, Part
from ._prior_calls import PREFIX, Reserved, sample_var, sample_varma
from ._spec import Spec

_LAGGED, _MA_LAGGED = ("lag", "row", "col"), ("ma_lag", "row", "col")
_PRIOR_ROWS = 2  # what a shrunken Sigma counts for beside the errors
_HYPER_SD = 0.1  # narrow, so that a hyperparameter's first draws do not unsettle A
_FAR = 1e9  # a support that holds this and its negative is the whole line


class Autoregression(Part):
    """A stationary VAR or VARMA. The prior's own sites go into the posterior beside its arrays.

    Attributes:
        y: a guess at its rows, with zeros in the gaps.
        follows_own_lags: whether the prior is centred on each series' own autoregression.
    """

    arrays: ClassVar = {
        "phi": Array(_LAGGED, (0, 1, -1), derived=True),
        "theta": Array(_MA_LAGGED, (0, 1, -1), derived=True),
        "sigma": Array(("row", "col"), (1, 1)),
        "gamma0": Array(("row", "col"), (1, 1), internal=True, derived=True),
        "a": Array(_LAGGED, internal=True),
        "pacf": Array(_LAGGED, internal=True, derived=True),
        "ma_a": Array(_MA_LAGGED, internal=True),
        "ma_pacf": Array(_MA_LAGGED, internal=True, derived=True),
    }

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self.prior, self.y = self.spec.prior, data.paths.nan_to_num()
        self.dim = self.y.shape[1]
        self.size = self.dim**2 * (self.spec.order + 0.5)
        self._clashes: set[str] | None = None

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        dim = spec.factors or shape[1]
        check_model_size(dim, spec.lags, spec.ma_lags, engine)
        if engine == "nuts":
            size = draws * (5 * spec.order + 4) * dim**2
            check_memory("The draws", size, "Take fewer draws, use SVI (method='svi')")
        elif engine == "exact":  # as fitted, and in the data's units
            check_memory(
                "The draws", 2 * draws * (spec.lags + 1) * dim**2, "Take fewer draws or chains"
            )
        elif engine == "mle":
            check_memory("L-BFGS", 150 * (spec.order + 1) * dim**2, "Use fewer series or lags")

    @property
    def follows_own_lags(self) -> bool:
        prior = self.prior
        return not self.spec.ma_lags and isinstance(prior, Adaptive) and prior._follows_own_lags

    @property
    def is_wide(self) -> bool:
        """Whether that centre says more of the links than the table can."""
        return self.follows_own_lags and is_wide(self.y)

    def sample(self, values: Parameters) -> Parameters:
        spec = self.spec
        with Reserved(self.data.own_sites):
            if spec.ma_lags:
                return {"dyn": sample_varma(self.prior, self.y, spec.lags, spec.ma_lags, spec.root)}
            return {"dyn": sample_var(self.prior, self.y, spec.lags, spec.root)}

    def sample_matrices(self) -> tuple[Tensor, Tensor] | None:
        """A and Sigma of a VAR, unmapped; or None, with nothing sampled, if the prior maps them."""
        with Reserved(self.data.own_sites):
            return matrices_of(self.prior, self.y, self.spec.lags, self.spec.root)

    def start(self, guess: Values) -> Values:
        return self._own_lag_start() or self._linked_start()

    def _own_lag_start(self) -> Values | None:
        """Every site of the prior, if each series' own autoregression fits well enough."""
        if not (found := self.follows_own_lags and own_lags(self.y, self.spec.lags)):
            return None
        pacf, errors = found
        start = self._noise_start(errors, errors.square().mean(0).diag())
        return start | self.prior._start_without_links(pacf, start["sigma"], self.spec.root)

    def _linked_start(self) -> Values:
        """By shrunken Yule-Walker, or for a VARMA by Hannan and Rissanen's regression."""
        prior, (lags, ma_lags), root = self.prior, self.spec[1:3], self.spec.root
        if ma_lags:
            start = hannan_rissanen(self.y, lags, ma_lags, None, root)
        else:
            start = yule_walker(self.y, lags, None, root)
        if isinstance(prior, Prior):
            sigma = self._sigma_of_prior(start)
            for prefix in (PREFIX, ""):
                if f"{prefix}a" in start:
                    sites = prior._start({"a": start[f"{prefix}a"], "sigma": sigma}, root)
                    start |= {prefix * (not k.startswith("sigma")) + k: x for k, x in sites.items()}
        return start

    def _sigma_of_prior(self, start: Values) -> Tensor:
        """The Sigma that the prior's A is drawn beside."""
        return start["sigma"]

    def _noise_start(self, errors: Tensor, shrunken: Tensor) -> Values:
        """A start for Sigma and its sites, from ``(n, m)`` errors and a cruder guess at it."""
        if isinstance(law := getattr(self.prior, "sigma", None), HierarchicalSigma):
            return law._fit(errors)
        return {
            "sigma": (errors.mT @ errors + _PRIOR_ROWS * shrunken) / (len(errors) + _PRIOR_ROWS)
        }

    def guide_plan(self) -> GuidePlan:
        """How a guide begins on the prior's sites. The other parts then add theirs."""
        plan, (rows, dim), spec = _VARPlan(self), self.y.shape, self.spec
        if own := self._own_lag_start():
            plan.guess |= own
            plan.sds |= raw_sds(dim, spec.lags, rows)
        else:
            plan.guess |= (guess := self._linked_start())
            plan.targets = {name: guess[name] for name in ("a", "ma_a") if name in guess}
            if not spec.ma_lags:  # the ridge that A needs hides the shape of Sigma
                plan.guess |= self._noise_start(errors_of(self.y, guess, spec.root), guess["sigma"])
        if "sigma_weight" in plan.guess:
            plan.settled = {name for name in plan.guess if name.startswith("sigma_")}
        return plan

    def describe(self, found: Values, values: Parameters, sites: Values) -> Values:
        """With the prior's sites. One that only shares a name with a result gains "_site"."""
        sites = {name: x for name, x in sites.items() if name not in self.data.own_sites}
        found = found | arrays_of_dynamics(values["dyn"])
        for a, pacf in (("a", "pacf"), ("ma_a", "ma_pacf")):
            if pacf in found:
                given = a in sites and sites[a].shape == found[pacf].shape
                found[a] = sites[a] if given else unconstrain(found[pacf], self.spec.root)
        if isinstance(self.prior, Prior):  # a non-centred prior's own coordinates repeat A
            sites = {name: x for name, x in sites.items() if not name.endswith("_raw")}
        if self._clashes is None:  # decided once, so that all draws have the same names
            same = {k for k in sites.keys() & found.keys() if _same(sites[k], found[k])}
            self._clashes = self.data.arrays.keys() - same
        return {k + "_site" * (k in self._clashes): x for k, x in sites.items()} | found

    def coordinates(self) -> Mapping[str, Any]:
        return {
            "lag": np.arange(1, self.spec.lags + 1),
            "ma_lag": np.arange(1, self.spec.ma_lags + 1),
            "entry": np.array(["diagonal", "off-diagonal"], dtype=object),
        }


class _VARPlan(GuidePlan):
    """Among a prior's sites, real ``(p, m, m)`` numbers stand for A, and a covariance is Sigma."""

    def __init__(self, part: Autoregression) -> None:
        super().__init__({})
        self.part, (self.rows, dim) = part, part.y.shape
        # Noise of sd s in every entry adds 2 s sqrt(m) to the norm of A, which must stay modest.
        self.target_sd = 0.5 / math.sqrt(self.rows + 4 * dim * part.spec.order)
        self.usual_sd = 0.5 / math.sqrt(self.rows + dim)

    def role(self, name: str, support: Constraint, value: Tensor) -> str:
        m, data = self.part.dim, self.part.data
        if name in data.own_sites:
            return super().role(name, support, value)
        if name == LOADINGS:
            return "loadings"
        if isinstance(support, type(covariance)):
            # Members fix Sigma's correlations far better than its sds, which no Wishart can say.
            return "covariance" if value.shape == (m, m) and not data.spec.members else "other"
        roles: dict[tuple[int, ...], str] = {(m, m): "matrices", (m, m - 1): "off_diagonal"}
        role = roles.get(value.shape[1:])
        if value.shape[1:] == (m,) and "diagonal" in name:
            role = "diagonal"
        if role and all(support.check(torch.full_like(value, x)).all() for x in (-_FAR, _FAR)):
            return "entries" if self.part.is_wide else role
        return "hyper"

    def sd(self, name: str, support: Constraint, value: Tensor) -> Tensor | float:
        role = self.role(name, support, value)
        if name in self.sds or role in ("covariance", "other"):
            return super().sd(name, support, value)
        if role in ("hyper", "loadings"):
            return _HYPER_SD
        free = biject_to(support).inv
        return (free(value + self.target_sd) - free(value)).abs()


def arrays_of_dynamics(dyn: Dynamics | VARMADynamics) -> Values:
    """What a posterior holds of them, but for A. A pure moving average has no "phi" or "pacf"."""
    names = ["sigma", "gamma0", *["phi", "pacf"] * bool(dyn.lags)]
    if isinstance(dyn, VARMADynamics):
        names += ["theta", "ma_pacf"]
    return {name: getattr(dyn, name) for name in names}


def _same(site: Tensor, result: Tensor) -> bool:
    return site.shape == result.shape and torch.allclose(site.to(result), result, equal_nan=True)
