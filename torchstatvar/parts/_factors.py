"""``factors=k``: the state is small, and any number of noisy series load on it."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .._limits import check_factor_size, check_memory
from ..data import Scaling
from ..maps import (
    Dynamics,
    Root,
    VARMADynamics,
    eye_like,
    matrix_root,
    symmetrize,
    to_var,
    to_varma,
    unconstrain,
)
from ..priors import on_diagonals
from ._autoregression import Autoregression, arrays_of_dynamics
from ._data import Components, Data
from ._errors import MeasurementErrors, with_signal_share
from ._estimates import hannan_rissanen, yule_walker
from ._mean import regression_steps
from ._model import GuidePlan, Values
from ._part import Array, Arrays, Parameters, Part, sample_flat
from ._prior_calls import Reserved, sample_matrices
from ._spec import Spec

_SCALE_SD = 0.7  # of a log scale of loadings: a factor may well explain ten times another's share
_PRECISION = (1.0, 0.05)  # as two rows would say; it keeps an exact copy of a series in bounds
_FLOOR = 1e-4  # of an error's sd at a maximum, in sds of its series: the likelihood divides by it
_RIDGE = 1e-3  # keeps an optimiser's start stationary, and no more


def factor_names(count: int) -> list[str]:
    """The labels of so many factors."""
    return [f"factor{i + 1}" for i in range(count)]


def unit_dynamics(
    a: Tensor | None, ma_a: Tensor | None, *, check: bool = True
) -> Dynamics | VARMADynamics:
    """The VAR or VARMA with these matrices whose stationary variance is the identity."""
    if ma_a is None:
        assert a is not None
        return to_var(a, gamma0=eye_like(a), check=check)
    dyn = to_varma(a, ma_a, eye_like(ma_a), check=check)
    root, inverse = (x[..., None, :, :] for x in matrix_root(dyn.gamma0, "symmetric"))
    sigma = symmetrize(inverse @ inverse)[..., 0, :, :]
    return dyn._replace(phi=inverse @ dyn.phi @ root, theta=inverse @ dyn.theta @ root, sigma=sigma)


class FactorAutoregression(Autoregression):
    """The dynamics of factors that are uncorrelated and of unit variance.

    Their rotation is left free while fitting, and is fixed in each draw afterwards.
    """

    arrays: ClassVar = Autoregression.arrays | {"sigma": Array(("row", "col"), derived=True)}

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self.prior, self.size = on_diagonals(self.prior), self.spec.order * self.dim**2

    def sample(self, values: Parameters) -> Parameters:
        with Reserved(self.data.own_sites):
            return {"dyn": unit_dynamics(*sample_matrices(self.prior, self.y, *self.spec[1:3]))}

    def _sigma_of_prior(self, start: Values) -> Tensor:
        return eye_like(start["sigma"])

    def describe(self, found: Values, values: Parameters, sites: Values) -> Values:
        """The draw, rotated. The prior's own sites are of the factors before that, so they go."""
        found, components = found | arrays_of_dynamics(values["dyn"]), self.data.components
        del found["gamma0"]
        u, _, vh = torch.linalg.svd(
            (found["loadings"] / components.size[:, None]).mT @ components.axes
        )
        # A factor that has a volatility of its own can change only its sign and its place.
        own = [
            name for name in found.keys() - {"loadings", "mode_sd"} if "factor" in self._axes(name)
        ]
        turn = _nearest_permutation(u @ vh) if own else u @ vh
        for name, x in found.items():
            each = turn.view(*turn.shape[:-2], *[1] * (len(self._axes(name)) - 2), *turn.shape[-2:])
            if name in own:
                found[name] = (x.reshape(*turn.shape[:-2], -1, self.dim) @ turn.abs()).view(x.shape)
            elif name.removeprefix("member_") in self.arrays:
                found[name] = each.mT @ x @ each
        found |= {"loadings": found["loadings"] @ turn, "sigma": symmetrize(found["sigma"])}
        pairs = (("a", "pacf"), ("ma_a", "ma_pacf"))
        return found | {a: unconstrain(found[p], "symmetric") for a, p in pairs if p in found}

    def _axes(self, name: str) -> tuple[str, ...]:
        return self.data.arrays.get(name, Array()).axes

    def coordinates(self) -> Mapping[str, Any]:
        names = np.array(factor_names(self.dim), dtype=object)
        return {**super().coordinates(), **dict.fromkeys(("factor", "row", "col"), names)}


