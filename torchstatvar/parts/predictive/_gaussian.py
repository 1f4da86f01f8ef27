"""The exact predictive distribution under Gaussian innovations."""

import math

import numpy as np
import torch
from torch import Tensor

from ...maps import eye_like
from ...process import times_root
from ._law import Law
from ._rows import Errors, Prediction, Rows, Targets, as_float64, normal


class GaussianLaw(Law):
    """Conditioning by the Kalman filter. The cost of a factor model is linear in its series."""

    def predict(
        self, rows: Rows, targets: Targets, copies: int, generator: torch.Generator
    ) -> Prediction:
        system, (origins, horizons, chosen) = self.system, targets
        loadings, errors = system.reading(chosen)
        weights, root = self._ahead(loadings, horizons)
        fresh, errors = root.square().sum(-1)[..., None, :], errors[..., None, None, :]
        parts = []
        for state in system.states(self.deviations(rows.cut(0, origins[-1] + 1)), origins[0]):
            mean, doubtful = state.mean[..., None, :, :] @ weights.mT, weights[..., state.at]
            carried = torch.einsum("...hka,...oab,...hkb->...hok", doubtful, state.cov, doubtful)
            sd = (carried + fresh + errors).sqrt()
            if sd.shape[-1] == 1:  # a sample is joint over the series alone
                spread = sd * normal((copies, *sd.shape), generator)
            else:
                shocks = normal((copies, *sd.shape[:-1], root.shape[-1]), generator)
                spread = torch.einsum("dhkr,cdhor->cdhok", root, shocks)
                if len(state.at):
                    moves = times_root(
                        state.cov, normal((copies, *state.cov.shape[:-1]), generator)
                    )
                    spread += torch.einsum("dhku,cdou->cdhok", doubtful, moves)
                if errors.any():
                    spread += errors.sqrt() * normal(spread.shape, generator)
            parts.append(
                [
                    system.join(x.flatten(-3, -2), chosen).unflatten(-2, x.shape[-3:-1])
                    for x in (mean, sd, spread)
                ]
            )
        mean, sd, spread = (
            torch.cat(x, -2).mul_(self.unit[chosen]) for x in zip(*parts, strict=True)
        )
        mean += (self.location(rows) * self.unit)[..., chosen][
            :, np.minimum(targets.rows(), len(rows.values) - 1)
        ]
        z = (as_float64(targets.outcomes(rows.values)) - mean).div_(sd)  # in place, as it is large
        log_density = z.square_().add_(math.log(2 * math.pi)).mul_(-0.5).sub_(sd.log())
        return Prediction(mean, log_density, spread.add_(mean), sd)

    def _ahead(self, loadings: Tensor, horizons: list[int]) -> tuple[Tensor, Tensor]:
        """By horizon, the weights of some series on today's state, and a root of their variance.

        Of the series and the state, it follows whichever has fewer entries.
        """
        wide = loadings.shape[-2] > loadings.shape[-1]
        weights, cov, kept = eye_like(loadings) if wide else loadings, loadings.new_zeros(()), []
        for step in range(1, horizons[-1] + 1):
            weights, cov = self.system.pull_back(weights), cov + self.system.noise_of(weights)
            if step in horizons:
                kept.append((weights, _root(cov)))
        weights, root = (torch.stack(x, -3) for x in zip(*kept, strict=True))
        return (loadings[:, None] @ weights, loadings[:, None] @ root) if wide else (weights, root)

    def errors(self, rows: Rows) -> Errors:
        steps = (step[:3] for step in self.system.filter(self.deviations(rows), self.given_rows))
        error, variance, log_density = (torch.cat(x, 1) for x in zip(*steps, strict=True))
        units = as_float64(~np.isnan(rows.values[self.given_rows :])) @ self.unit.log()
        return Errors(error * self.unit, variance.sqrt() * self.unit, log_density - units)


def _root(cov: Tensor) -> Tensor:
    """A state can have a singular variance, and an explosive mode can swamp the others."""
    factor, failed = torch.linalg.cholesky_ex(cov)
    if (bad := failed != 0).any():
        values, vectors = torch.linalg.eigh(cov[bad].nan_to_num(0, 0, 0))
        factor[bad] = vectors * values.clamp(min=0).sqrt()[..., None, :]
    return factor
