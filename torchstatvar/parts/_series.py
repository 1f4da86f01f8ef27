"""The models that ``fit`` chooses among: each is made from a table, and has a law."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data import Scaling
from ..maps import Root
from ..priors import Comparator
from ._law import Law
from ._model import Model


class Spec(NamedTuple):
    """The arguments of ``fit`` that describe the model."""

    prior: Any
    lags: int
    ma_lags: int = 0
    mean: bool = True
    noise: str = "gaussian"
    root: Root = "symmetric"
    factors: int = 0
    measurement_error: bool = False
    periods: tuple[float, ...] = ()
    members: tuple[int, ...] = ()  # the rows of each, if the table is a panel's, end to end
    clock: tuple[float, ...] = ()  # each row's time on the local clock, if seasons follow that

    def features(self, table: pd.DataFrame, *, exog: bool) -> dict[str, str]:
        """What sets this apart from a plain VAR of complete data, each with words for a message."""
        found = {"panel": "A panel"} if self.members else {}
        if isinstance(self.prior, Comparator):
            found["comparator"] = f"The prior {type(self.prior).__name__}"
        if self.noise != "gaussian":
            found[f"noise={self.noise}"] = f"noise={self.noise!r}"
        if self.root != "symmetric":
            found["root"] = f"root={self.root!r}"
        if self.ma_lags:
            found["ma_lags"] = f"ma_lags={self.ma_lags}"
        if self.factors:
            found["factors"] = f"factors={self.factors}"
        if self.measurement_error:
            found["measurement_error"] = "measurement_error=True"
        if self.periods:
            found |= {"periods": "periods"} | ({} if self.lags else {"lags=0": "lags=0"})
        if exog:
            found["exog"] = "exog"
        if (missing := table.isna()).any(axis=None):
            series = missing.any().idxmax()
            found["gaps"] = f"gaps ({series!r} has no value for {missing[series].idxmax()})"
        return found


class SeriesModel(Model):
    """A model of series, on the scale that is fitted.

    Args:
        y: ``(n, m)`` float64 series, with NaN where a cell was not observed.
        exog: ``(n, k)`` regressors, centred if there is a mean; k may be zero.
        spec: what was asked for.

    Attributes:
        law: what its draws say about rows.
        requires: the features of a :class:`Spec` that call for this model.
        takes: the further ones that it can be combined with.
        refusals: for a feature that it cannot take, the reason and the remedy.
        engines: what can fit it.
        full_covariance: whether it has one for the series' noise, which needs more rows than
            series, and none that the others determine.
    """

    law: ClassVar[type[Law]]
    requires: ClassVar[tuple[str, ...]] = ()
    takes: ClassVar[tuple[str, ...]] = ()
    refusals: ClassVar[dict[str, str]] = {}
    engines: ClassVar[tuple[str, ...]] = ("nuts", "svi", "mle")
    full_covariance: ClassVar[bool] = True

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        self.y, self.exog, self.spec = y, exog, spec
        self.dim, self.device = y.shape[1], y.device

    @classmethod
    def of(cls, table: pd.DataFrame, exog: pd.DataFrame, scaling: Scaling, spec: Spec) -> Self:
        """The model of a table, on torch's default device."""
        y = (table.to_numpy() - scaling.centre) / scaling.scale
        x = (exog.to_numpy() - scaling.exog_centre) / scaling.exog_scale
        return cls(torch.tensor(y), torch.tensor(x), spec)

    @classmethod
    @abstractmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        """Refuse a fit to ``(rows, series)`` that is too large, before anything is allocated."""

    @abstractmethod
    def in_data_units(self, values: dict[str, np.ndarray], scaling: Scaling) -> dict[str, Any]:
        """From what ``describe`` gave, with any leading axes, to the arrays of the law."""

    def site_dims(self) -> dict[str, tuple[str, ...]]:
        """The names of the axes of the sites that the law does not name."""
        return {}

    def coordinates(self) -> dict[str, np.ndarray]:
        """The labels of the axes that are not the table's."""
        return {}