def _nearest_permutation(turn: Tensor) -> Tensor:
    """A signed permutation near an orthogonal matrix, from its largest entries down."""
    left, found = turn.abs(), torch.zeros_like(turn)
    for _ in range(turn.shape[-1]):
        flat = left.flatten(-2)
        best = torch.zeros_like(flat).scatter(-1, flat.argmax(-1, keepdim=True), 1).view(turn.shape)
        found = found + best.copysign(turn)
        left = left - 2 * (best.sum(-1, keepdim=True) + best.sum(-2, keepdim=True))
    return found


class Loadings(Part):
    """``y[t] = ... + loadings @ state[t] + e[t]``, with independent normal errors e::

        loading_scale[j] ~ LogNormal(log(1 / sqrt(2 k)), 0.7)
        loadings[i, j] ~ Normal(0, loading_scale[j])
        1 / measurement_sd[i]^2 ~ Gamma(1, 0.05)

    Under a fixed scale, many series would outvote the rows, and swell the weak factors.
    """

    arrays: ClassVar = {"loadings": Array(("series", "factor"), (1, 0))} | MeasurementErrors.arrays
    sites = ("loading_scale", "measurement_precision")

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self.size, self.components = data.dim * (self.spec.factors + 2), data.components

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        (rows, dim), k = shape, spec.factors
        if k >= min(shape):
            raise ValueError(
                f"factors={k} must be fewer than the {dim} series and the {rows} rows. Use fewer; "
                "or, for one hidden series behind each, measurement_error=True alone."
            )
        check_factor_size(dim, k, spec.lags, engine)
        check_memory("The likelihood", dim * (20 * rows + 4 * k**2), "Use fewer rows or series")
        if engine == "nuts":
            check_memory(
                "The draws", 3 * draws * dim * (k + 3), "Take fewer draws, use SVI (method='svi')"
            )

    def sample(self, values: Parameters) -> Parameters:
        like, m, k = self.data.y, self.data.dim, self.spec.factors
        ones = like.new_ones(k)
        scales = dist.LogNormal(-math.log(2 * k) / 2 * ones, _SCALE_SD * ones)
        scale = pyro.sample("loading_scale", scales.to_event(1))
        entries = dist.Normal(like.new_zeros(m, k), scale[..., None, :])
        loadings = pyro.sample("loadings", entries.to_event(2))
        precisions = dist.Gamma(
            like.new_full((m,), _PRECISION[0]), like.new_full((m,), _PRECISION[1])
        )
        sd = pyro.sample("measurement_precision", precisions.to_event(1)).rsqrt()
        return {"loadings": loadings, "measurement_sd": sd}

    def start(self, guess: Values) -> Values:
        loadings = self.components.loadings
        return {
            "loadings": loadings,
            "loading_scale": loadings.square().mean(0).sqrt(),
            "measurement_precision": self.components.errors**-2,
        }

    def units(self) -> Values:
        return {"loadings": self.components.size[:, None].repeat(1, self.spec.factors)}

    def prepare_guide(self, plan: GuidePlan) -> None:
        """Each site begins with its standard error in a regression on the components."""
        super().prepare_guide(plan)
        sd, error = self.components.errors, _one_over_root_count(self.data)
        plan.sds |= {
            "loadings": (sd * error)[:, None],
            "measurement_precision": math.sqrt(2) * error,
            "loading_scale": (2 * self.data.dim) ** -0.5,
            "coef": self.data.coef_scale * error * sd / self.components.size,
        }

    def complete(self, arrays: Arrays, scaling: Scaling) -> Arrays:
        return with_signal_share(arrays)

    def without_prior(self, root: Root) -> Part:
        return Part(self.data)  # they are among the coordinates of ``FreeFactors``


