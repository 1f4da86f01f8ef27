"""The likelihood that a model's structure calls for.

Each takes ``(..., time, m)`` series y and ``(..., time, k)`` regressors x. Called on the parts'
values, whose leading axes broadcast with those, it gives a log density for each of the batch.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._device import needs_no_sync
from .._dispatch import takes_kernels
from ..distributions import Whitening, stand_ins
from ..maps import (
    Dynamics,
    cholesky,
    eye_like,
    matrix_root,
    partial_autocorrelations,
    to_var,
    unconstrain,
)
from ..process import (
    Compressed,
    CompressedGaps,
    LinearGaussian,
    kalman_log_likelihood,
    lagged,
    log_likelihood,
    marginal_log_likelihood,
    whiten_rest,
    whiten_start,
)
from ._counts import LOG_RATE, count_log_density, gamma_variance
from ._data import interpolate, on_fitted_scale
from ._innovations import innovations_named
from ._inputs import response
from ._model import Values
from ._part import Parameters
from ._seasons import driving_columns
from ._spec import Spec
from ._state_space import StateSpaceForm, with_scales

GAPS = "gaps_raw"


def samples_scales(spec: Spec) -> bool:
    """Whether the scales of the innovations are sites, since they cannot be integrated out."""
    return not spec.is_gaussian and (
        spec.is_hidden or not innovations_named(spec.noise).closed_form
    )


def likelihood_of(
    y: Tensor, x: Tensor, spec: Spec, coef: Tensor, inside: Tensor | None = None
) -> "Likelihood":
    """The cheapest exact route.

    Args:
        y: the series.
        x: the regressors of their mean.
        spec: the model.
        coef: a guess at the mean's coefficients, for the starts of any sites that it adds.
        inside: ``(..., time)``, which rows are not padding, if any are.
    """
    route = Filtered if spec.is_hidden else Regressions if spec.is_gaussian else ScaledRegressions
    route = Counted if spec.counts else route
    return route(y, x, spec, coef, torch.ones_like(y[..., 0]) if inside is None else inside)


class Likelihood(ABC):
    """The density of the series, jointly with that of any sites that it needs to have one.

    Attributes:
        latents: where those sites start. They have no density of their own.
        units: the size of a large move in any of them, where it is not one.
    """

    def __init__(self, y: Tensor, x: Tensor, spec: Spec, coef: Tensor, inside: Tensor) -> None:
        self.y, self.x, self.spec, self.inside = y, x, spec, inside
        self.form, self.driving = StateSpaceForm(spec, y), driving_columns(x, spec)
        self.latents: Values = {}
        self.units: Values = {}
        if spec.is_gaussian:
            return
        self.law, self.straight = innovations_named(spec.noise), interpolate(y - x @ coef)
        rest = self.straight.where(inside[..., None] > 0, torch.nan)
        variance = torch.minimum(*(x.square().nanmean(-2) for x in (rest, rest.diff(1, -2))))
        self.variance = variance.where(variance > 0, 1.0)  # about that of each series' errors
        if samples_scales(spec):
            width = (spec.factors or y.shape[-1]) if self.law.per_series else 1
            self.latents[f"{self.law.path}_raw"] = y.new_zeros(*y.shape[:-1], width)

    def place(self, values: Parameters) -> Parameters:
        """The logs of the innovations' scales, if they are among the ``latents`` in ``values``."""
        if not samples_scales(self.spec):
            return {}
        sigma = values["dyn"].sigma.diagonal(0, -2, -1)
        level = torch.zeros_like(sigma) if self.spec.factors else (self.variance / sigma).log()
        return {self.law.path: self.law.place(values, values[f"{self.law.path}_raw"], level)}

    def loc(self, values: Parameters) -> Tensor | None:
        """The mean of the series, if they have one."""
        if not self.spec.inputs:
            return self.x @ values["coef"] if "coef" in values else None
        impact, rest = (self.x * x @ values["coef"] for x in (self.driving, 1 - self.driving))
        return rest + response(impact, values["dyn"].phi, values, self.form.weights)

    @abstractmethod
    def __call__(self, values: Parameters) -> Tensor: ...


class Regressions(Likelihood):
    """A Gaussian VAR that is seen exactly. The cost follows the gaps, and not the rows."""

    def __init__(self, y: Tensor, x: Tensor, spec: Spec, coef: Tensor, inside: Tensor) -> None:
        super().__init__(y, x, spec, coef, inside)
        self.compressed: Compressed | CompressedGaps | None = None
        if spec.inputs:  # the mean is then no regression
            return
        if y.dim() == 2 and not y.isnan().any():
            self.compressed = Compressed.of(y, x, spec.lags)
        elif y.dim() == 2 and y.is_cpu and len(y) > spec.lags:
            self.compressed = CompressedGaps.of(y, x, spec.lags)

    def __call__(self, values: Parameters) -> Tensor:
        dyn, data = values["dyn"], self.compressed
        if isinstance(data, Compressed) or (data and takes_kernels(dyn.phi)):
            return data.log_likelihood(dyn, values.get("coef"))
        if needs_no_sync(self.y.device):
            return marginal_log_likelihood(dyn, self.y, loc=self.loc(values))
        # The filter's shapes do not depend on the gaps, so a device never waits to hear of them.
        return kalman_log_likelihood(LinearGaussian.of(dyn), self.y, loc=self.loc(values))


