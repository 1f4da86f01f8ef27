"""What both models of ``periods=`` share: the seasonal mean and the modes."""

from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..._limits import check_filter_memory
from ...data import Scaling
from ...maps import MAX_COMPILED_STATES
from .._model import Values
from .._series import Spec
from ..var import ERROR_SITE, RegressionModel
from ._design import Layout, fading, harmonics_of, modes_of, waves
from ._law import PeriodicLaw

_DRIFT = 0.3  # the prior's scale for a level or a rotation, in sds of a series about its mean
_SEASON_MOVE = 2.0  # a large move of a harmonic is then five of its least-squares errors
_EXACT = 1e-7  # a share of an sd that is only rounding
_SITES = {"half_life_raw", "mode_sd_raw", ERROR_SITE}  # which a posterior leaves out


class SeasonalModel(RegressionModel):
    """``y[t] = mean + season[t] + exog[t] @ beta + modes[t] + ...``.

    The harmonics of the season are further regressors. Each series has its own copy of every mode,
    with its own sd; the half-lives are shared. The two sites are::

        half_life_raw ~ Beta(2, 2)    the place of each log half-life in its band
        mode_sd_raw ~ HalfNormal      the sd of what a mode adds anew over the length of the data

    Attributes:
        modes: the level first, whose half-life is fixed.
        spread: ``(m,)`` the sd of each series about its least-squares mean.
    """

    law = PeriodicLaw
    takes = ("exog", "gaps", "root", "measurement_error")
    refusals: ClassVar = {
        "ma_lags": "The modes act as a moving average: use lags alone."
    } | dict.fromkeys(
        ("comparator", "factors", "noise=student_t", "noise=stochastic_volatility"),
        "Give that model seasonal dummies or harmonics as exog, in place of periods.",
    )

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        self.harmonics = y.new_tensor(harmonics_of(spec.periods))
        self.modes = modes_of(spec.periods, len(y), beside_var=spec.lags > 0)
        cos, sin = waves(self.harmonics, spec.clock or np.arange(len(y)))
        self.has_sine = sin.abs().amax(0) > _EXACT  # a cycle of two rows has none
        super().__init__(y, torch.cat([exog, cos, sin[:, self.has_sine]], 1), spec)
        self.exog, self.own_sites = exog, self.own_sites | _SITES
        self.spread = self.deviations(self.coef_loc).square().nanmean(0).sqrt()
        self._check_mean()
        self.layout = Layout.of([mode.frequency for mode in self.modes], y)
        self.bands = y.new_tensor([(mode.shortest, mode.longest) for mode in self.modes]).log()
        drifts = [_DRIFT if x.frequency or x is self.modes[0] else 1.0 for x in self.modes]
        self.mode_scale = y.new_tensor(drifts)[:, None] * self.spread
        self.size = self.size * bool(spec.lags) + self.coef_loc.numel() + self.mode_scale.numel()
        if not spec.lags:  # beside a VAR, the likelihood's kernel takes any number of states
            self.has_kernels = _states(self.dim, len(y), spec) <= MAX_COMPILED_STATES

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        rows, lowest = shape[0], harmonics_of(spec.periods)[0]
        if rows * lowest < 1.5:
            raise ValueError(
                f"A cycle of {1 / lowest:g} rows cannot be told from a drift in {rows} rows: it "
                "takes one and a half cycles. Leave it out of periods, or give more rows."
            )
        if spec.lags:
            super().check_size(shape, spec, engine, draws)
        remedy = "Use fewer series, rows or periods" + ", or lags=0" * bool(spec.lags)
        check_filter_memory(rows, _states(shape[1], rows, spec), remedy)

    def _check_mean(self) -> None:
        if self.exog.shape[1] and torch.linalg.matrix_rank(self.x, rtol=_EXACT) < self.x.shape[1]:
            raise ValueError(
                "Some of exog repeats with one of the periods, whose seasonal mean is fitted "
                "already. Leave out seasonal dummies and harmonics."
            )
        total = (self.y - self.y.nanmean(0)).square().nanmean(0).sqrt()
        if (exact := self.spread <= _EXACT * total).any():
            raise ValueError(
                f"The seasonal mean fits the series in column {int(exact.nonzero()[0]) + 1} "
                f"exactly, with its {self.x.shape[1]} coefficients. Drop it, or give more rows."
            )

    def check_identified(self) -> None:
        """Refuse a series whose seasonal mean only a prior could settle."""
        for column, seen in enumerate(~self.y.isnan().T, 1):
            if torch.linalg.matrix_rank(self.x[seen], rtol=_EXACT) < self.x.shape[1]:
                raise ValueError(
                    f"The series in column {column} is never observed in some seasons, so its mean "
                    "has no one maximum likelihood. Leave it out, or use method='nuts' or 'svi'."
                )

    def units(self) -> Values:
        """The season's prior is as wide as one row allows: a start drawn so far out is lost."""
        unit, first = self.coef_scale.clone(), int(self.spec.mean) + self.exog.shape[1]
        unit[first:] *= _SEASON_MOVE / len(self.y) ** 0.5
        return {"coef": unit}

    def half_lives(self, places: Tensor) -> Tensor:
        """Of every mode, from the places in their bands of all but the level."""
        return (
            self.bands[:, 0].lerp(self.bands[:, 1], torch.nn.functional.pad(places, (1, 0))).exp()
        )

    def sample_half_lives(self) -> Tensor:
        """Of every mode."""
        shape = torch.full_like(self.bands[1:, 0], 2.0)
        return self.half_lives(pyro.sample("half_life_raw", dist.Beta(shape, shape).to_event(1)))

    def sample_modes(self, first: int) -> tuple[Tensor, Tensor]:
        """The half-lives, and the stationary sds of the modes from the ``first`` on."""
        half_life = self.sample_half_lives()
        sd = pyro.sample("mode_sd_raw", dist.HalfNormal(self.mode_scale[first:]).to_event(2))
        return half_life, sd * fading(half_life[first:, None], len(self.y)).rsqrt()

    def sample_noise(self) -> Tensor:
        """The sd of white noise on each series."""
        return pyro.sample("measurement_sd", dist.HalfNormal(self.spread).to_event(1))

    def in_data_units(self, values: dict[str, np.ndarray], scaling: Scaling) -> dict[str, Any]:
        values = {k: x for k, x in values.items() if k not in _SITES}
        first, count = int(self.spec.mean) + self.exog.shape[1], len(self.harmonics)
        values["coef"], values["cosine"], sines = np.split(
            values["coef"], [first, first + count], -2
        )
        values["sine"] = np.zeros_like(values["cosine"])
        values["sine"][..., self.has_sine.numpy(force=True), :] = sines
        for name in values.keys() & {"cosine", "sine", "mode_sd", "measurement_sd"}:
            values[name] = values[name] * scaling.scale
        batch = np.ones((*values["half_life"].shape[:-1], 1))
        values["mode_frequency"] = batch * [mode.frequency for mode in self.modes]
        values["harmonic_frequency"] = batch * self.harmonics.numpy(force=True)
        return super().in_data_units(values, scaling)

    def coordinates(self) -> dict[str, np.ndarray]:
        return super().coordinates() | {
            "mode": np.array([mode.name for mode in self.modes], dtype=object),
            "harmonic": np.array([f"{1 / f:g}" for f in self.harmonics.tolist()], dtype=object),
        }


def _states(dim: int, rows: int, spec: Spec) -> int:
    """How many are filtered together."""
    modes = modes_of(spec.periods, rows, beside_var=spec.lags > 0)
    each = sum(2 if mode.frequency else 1 for mode in modes)
    return dim * (spec.lags + each) if spec.lags else each
