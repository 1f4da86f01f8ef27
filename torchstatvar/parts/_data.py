"""A table on the fitted scale, and the statistics of it from which the parts start."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..process import scan
from ._counts import rough_log_rates
from ._members import Members
from ._seasons import design_of, driving_columns
from ._spec import Spec

RANK_TOLERANCE = 1e-7  # a share of an sd that is only rounding
_SLOPE_SCALE = 2.5  # standard errors from one row: wide enough to say next to nothing
_MAX_PERSISTENCE = 0.995  # of a start for the effect of inputs
_REFILLS = 5  # of the gaps, from the components so far: a start needs no more
_MIN_ERROR = 0.2  # of a start, in sds of the series, so that none begins as a factor itself
_MIN_LOADING = 1e-3  # likewise, should the table have a lower rank than there are factors


class Data:
    """What every part may read.

    Args:
        y: ``(n, m)`` float64 series, with NaN where a cell was not observed. A panel's members
            stand end to end. Counts come as they are, and ``y`` is then a guess at their log rates.
        exog: ``(n, k)`` regressors, centred if there is a mean; k may be zero.
        spec: what was asked for.

    Attributes:
        readings: what the likelihood reads: the ``y`` that was given.
        rows: the length of the table, or of its longest member.
        x: all the regressors of the mean, the constant and the seasons included.
        coef_loc: their least-squares coefficients.
        coef_scale: the prior sds of these, which hold no more than one row does. That of the level
            is the series' sd about its regression, and a slope's is 2.5 standard errors.
        members: a panel's.
        deviations: the series less their mean. A panel's are pooled.
        components: their principal components, if there are factors.
        paths: a guess at what the VAR describes: the deviations, or the factors.
        own_sites: the names that the model uses, and that a prior therefore may not.
        arrays: what a posterior of the model holds.
    """

    arrays: dict[str, Any]

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        self.readings, y = y, on_fitted_scale(y, spec) if spec.counts else y
        self.y, self.exog, self.spec, self.device = y, exog, spec, y.device
        self.dim, self.rows = y.shape[1], max(spec.members, default=len(y))
        self.x = design_of(exog, spec)
        if spec.inputs:
            self._fit_inputs(driving := driving_columns(self.x, spec))
        else:
            self.coef_loc = _least_squares(self.x, y)
            self.deviations = y - self.x @ self.coef_loc
        sd = root_mean_square(self.deviations)
        errors = math.sqrt(len(y)) * torch.linalg.pinv(self.x).norm(dim=1)
        self.coef_scale = _SLOPE_SCALE * errors[:, None] * sd
        self.coef_scale[: spec.mean] = sd
        if spec.inputs:  # whose effects may be far larger than what they leave
            errors[-spec.lags :] = 1 / _SLOPE_SCALE
            wide = _SLOPE_SCALE * errors[:, None] * root_mean_square(y - y.nanmean(0))
            self.coef_scale = wide.where(driving[:, None] > 0, self.coef_scale)
        if spec.periods:
            self._check_seasons(sd)
        if spec.members:
            ys, xs, readings = (x.split(list(spec.members)) for x in (y, self.x, self.readings))
            self.members = Members(ys, xs, readings=readings)
            self.deviations = self.members.pooled(self.coef_loc, mean=spec.mean)
        self.paths, self.own_sites = self.deviations, set[str]()
        if spec.factors:
            self.components = Components(self.deviations, spec.factors)
            self.paths = self.components.paths

    def _fit_inputs(self, driving: Tensor) -> None:
        """Guess the mean's coefficients, as if each series followed only its own last value."""
        y, x, last = self.y, self.x, pad(interpolate(self.y - self.y.nanmean(0)), (0, 0, 1, -1))
        own = [
            _least_squares(torch.column_stack([x, b]), a[:, None])
            for a, b in zip(y.mT, last.mT, strict=True)
        ]
        slopes, phi = torch.cat(own, 1).tensor_split([-1])
        slopes = slopes * driving[:, None]
        rest = y - scan(phi.clamp(-_MAX_PERSISTENCE, _MAX_PERSISTENCE).diag_embed(), x @ slopes)
        others = _least_squares(x * (1 - driving), rest)
        self.coef_loc, self.deviations = slopes + others, rest - x @ others

    def _check_seasons(self, sd: Tensor) -> None:
        width = self.x.shape[1]
        if self.exog.shape[1] and torch.linalg.matrix_rank(self.x, rtol=RANK_TOLERANCE) < width:
            raise ValueError(
                "Some of exog repeats with one of the periods, whose seasonal mean is fitted "
                "already. Leave out seasonal dummies and harmonics."
            )
        if (exact := sd <= RANK_TOLERANCE * root_mean_square(self.y - self.y.nanmean(0))).any():
            raise ValueError(
                f"The seasonal mean fits the series in column {int(exact.nonzero()[0]) + 1} "
                f"exactly, with its {width} coefficients. Drop it, or give more rows."
            )


class Components:
    """The first k principal components of ``(time, m)`` zero-mean series, each in its own sd.

    Args:
        y: the series, which may have gaps.
        count: k.
        weights: of the series; equal by default.

    Attributes:
        size: ``(m,)`` the series' sds.
        axes: ``(m, k)`` orthonormal weights, found with zeros in the gaps. The largest entry of
            each is positive.
        paths: ``(time, k)`` components of unit variance.
        loadings: ``(m, k)`` of the series on them.
        errors: ``(m,)`` the sds of what they leave.
    """

    def __init__(self, y: Tensor, count: int, weights: Tensor | float = 1.0) -> None:
        self.size, seen = root_mean_square(y), ~y.isnan()
        z = (y / self.size).nan_to_num()
        for attempt in range(1 if seen.all() else _REFILLS):
            u, _, vh = torch.linalg.svd(z * weights, full_matrices=False)
            self.paths, axes = u[:, :count] * len(z) ** 0.5, vh[:count].mT
            if not attempt:
                self.axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
            loadings = z.mT @ self.paths / len(z)
            z = torch.where(seen, z, self.paths @ loadings.mT)
        errors = (z - self.paths @ loadings.mT).square().sum(0) / seen.sum(0)
        self.loadings = (loadings + _MIN_LOADING * axes) * self.size[:, None]
        self.errors = errors.sqrt().clamp(min=_MIN_ERROR) * self.size


def on_fitted_scale(y: Tensor, spec: Spec) -> Tensor:
    """Series in the data's units, or for counts a guess at their log rates, on that scale."""
    centre, scale = map(y.new_tensor, spec.scaling[:2])
    return ((rough_log_rates(y) if spec.counts else y) - centre) / scale


def _least_squares(x: Tensor, y: Tensor) -> Tensor:
    """Each series' coefficients, from the rows that it has."""
    return torch.stack(
        [torch.linalg.pinv(x * (v == v)[:, None]) @ v.nan_to_num() for v in y.mT], -1
    )


def root_mean_square(x: Tensor) -> Tensor:
    """That of each of ``(time, m)`` series, over the cells that it has."""
    return x.square().nanmean(0).sqrt()


def interpolate(x: Tensor) -> Tensor:
    """``(..., time, m)`` zero-mean series with straight lines across their gaps."""

    def filled(v: np.ndarray) -> np.ndarray:
        seen = np.flatnonzero(v == v)
        return np.interp(range(len(v)), seen, v[seen]) if len(seen) else np.zeros(len(v))

    return x.new_tensor(np.apply_along_axis(filled, -2, x.numpy(force=True))).contiguous()
