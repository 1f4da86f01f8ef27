"""Multivariate Student-t innovations, scaled so that their variance is Sigma.

That is a normal innovation times the root of one scale a row, drawn from IG(df / 2, df / 2 - 1).
"""

import math
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, InverseGamma, StudentT

from .._device import constant
from ._innovations import Evidence, Innovations
from ._model import Values
from ._part import Array, Parameters

_EXCESS_DF = (2.0, 0.1)  # the Gamma prior of df - 2: nine tenths of df lie from 5.6 to 49
_DF_RANGE = (2.01, 1000)  # a maximum outside it is on its way to an edge


class StudentInnovations(Innovations, noise="student_t"):
    """The degrees of freedom are learnt, and exceed two so that the variance is finite."""

    arrays: ClassVar = {"df": Array()}
    sites = ("df_raw",)
    closed_form = True

    def sample(self, values: Parameters) -> Parameters:
        shape, rate = (constant(x, self.data.y) for x in _EXCESS_DF)
        return {"df": 2 + pyro.sample("df_raw", dist.Gamma(shape, rate))}

    @staticmethod
    def scales(values: Parameters, last: Tensor | None) -> Distribution:
        half = values["df"][..., None] / 2
        return InverseGamma(half, half - 1, validate_args=False)

    @classmethod
    def propose(cls, values: Parameters, prior: Distribution, evidence: Evidence) -> Distribution:
        squares, count = (values["df"][..., None] + x.sum(-1, keepdim=True) for x in evidence)
        return InverseGamma(count / 2, squares / 2 - 1, validate_args=False)

    @classmethod
    def place(cls, values: Parameters, raw: Tensor, level: Tensor) -> Tensor:
        """In sds of the prior about its centre, both of which move with df."""
        df = values["df"][..., None, None]
        return ((df - 2) / (df - 1)).log() + raw * (2 / (df - 1)).sqrt()

    @classmethod
    def log_prior(cls, values: Parameters, logs: Tensor) -> Tensor:
        return super().log_prior(values, logs) + logs.shape[-2] / 2 * (2 / (values["df"] - 1)).log()

    @classmethod
    def log_density(cls, values: Parameters, white: Tensor) -> Tensor:
        df, m = values["df"][..., None], white.shape[-1]
        norm = ((df + m) / 2).lgamma() - (df / 2).lgamma() - m / 2 * (math.pi * (df - 2)).log()
        return norm - (df + m) / 2 * (white.square().sum(-1) / (df - 2)).log1p()

    @classmethod
    def cells(cls, values: Parameters, typical: Tensor, given: Tensor) -> Distribution:
        df = values["df"][..., None]
        scale = (typical * (1 - 2 / df)).sqrt()
        return StudentT(df, torch.zeros_like(scale), scale, validate_args=False)

    def problems(self, maximum: Values, *, converged: bool) -> list[str]:
        if maximum["df"] < _DF_RANGE[0]:
            return [
                "The likelihood is highest as df falls to 2, where Sigma is infinite. Use a prior "
                "(method='nuts'), or transform the series."
            ]
        if maximum["df"] > _DF_RANGE[1]:
            return ["The likelihood is highest as df grows without bound: use noise='gaussian'."]
        return []
