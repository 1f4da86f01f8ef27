"""How a guide begins on a VAR: at the shrunken Yule-Walker estimate, knowing which site is A."""

import math

import torch
from torch import Tensor
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint

from ...distributions import covariance
from ...maps import side_by_side, to_var
from ...priors import LOADINGS, raw_sds
from ...process.definitions import lagged
from .._model import GuidePlan, Values
from ._base import RegressionModel
from ._start import noise_start, own_lags_of, remove_mean, yule_walker

_HYPER_SD = 0.1  # narrow, so that a hyperparameter's first draws do not unsettle A
_FAR = 1e9  # a support that holds this and its negative is the whole line


class VARGuidePlan(GuidePlan):
    """Real ``(p, m, m)`` numbers are A, or stand in for it, and a covariance is Sigma."""

    def __init__(self, model: RegressionModel) -> None:
        super().__init__(yule_walker(model))
        self.model, (rows, dim) = model, model.y.shape
        self.targets = {name: self.guess[name] for name in ("a", "ma_a") if name in self.guess}
        # Noise of sd s in every entry adds 2 s sqrt(m) to the norm of A, which must stay modest.
        self.target_sd = 0.5 / math.sqrt(rows + 4 * dim * (model.lags + model.ma_lags))
        self.rows, self.sds = rows, {}
        if own_lags_of(model):  # then every site has its guess
            self.targets, self.sds = {}, raw_sds(dim, model.lags, rows)
        elif not model.ma_lags:  # the ridge that A needs hides the shape of Sigma
            self.guess |= noise_start(model.prior, _errors(model, self.guess), self.guess["sigma"])
        if "sigma_weight" in self.guess:
            self.settled = {name for name in self.guess if name.startswith("sigma_")}

    def role(self, name: str, support: Constraint, value: Tensor) -> str:
        m = self.model.dim
        if name in self.model.own_sites:
            return "other"
        if name == LOADINGS:
            return "loadings"
        if isinstance(support, type(covariance)):
            return "covariance" if value.shape == (m, m) else "other"
        roles: dict[tuple[int, ...], str] = {(m, m): "matrices", (m, m - 1): "off_diagonal"}
        role = roles.get(value.shape[1:])
        if value.shape[1:] == (m,) and "diagonal" in name:
            role = "diagonal"
        if role and all(support.check(torch.full_like(value, x)).all() for x in (-_FAR, _FAR)):
            return "entries" if self.model.settles_quickly else role
        return "hyper"

    def sd(self, name: str, support: Constraint, value: Tensor) -> Tensor | float:
        if name in self.sds:
            return self.sds[name]
        role, noise = self.role(name, support, value), 0.5 / math.sqrt(sum(self.model.y.shape))
        if role in ("hyper", "loadings"):
            return _HYPER_SD
        if role in ("covariance", "other"):
            return noise * self.model.coef_scale / 2 if name == "coef" else noise
        free = biject_to(support).inv
        return (free(value + self.target_sd) - free(value)).abs()


def _errors(model: RegressionModel, guess: Values) -> Tensor:
    """What the VAR of a ``guess`` leaves of the rows."""
    y = remove_mean(model)[1]
    phi = to_var(guess["a"], guess["sigma"], root=model.spec.root).phi
    return y - lagged(y, model.lags) @ side_by_side(phi).mT
