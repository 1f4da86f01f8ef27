"""The model that ``fit`` assembles from the parts that were asked for."""

import copy
from typing import Any, Self

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from .._device import in_step
from .._dispatch import MAX_COMPILED_DIM, can_compile
from .._limits import check_filter_memory, check_memory
from ..data import Scaling
from ..maps import Root
from ..priors import Comparator, broadcasts
from ..process import Compressed, likelihood_from_matrices
from ._autoregression import Autoregression
from ._catalogue import arrays_of, parts_of
from ._counts import LOG_RATE
from ._data import Data
from ._factors import FreeFactors
from ._innovations import Innovations, innovations_named
from ._likelihoods import likelihood_of, samples_scales
from ._mean import FreeMean
from ._model import GuidePlan, Model, Values
from ._modes_alone import ModesAlone, RoundedModes
from ._part import Arrays, Parameters, Part, sample_flat
from ._prior_calls import site_dims
from ._spec import Spec, check_parts
from ._state_space import count_states
from ._whitened import WhitenedAutoregression
from .panel import MEMBER, Pooling, members_likelihood


def choose_engine(spec: Spec, table: pd.DataFrame, method: str) -> str:
    """The engine for ``method``, "exact" for a comparator. Parts that conflict are refused."""
    closed_form = spec.is_gaussian or innovations_named(spec.noise).closed_form
    check_parts(spec, table, method, closed_form=closed_form)
    return "exact" if isinstance(spec.prior, Comparator) else method


def check_size(spec: Spec, shape: tuple[int, int], engine: str, draws: int) -> None:
    """Refuse a fit to ``(rows, series)`` that is too large, before anything is allocated."""
    for part in reversed(parts_of(spec)):  # the later ones know more of the remedy
        part.check_size(shape, spec, engine, draws)
    rows = len(spec.members) * max(spec.members) if spec.members else shape[0]
    if spec.is_hidden:
        remedy = "Use fewer series, rows or lags" + ", or factors=" * (not spec.factors)
        remedy += ", or lags=0" * bool(spec.periods and spec.order)
        check_filter_memory(rows, count_states(spec, shape[1]), remedy)
    if samples_scales(spec) and engine == "nuts":
        width = (spec.factors or shape[1]) if innovations_named(spec.noise).per_series else 1
        check_memory(
            "The volatilities", 4 * draws * rows * width, "Take fewer draws, use SVI (method='svi')"
        )