class ScaledRegressions(Likelihood):
    """A VAR that is seen exactly, with innovations of another law. Missing cells are sampled.

    Each of the first p rows is predicted from those before it as in the Gaussian process, and the
    variance of that error takes the place of Sigma.
    """

    def __init__(self, y: Tensor, x: Tensor, spec: Spec, coef: Tensor, inside: Tensor) -> None:
        super().__init__(y, x, spec, coef, inside)
        gaps, p = y.isnan() & (inside[..., None] > 0), spec.lags
        self.known, self.gaps = y.nan_to_num().flatten(), gaps.flatten().nonzero()[:, 0]
        if len(self.gaps):
            self.latents[GAPS] = (self.straight + x @ coef)[gaps]
            self.units[GAPS] = self.variance.sqrt()[..., None, :].expand(y.shape)[gaps]
        orders = torch.arange(y.shape[-2], device=y.device).clamp(max=p)
        self.counts = inside @ torch.eye(p + 1).to(y)[orders]  # of rows that follow 0, 1, ... p

    def __call__(self, values: Parameters) -> Tensor:
        dyn, p, law, y = values["dyn"], self.spec.lags, self.law, self.known
        if GAPS in self.latents:
            y = y.expand(*values[GAPS].shape[:-1], -1).index_copy(-1, self.gaps, values[GAPS])
        x, loc = y.unflatten(-1, self.y.shape), self.loc(values)
        x = x if loc is None else x - loc
        start = whiten_start(dyn.predictors, dyn.scales, x[..., :p, :])
        rest = whiten_rest(dyn.phi, dyn.scales, x[..., p:, :], lagged(x, p)[..., p:, :])
        if law.root != "cholesky":
            turns = matrix_root(dyn.scales @ dyn.scales.mT, law.root)[1] @ dyn.scales
            start = (turns[..., : start.shape[-2], :, :] @ start[..., None])[..., 0]
            rest = rest @ turns[..., p, :, :].mT
        white = torch.cat([start, rest], -2)
        total = -(dyn.scales.diagonal(0, -2, -1).log().sum(-1) * self.counts).sum(-1)
        if law.closed_form:
            return total + (law.log_density(values, white) * self.inside).sum(-1)
        logs = values[law.path]
        by_row = -(white.square() * (-logs).exp() + logs + math.log(2 * math.pi)).sum(-1) / 2
        return total + (by_row * self.inside).sum(-1) + law.log_prior(values, logs)


class Filtered(Likelihood):
    """A hidden state, which the Kalman filter integrates out given any scales."""

    def __init__(self, y: Tensor, x: Tensor, spec: Spec, coef: Tensor, inside: Tensor) -> None:
        super().__init__(y, x, spec, coef, inside)
        collapses = spec.factors and not spec.aggregate and y.dim() == 2
        self.collapsed = _Collapsed(y, spec.factors) if collapses else None

    def __call__(self, values: Parameters) -> Tensor:
        model, loc, prior = self.form.state(values), self.loc(values), None
        collapsed = self.collapsed if self.collapsed and values["loadings"].dim() == 2 else None
        model = model if collapsed else self.form.observed(model, values)
        if samples_scales(self.spec):
            logs, inverse = (
                values[self.law.path],
                matrix_root(values["dyn"].sigma, self.law.root)[1],
            )
            model, prior = with_scales(model, inverse, logs.exp()), self.law.log_prior(values, logs)
        if collapsed:
            total = collapsed(model, values["loadings"], values["measurement_sd"], loc)
        else:
            y, loc = self.form.split(self.y), loc if loc is None else self.form.split(loc)
            total = kalman_log_likelihood(model, y, loc=loc)
            total = total.sum(-1) if self.form.is_split else total
        return total if prior is None else total + prior


