"""The exact likelihood of many series, from a filter that sees only as many as there are factors.

Given its factors a row is a weighted regression on the loadings. The estimate of that regression
holds all that the row says of them, and what it leaves is independent noise (Jungbacker and
Koopman). So the series cost only a few matrix products.
"""

import math

import torch
from torch import Tensor

from ...maps import Dynamics, cholesky, eye_like
from ...process import StateSpace, kalman_log_likelihood

_MAX_FILTERED = 24  # series; up to here the filter takes them all sooner than they are collapsed


class Collapsed:
    """The likelihood of ``(time, m)`` series with these gaps, behind which are k factors."""

    def __init__(self, y: Tensor, factors: int) -> None:
        self.y, self.filled, seen = y, y.nan_to_num(), ~y.isnan()
        self.seen, self.counts = seen.to(y.dtype), seen.sum(0).to(y.dtype)
        # A row with no more cells than factors has no such regression, and keeps its own cells.
        self.full = (seen.sum(1) > factors)[:, None]
        self.cells = self.seen.argsort(dim=1, descending=True, stable=True)[:, :factors]
        self.kept = self.seen.gather(1, self.cells) * ~self.full
        patterns, self.pattern = (self.seen * self.full).unique(dim=0, return_inverse=True)
        self.patterns, self.empty = patterns, (patterns.sum(1) == 0)[:, None, None]
        self.constant = (self.cells.numel() - self.counts.sum()) * math.log(2 * math.pi) / 2

    def __call__(self, dyn: Dynamics, loadings: Tensor, sd: Tensor, loc: Tensor | None) -> Tensor:
        """For ``(m, k)`` loadings, ``(m,)`` sds of the errors, and a ``(time, m)`` mean."""
        m, k = loadings.shape
        if m <= _MAX_FILTERED:
            model = StateSpace.of(dyn, loadings[None], sd.square()[None, :, None])
            return kalman_log_likelihood(model, self.y, loc=loc)
        weights = loadings / sd[:, None]
        y = (self.filled if loc is None else self.filled - loc) / sd
        products = (weights[:, :, None] * weights[:, None]).flatten(1)
        information = (self.patterns @ products).unflatten(1, (k, k))
        root = cholesky(information + self.empty * eye_like(information))[self.pattern]
        pull = ((y * self.seen) @ weights * self.full)[..., None]
        summary = torch.linalg.solve_triangular(root, pull, upper=False)
        estimate = torch.linalg.solve_triangular(root.mT, summary, upper=True)[..., 0]
        rest = ((y - estimate @ weights.mT).square() * self.seen).sum(1, keepdim=True) * self.full

        cells = summary[..., 0] + y.gather(1, self.cells) * self.kept
        matrix = root.mT * self.full[..., None] + weights[self.cells] * self.kept[..., None]
        filtered = kalman_log_likelihood(StateSpace.of(dyn, matrix, y.new_ones(1, k, 1)), cells)
        return filtered - rest.sum() / 2 - self.counts @ sd.log() + self.constant
