"""The mean: a level, regressors and the harmonics of any seasons."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..data import Scaling
from ._data import RANK_TOLERANCE, Data
from ._model import GuidePlan, Values
from ._part import Array, Arrays, Parameters, Part, sample_flat
from ._seasons import harmonics_of, has_sine
from ._spec import Spec

_SEASON_MOVE = 2.0  # a large move of a harmonic is then five of its least-squares errors


class Mean(Part):
    """``mean + exog[t] @ beta + season[t]``, whose coefficients are the rows of one site, "coef".

    Their normal prior is centred on least squares, and holds no more than one row does. So a fit
    does not depend on the regressors' units, nor on how much of a series they explain.
    """

    arrays: ClassVar = {
        "mean": Array(("series",), (1,)),
        "beta": Array(("regressor", "series"), (0, 1)),
        "input_start": Array(("first_row", "series"), (0, 1), internal=True),
    }
    sites = ("coef",)

    def sample(self, values: Parameters) -> Parameters:
        if not self.data.x.shape[1]:
            return {}
        law = dist.Normal(self.data.coef_loc, self.data.coef_scale)
        return {"coef": pyro.sample("coef", law.to_event(2))}

    def start(self, guess: Values) -> Values:
        return {"coef": self.data.coef_loc.clone()}

    def units(self) -> Values:
        """A season's prior is as wide as one row allows: a start drawn so far out is lost."""
        unit = self.data.coef_scale.clone()
        unit[self.spec.mean + self.data.exog.shape[1] :] *= _SEASON_MOVE / len(self.data.y) ** 0.5
        return {"coef": unit}

    def prepare_guide(self, plan: GuidePlan) -> None:
        super().prepare_guide(plan)
        plan.sds.setdefault("coef", plan.usual_sd * self.data.coef_scale / 2)

    def complete(self, arrays: Arrays, scaling: Scaling) -> Arrays:
        if "coef" not in arrays:
            arrays["coef"] = np.zeros((*arrays["sigma"].shape[:-2], 0, self.data.dim))
        return arrays | mean_in_data_units(arrays.pop("coef"), scaling, self.spec)


class SeasonalMean(Mean):
    """The mean of a model with ``periods``."""

    arrays: ClassVar = Mean.arrays | {
        "cosine": Array(("harmonic", "series"), (0, 1)),
        "sine": Array(("harmonic", "series"), (0, 1)),
        "harmonic_frequency": Array(("harmonic",), internal=True, derived=True),
    }

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self.size, self.harmonics = data.coef_loc.numel(), harmonics_of(self.spec.periods)

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        rows, longest = max(spec.members, default=shape[0]), 1 / harmonics_of(spec.periods)[0]
        if rows < 1.5 * longest:
            raise ValueError(
                f"A cycle of {longest:g} rows cannot be told from a drift in {rows} rows: it "
                "takes one and a half cycles. Leave it out of periods, or give more rows."
            )

    def complete(self, arrays: Arrays, scaling: Scaling) -> Arrays:
        frequencies = np.ones_like(arrays["coef"][..., :1, 0]) * self.harmonics
        return super().complete(arrays, scaling) | {"harmonic_frequency": frequencies}

    def coordinates(self) -> Mapping[str, Any]:
        return {"harmonic": np.array([f"{1 / f:g}" for f in self.harmonics], dtype=object)}


class FreeMean(Part):
    """The mean for an optimiser, as a shift from least squares.

    Args:
        data: the table.
        move: from a ``(k, m)`` shift, in standard errors, to a move of the coefficients.
    """

    def __init__(self, data: Data, move: Callable[[Tensor], Tensor]) -> None:
        super().__init__(data)
        self.move = move
        for column, seen in enumerate(~data.y.isnan().T if data.spec.periods else (), 1):
            if torch.linalg.matrix_rank(data.x[seen], rtol=RANK_TOLERANCE) < data.x.shape[1]:
                raise ValueError(
                    f"The series in column {column} is never observed in some seasons, so its mean "
                    "has no one maximum likelihood. Leave it out, or use method='nuts' or 'svi'."
                )

    def sample(self, values: Parameters) -> Parameters:
        coef = self.data.coef_loc
        return {"coef": coef + self.move(sample_flat("shift", coef))} if len(coef) else {}

    def start(self, guess: Values) -> Values:
        return {"shift": torch.zeros_like(self.data.coef_loc)}


def regression_steps(x: Tensor) -> Tensor:
    """A ``(k, k)`` root of the variance of coefficients on ``x``, under errors of unit variance."""
    return torch.linalg.inv(torch.linalg.qr(x, mode="r").R)


def split_coef(coef: np.ndarray, scaling: Scaling, spec: Spec) -> Arrays:
    """The ``(..., k, m)`` coefficients, or their spreads, by name and in the data's units."""
    harmonics = harmonics_of(spec.periods)
    ends = np.cumsum(
        [spec.mean, len(scaling.exog_scale), len(harmonics), sum(map(has_sine, harmonics))]
    )
    level, slopes, cosine, some, first = np.split(coef * scaling.scale, ends, -2)
    sine = np.zeros_like(cosine)
    sine[..., : some.shape[-2], :] = some
    found = {"beta": slopes / scaling.exog_scale[:, None], "cosine": cosine, "sine": sine}
    found["input_start"] = first
    return {"mean": level.sum(-2)} | {name: x for name, x in found.items() if x.shape[-2]}


def join_coef(found: Mapping[str, np.ndarray], scaling: Scaling, spec: Spec) -> np.ndarray:
    """The inverse of :func:`split_coef`."""
    blocks = [found["mean"][..., None, :][..., : spec.mean, :]]
    if "beta" in found:
        blocks.append(found["beta"] * scaling.exog_scale[:, None])
    if spec.periods:
        sines = sum(map(has_sine, harmonics_of(spec.periods)))
        blocks += [found["cosine"], found["sine"][..., :sines, :]]
    if spec.inputs:
        blocks.append(found["input_start"])
    return np.concatenate(blocks, -2) / scaling.scale


def mean_in_data_units(coef: np.ndarray, scaling: Scaling, spec: Spec) -> Arrays:
    """As :func:`split_coef`, with the level that the series have where the regressors are zero.

    Inputs are instead at their centres.
    """
    found = split_coef(coef, scaling, spec)
    return found | {"mean": found["mean"] + origin_of(found, scaling, spec)}


def origin_of(found: Mapping[str, np.ndarray], scaling: Scaling, spec: Spec) -> np.ndarray:
    """The level that zero on the fitted scale stands for, given any slopes among ``found``."""
    centre = scaling.exog_centre.copy()
    centre[[x["column"] for x in (spec.inputs or {}).values()]] = 0
    return scaling.centre - (centre @ found["beta"] if "beta" in found else 0)
