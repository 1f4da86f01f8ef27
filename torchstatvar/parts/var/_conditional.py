"""The VAR of the comparators, which need not be stationary."""

from typing import ClassVar, NoReturn

from ..._limits import check_memory
from .._series import Spec
from ..laws import ConditionalVARLaw
from ._base import Parameters, RegressionModel


class ConditionalVAR(RegressionModel):
    """A Gaussian VAR given its first p rows, whose conditional posteriors have closed forms."""

    law = ConditionalVARLaw
    requires = ("comparator",)
    takes = ("exog",)
    engines = ("exact",)
    refusals: ClassVar = {
        "ma_lags": "It has no moving-average part: leave ma_lags out, or use a stationary prior.",
        "method": "Its prior has an exact sampler of its own: leave method out, or use a "
        "stationary prior.",
        "root": "It does not use the map, and so has no root: use a stationary prior.",
        "gaps": "It needs complete data: use a stationary prior, which takes gaps.",
    }

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        super().check_size(shape, spec, engine, draws)
        size = 2 * draws * (spec.lags + 1) * shape[1] ** 2  # as fitted, and in the data's units
        check_memory("The draws", size, "Take fewer draws or chains")

    def log_likelihood(self, parameters: Parameters) -> NoReturn:
        raise TypeError("A comparator is drawn from its closed forms, and has no Pyro program.")