class SeriesModel(Data, Model):
    """``y[t] = mean[t] + loadings @ (VAR[t] + modes[t]) + error[t]``, on the fitted scale.

    It takes the arguments of :class:`Data`.

    Attributes:
        parts: in the order of their sites. The state is the first, and the mean the second.
        likelihood: whose own sites come last.
    """

    def __init__(self, y: Tensor, exog: Tensor, spec: Spec) -> None:
        super().__init__(y, exog, spec)
        kinds, self.arrays = parts_of(spec), arrays_of(spec, exog=bool(exog.shape[1]))
        self.own_sites |= {"y", *(site for kind in kinds for site in kind.sites)}
        self.own_sites |= self.arrays.keys() - {*Autoregression.arrays, "mean", "beta"}
        self.parts: list[Part] = []
        for kind in kinds:
            self.parts.append(Pooling(self, self.parts) if kind is Pooling else kind(self))
        if spec.members:
            self.likelihood = members_likelihood(self.members, spec, self.coef_loc)
        else:
            self.likelihood = likelihood_of(self.readings, self.x, spec, self.coef_loc)
        self.own_sites |= self.likelihood.latents.keys()

        state, latents = self.parts[0], self.likelihood.latents.values()
        self.size = sum(part.size for part in self.parts) + sum(x.numel() for x in latents)
        self.broadcasts = not spec.members and (not spec.order or broadcasts(spec.prior))
        self.has_kernels = not spec.order or self.paths.shape[1] <= MAX_COMPILED_DIM
        self.needs_small_steps = spec.counts or any(
            isinstance(x, Innovations) and x.needs_small_steps for x in self.parts
        )
        self.settles_quickly = (
            spec.kind == "var" and isinstance(state, Autoregression) and state.is_wide
        )

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        exog: pd.DataFrame,
        scaling: Scaling,
        spec: Spec,
        device: Any = None,
    ) -> Self:
        """The model of a table, on ``device``."""
        y = (table.to_numpy() - scaling.centre) / scaling.scale
        x = (exog.to_numpy() - scaling.exog_centre) / scaling.exog_scale
        if spec.counts:
            y, spec = table.to_numpy(), spec._replace(scaling=scaling)
        return cls(torch.tensor(y, device=device), torch.tensor(x, device=device), spec)

    def sample_parameters(self) -> Parameters:
        """The values of all parts. In a panel, "members" holds those in which they differ."""
        values: Parameters = {}
        for part in self.parts:
            values |= part.sample(values)
        values |= {name: sample_flat(name, x) for name, x in self.likelihood.latents.items()}
        return values | self.likelihood.place(values | values.get("members", {}))

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        return self.likelihood(parameters | parameters.get("members", {})).sum()

    def __call__(self) -> None:
        pyro.factor("y", self.sample_and_score())

    def sample_and_score(self) -> Tensor:
        """Sample every site, and give the log likelihood.

        Where no kernel takes the map, a training step of a plain VAR does without most of it.
        """
        rows: Any = getattr(self.likelihood, "compressed", None)
        lean = in_step() and isinstance(rows, Compressed) and len(self.y) > self.spec.lags
        if lean and not can_compile(self.dim, self.y) and (found := self._sample_matrices()):
            return likelihood_from_matrices(
                rows, *found, self.parts[1].sample({}).get("coef"), self.spec.root
            )
        return self.log_likelihood(self.sample_parameters())

    def _sample_matrices(self) -> tuple[Tensor, Tensor] | None:
        state = self.parts[0]
        return (
            state.sample_matrices()
            if self.spec.kind == "var" and isinstance(state, Autoregression)
            else None
        )

    def start(self) -> Values:
        guess = dict(self.likelihood.latents)
        for part in self.parts:
            guess |= part.start(guess)
        return guess

    def units(self) -> Values:
        return {
            k: x for part in self.parts for k, x in part.units().items()
        } | self.likelihood.units

    def guide_plan(self) -> GuidePlan:
        state, *others = self.parts
        assert isinstance(state, Autoregression | ModesAlone)
        plan = state.guide_plan()
        for part in others:
            part.prepare_guide(plan)
        plan.guess |= self.likelihood.latents
        plan.sds[f"{LOG_RATE}_raw"] = 1.0  # any such site is about standard normal already
        return plan

    def describe(self, parameters: Parameters, sites: Values) -> Values:
        found = {name: x for name, x in parameters.items() if name in self.arrays or "coef" in name}
        paths = (
            name for name in parameters if MEMBER + name in self.arrays.keys() - parameters.keys()
        )
        found |= {MEMBER + name: parameters[name] for name in paths}
        return self.parts[0].describe(found, parameters, sites)

    def in_data_units(self, values: Arrays, scaling: Scaling) -> Arrays:
        """From what ``describe`` gave, with any leading axes, to the arrays of a posterior."""
        units = {k: x.unit(scaling.scale) for k, x in self.arrays.items() if x.powers}
        arrays = {name: x * units[name] if name in units else x for name, x in values.items()}
        for part in self.parts:
            arrays = part.complete(arrays, scaling)
        return arrays

    def site_dims(self) -> dict[str, tuple[str, ...]]:
        """The names of the axes of the prior's own sites."""
        return site_dims(self.spec.prior)

    def coordinates(self) -> dict[str, Any]:
        """The labels of the axes that are not the table's."""
        return {axis: x for part in self.parts for axis, x in part.coordinates().items()}

    def without_prior(self, root: Root) -> Self:
        spec, free = self.spec, copy.copy(self)
        kind = (
            FreeFactors if spec.factors else WhitenedAutoregression if spec.order else RoundedModes
        )
        state = kind(self, root)
        others = [part.without_prior(root) for part in self.parts[2:]]
        free.parts, free.broadcasts = [state, FreeMean(self, state.move_mean), *others], False
        return free

    def unlinked_axes(self) -> dict[str, int]:
        return {} if self.spec.order else {"shocks": 0, "shift": 1}

    def starts(self, count: int | None, rng: np.random.Generator) -> list[Values]:
        starts: list[Values] = [{} for _ in range(count or max(part.peaks for part in self.parts))]
        for attempt, guess in enumerate(starts):
            for part in self.parts:
                guess |= part.restart(guess, attempt, rng)
        return starts

    def problems(self, maximum: Values, *, converged: bool) -> list[str]:
        return [x for part in self.parts for x in part.problems(maximum, converged=converged)]
