"""The factor model's likelihood, in coordinates whose unit is about one standard error."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...maps import to_var
from .._model import Model, Values
from ..var import Parameters, RegressionModel, autoregression
from ._components import Components

_STARTS = 3  # the peaks differ in which group of series a factor follows
_FLOOR = 1e-4  # of an error's sd, in sds of its series: a row's regression divides by it
_RIDGE = 1e-3  # keeps the start stationary, and no more


class FreeFactors(Model):
    """The likelihood of ``model``, with no prior.

    An error's sd is the size of a real number, so that a maximum at zero is an ordinary peak.
    """

    def __init__(self, model: RegressionModel, components: Components) -> None:
        self.model, self.components, self.device = model, components, model.device
        (rows, m), k, counts = model.y.shape, components.count, components.seen.sum(0)
        if int(counts.min()) < (needed := k + model.x.shape[1] + 1) or rows <= k * (model.lags + 1):
            raise ValueError(
                f"Too few rows for maximum likelihood: {k} factors at {model.lags} lags need "
                f"{k * (model.lags + 1) + 1}, and {needed} values of each series. Use fewer "
                "factors or lags, leave out short series, or use a prior (method='nuts')."
            )
        error = components.estimate()[2] / counts.to(model.y.dtype).sqrt()
        self.steps = {
            "a": error.new_full((model.lags, k, k), 2 / math.sqrt(rows)),
            "loadings": error[:, None].expand(m, k),
            "errors": error / math.sqrt(2),
        }
        if model.x.shape[1]:
            self.steps["coef"] = error.expand_as(model.coef_loc)
            self.coef_steps = torch.linalg.inv(torch.linalg.qr(model.x, mode="r").R) * rows**0.5
        self.sizes = [x.numel() for x in self.steps.values()]
        self.flat_steps = torch.cat([x.flatten() for x in self.steps.values()])
        self.identity, self.floor = error.new_ones(k).diag(), _FLOOR * components.size

    def sample_parameters(self) -> Parameters:
        flat = dist.Normal(torch.zeros_like(self.flat_steps), 1.0)  # only its support counts
        parts = (pyro.sample("point", flat.to_event(1)) * self.flat_steps).split(self.sizes)
        a, loadings, errors, *shift = map(Tensor.view_as, parts, self.steps.values())
        coef = self.model.coef_loc + self.coef_steps @ shift[0] if shift else None
        own = {"loadings": loadings, "measurement_sd": errors.hypot(self.floor)}
        return Parameters(to_var(a, gamma0=self.identity), coef, own)

    def log_likelihood(self, parameters: Parameters) -> Tensor:
        return self.model.log_likelihood(parameters)

    def describe(self, parameters: Parameters, sites: Values) -> Values:
        return self.model.describe(parameters, sites)

    def start(self) -> Values:
        return self._start(None)

    def starts(self, count: int | None, rng: np.random.Generator) -> list[Values]:
        """From the components; from those of the series that they fit best; and at random."""
        size, sd = self.components.size, self.components.estimate()[2]
        weights = [None, (size / sd).square()]
        weights += [size.new_tensor(rng.lognormal(size=len(sd))) for _ in range(count or _STARTS)]
        return [self._start(x) for x in weights[: count or _STARTS]]

    def _start(self, weights: Tensor | None) -> Values:
        paths, loadings, sd = self.components.estimate(weights)
        a = autoregression(paths, self.model.lags, _RIDGE, "symmetric")["a"]
        point = torch.cat([x.flatten() for x in (a, loadings, sd, 0 * self.model.coef_loc)])
        return {"point": point / self.flat_steps}

    def problems(self, maximum: Values, *, converged: bool) -> list[str]:
        exact = maximum["measurement_sd"] < 10 * self.floor
        loadings = (maximum["loadings"] / self.components.size[:, None])[exact]
        if not exact.any() or torch.linalg.matrix_rank(loadings, atol=10 * _FLOOR) == len(loadings):
            return []
        return [
            "The likelihood has no maximum: among the series in the columns "
            f"{exact.nonzero()[:, 0].tolist()}, counting from 0, one is a linear function of "
            "others. Leave it out, or use a prior."
        ]