class Counted(Filtered):
    """Counts y, jointly with their log rates, for which the sites are about standard normal.

    Those coordinates take the log rates for a VAR: the model's own, or else the one of one lag
    that has their first two autocovariances.
    """

    def __init__(self, y: Tensor, x: Tensor, spec: Spec, coef: Tensor, inside: Tensor) -> None:
        super().__init__(on_fitted_scale(y, spec).nan_to_num(), x, spec, coef, inside)
        self.counts, self.seen, self.readings = y.nan_to_num(), y == y, stand_ins(y)[1]
        self.centre, self.unit = map(y.new_tensor, spec.scaling[:2])
        self.is_var = not spec.of_rates.is_hidden
        self.latents[f"{LOG_RATE}_raw"] = torch.zeros_like(y)

    def _autoregression(self, values: Parameters) -> Dynamics:
        if self.is_var:
            return values["dyn"]
        model = self.form.observed(self.form.state(values), values)
        model = model.joined() if self.form.is_split else model
        seen = model.obs_matrix @ model.initial_cov[..., None, :, :]
        now = seen @ model.obs_matrix.mT + model.obs_cov[..., 0].diag_embed()
        gamma = torch.cat(
            torch.broadcast_tensors(now, seen @ (model.obs_matrix @ model.transition).mT), -3
        )
        a = unconstrain(partial_autocorrelations(gamma, "cholesky"), "cholesky")
        return to_var(a, gamma0=gamma[..., 0, :, :], root="cholesky", check=False)

    def place(self, values: Parameters) -> Parameters:
        """The log rates too, and the log density of the counts and of that change of variable."""
        loc, sd, spread = super().loc(values), self.readings.scale, None
        loc = 0 * self.unit if loc is None else loc
        if "overdispersion" in values:
            spread = gamma_variance(values["overdispersion"] * self.unit)[..., None, :]
        weights = sd**-2 / (1 if spread is None else 1 + spread * sd**-2) * self.unit.square()
        target = (self.readings.loc - self.centre) / self.unit
        whitening = Whitening(self._autoregression(values), loc, target, weights)
        path = whitening.inv(values[f"{LOG_RATE}_raw"])
        logs = self.centre + self.unit * path
        cells = count_log_density(self.counts, logs * self.seen, spread) * self.seen
        return super().place(values) | {
            LOG_RATE: logs,
            "deviations": path - loc,
            "of_counts": cells.sum((-2, -1)) - whitening.log_det,
        }

    def loc(self, values: Parameters) -> Tensor:
        """The mean about which the filter's fixed rows deviate as the log rates do."""
        return self.y - values["deviations"]

    def __call__(self, values: Parameters) -> Tensor:
        if self.is_var and self.spec.is_gaussian:
            return values["of_counts"] + log_likelihood(values["dyn"], values["deviations"])
        return values["of_counts"] + super().__call__(values)


class _Collapsed:
    """The likelihood of many series, from a filter that sees only as many as there are factors.

    Given its factors a row is a weighted regression on the loadings. The estimate of that
    regression holds all that the row says of them, and what it leaves is independent noise
    (Jungbacker and Koopman). So the series cost only a few matrix products.
    """

    def __init__(self, y: Tensor, factors: int) -> None:
        self.filled, seen = y.nan_to_num(), ~y.isnan()
        self.seen, self.counts = seen.to(y.dtype), seen.sum(0).to(y.dtype)
        # A row with no more cells than factors has no such regression, and keeps its own cells.
        self.full = (seen.sum(1) > factors)[:, None]
        self.cells = self.seen.argsort(dim=1, descending=True, stable=True)[:, :factors]
        self.rows = torch.arange(len(y), device=y.device)[:, None]
        self.kept = self.seen.gather(1, self.cells) * ~self.full
        patterns, self.pattern = (self.seen * self.full).unique(dim=0, return_inverse=True)
        self.patterns, self.empty = patterns, (patterns.sum(1) == 0)[:, None, None]
        self.constant = (self.cells.numel() - self.counts.sum()) * math.log(2 * math.pi) / 2

    def __call__(
        self, model: LinearGaussian, loadings: Tensor, sd: Tensor, loc: Tensor | None
    ) -> Tensor:
        """For a model of k factors, ``(m, k)`` loadings, ``(m,)`` sds and a ``(time, m)`` mean."""
        k, weights = loadings.shape[1], loadings / sd[:, None]
        y = (self.filled if loc is None else self.filled - loc) / sd
        products = (weights[:, :, None] * weights[:, None]).flatten(1)
        information = (self.patterns @ products).unflatten(1, (k, k))
        root = cholesky(information + self.empty * eye_like(information))[self.pattern]
        pull = ((y * self.seen) @ weights * self.full)[..., None]
        summary = torch.linalg.solve_triangular(root, pull, upper=False)
        estimate = torch.linalg.solve_triangular(root.mT, summary, upper=True)[..., 0]
        rest = ((y - estimate @ weights.mT).square() * self.seen).sum(1, keepdim=True) * self.full

        cells = summary[..., 0] + y[self.rows, self.cells] * self.kept
        matrix = root.mT * self.full[..., None] + weights[self.cells] * self.kept[..., None]
        model = model._replace(obs_matrix=matrix @ model.obs_matrix[0], obs_cov=y.new_ones(1, k, 1))
        return (
            kalman_log_likelihood(model, cells)
            - rest.sum() / 2
            - self.counts @ sd.log()
            + self.constant
        )