class FreeFactors(FactorAutoregression):
    """The dynamics, loadings and errors for an optimiser, in units of about one standard error.

    An error's sd is the size of a real number, so that a maximum at zero is an ordinary peak.
    """

    peaks = 3  # which differ in the group of series that a factor follows

    def __init__(self, data: Data, root: Root) -> None:
        super().__init__(data)
        (rows, m), k, (p, q) = data.y.shape, self.dim, self.spec[1:3]
        if root != "symmetric":
            raise ValueError(
                f"factors= cannot take root={root!r}. Only the symmetric root lets factors be "
                "rotated."
            )
        shortest = int((~data.y.isnan()).sum(0).min())
        if shortest < (needed := k + data.x.shape[1] + 1) or rows <= k * (p + q + 1):
            raise ValueError(
                f"Too few rows for maximum likelihood: {k} factors at {p + q} lags need "
                f"{k * (p + q + 1) + 1}, and {needed} values of each series. Use fewer "
                "factors or lags, leave out short series, or use a prior (method='nuts')."
            )
        self.error = data.components.errors * _one_over_root_count(data)
        self.steps = {
            "matrices": self.error.new_full((p + q, k, k), 2 / math.sqrt(rows)),
            "loadings": self.error[:, None].expand(m, k),
            "errors": self.error / math.sqrt(2),
        }
        self.coef_steps = regression_steps(data.x) * rows**0.5
        self.floor = _FLOOR * data.components.size

    def move_mean(self, shift: Tensor) -> Tensor:
        """From standard errors to the mean's coefficients."""
        return self.coef_steps @ shift * self.error

    def sample(self, values: Parameters) -> Parameters:
        both, loadings, errors = (sample_flat(name, x) * x for name, x in self.steps.items())
        a, ma_a = (x if len(x) else None for x in both.split(self.spec[1:3]))
        sd = errors.hypot(self.floor)
        return {"dyn": unit_dynamics(a, ma_a), "loadings": loadings, "measurement_sd": sd}

    def start(self, guess: Values) -> Values:
        return self._at(self.data.components)

    def restart(self, guess: Values, attempt: int, rng: np.random.Generator) -> Values:
        """From the components; from those of the series that they fit best; and at random."""
        if not attempt:
            return self.start(guess)
        first = self.data.components
        weights = (first.size / first.errors).square()
        weights = weights if attempt == 1 else weights.new_tensor(rng.lognormal(size=len(weights)))
        return self._at(Components(self.data.deviations, self.dim, weights))

    def _at(self, components: Components) -> Values:
        paths, (p, q) = components.paths, self.spec[1:3]
        if q:
            guess = hannan_rissanen(paths, p, q, _RIDGE, "symmetric")
        else:
            guess = yule_walker(paths, p, _RIDGE, "symmetric")
        matrices = torch.cat([guess[name] for name in ("a", "ma_a") if name in guess])
        found = matrices, components.loadings, components.errors
        return {name: x / step for (name, step), x in zip(self.steps.items(), found, strict=True)}

    def problems(self, maximum: Values, *, converged: bool) -> list[str]:
        exact = maximum["measurement_sd"] < 10 * self.floor
        loadings = (maximum["loadings"] / self.data.components.size[:, None])[exact]
        if not exact.any() or torch.linalg.matrix_rank(loadings, atol=10 * _FLOOR) == len(loadings):
            return []
        return [
            "The likelihood has no maximum: among the series in the columns "
            f"{exact.nonzero()[:, 0].tolist()}, counting from 0, one is a linear function of "
            "others. Leave it out, or use a prior."
        ]


def _one_over_root_count(data: Data) -> Tensor:
    return (~data.y.isnan()).sum(0).to(data.y).rsqrt()
