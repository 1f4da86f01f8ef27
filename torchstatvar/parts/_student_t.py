"""A VAR whose errors are multivariate Student t, scaled so that their variance is Sigma.

That is a normal error times the root of one scale a row, drawn from IG(df / 2, df / 2 - 1).
"""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, InverseGamma, StudentT

from .._device import constant
from ._model import Values
from ._series import Spec
from .laws import Evidence, NoiseLaw, relevant_from
from .var import NoiseVAR

_EXCESS_DF = (2.0, 0.1)  # the Gamma prior of df - 2: nine tenths of df lie from 5.6 to 49
_DF_RANGE = (2.01, 1000)  # a maximum outside it is on its way to an edge


class StudentLaw(NoiseLaw):
    """Where no gap is near, its one-step densities are exact."""

    kind = "student_t_var"
    dims: ClassVar = NoiseLaw.dims | {"df": ()}

    @cached_property
    def df(self) -> Tensor:
        return self.read("df")[:, None]

    def next_scales(self, scales: Tensor, white: Tensor) -> Distribution:
        return InverseGamma(self.df / 2, self.df / 2 - 1, validate_args=False)

    def propose(self, prior: Distribution, evidence: Evidence) -> Distribution:
        squares, count = (x.sum(-1, keepdim=True) for x in evidence)
        return InverseGamma((self.df + count) / 2, (self.df + squares) / 2 - 1, validate_args=False)

    def cells(self, variances: Tensor) -> Distribution:
        scale = (self.sigma.diagonal(0, -2, -1) * (1 - 2 / self.df)).sqrt()
        return StudentT(self.df, torch.zeros_like(scale), scale, validate_args=False)

    def relevant_from(self, values: np.ndarray) -> int:
        return relevant_from(values, self.lags)


class StudentVAR(NoiseVAR):
    """The degrees of freedom are learnt, and exceed two so that the variance is finite."""

    law = StudentLaw
    requires = ("noise=student_t",)

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        super().__init__(y, exog, spec)
        self.own_sites.add("df_raw")

    def sample_own(self) -> Values:
        shape, rate = (constant(x, self.y) for x in _EXCESS_DF)
        return {"df": 2 + pyro.sample("df_raw", dist.Gamma(shape, rate))}

    def log_density(self, white: Tensor, own: Values) -> Tensor:
        df, m = own["df"], self.dim
        norm = ((df + m) / 2).lgamma() - (df / 2).lgamma() - m / 2 * (math.pi * (df - 2)).log()
        return len(white) * norm - (df + m) / 2 * (white.square().sum(-1) / (df - 2)).log1p().sum()

    def problems(self, maximum: Values, *, converged: bool) -> list[str]:
        if maximum["df"] < _DF_RANGE[0]:
            return [
                "The likelihood is highest as df falls to 2, where Sigma is infinite. Use a prior "
                "(method='nuts'), or transform the series."
            ]
        if maximum["df"] > _DF_RANGE[1]:
            return ["The likelihood is highest as df grows without bound: use noise='gaussian'."]
        return []
