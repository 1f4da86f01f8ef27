"""Coordinates in which a hidden VAR's path is nearly standard normal given its observations.

Each observation gets a fixed Gaussian stand-in. Given those the path is Gaussian, with a mean and a
precision that move with the dynamics. They only choose coordinates: a model keeps its true density.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Normal, Transform, constraints
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from ..maps import Dynamics, cholesky, to_var
from ..process import LinearGaussian, innovations, kalman_smoother

_PASSES = 10  # of Newton's method, each of which moves a log rate by about one at most
_LEAST_VARIANCE, _MOST_PERSISTENCE = 0.01, 0.95  # of the pilot's log rates


def stand_ins(counts: Tensor, exposure: Tensor | float = 1.0) -> tuple[Tensor, Normal]:
    """Fitted rates of ``(..., time, m)`` Poisson counts, and Gaussian readings of their logs.

    In this pilot each log rate is an AR(1) of its own, with the moments of the counts. The reading
    of a cell that is NaN has an infinite sd.
    """
    y, seen = counts.nan_to_num().double(), counts == counts
    exposure = seen * torch.ones_like(y).mul(exposure).nan_to_num()
    total, size = (x.sum(-2, keepdim=True) for x in (y, exposure))
    usual = (total + 0.5) / size.where(size > 0, 1.0)
    rate = usual * exposure
    excess = (y - rate).square() - y, (y - rate) * (y - rate).roll(1, -2)
    variance, lagged = (
        (x.sum(-2) / rate.square().sum(-2)).nan_to_num().relu().log1p() for x in excess
    )
    variance = variance.clamp(min=_LEAST_VARIANCE)[..., None, None]
    phi = (lagged[..., None, None] / variance).clamp(max=_MOST_PERSISTENCE)
    model = LinearGaussian.of(to_var((phi / (1 - phi**2).sqrt())[..., None], gamma0=variance))
    level = usual.log() - variance[..., 0].mT / 2
    logs, spread = ((y + 0.5) / exposure).log().where(seen, level), 0 * level
    for _ in range(_PASSES):
        rate = (exposure * (logs + spread / 2).exp()).where(seen, 1.0)
        reading = logs + y / rate - 1
        errors = (reading - level).where(seen, torch.nan).mT[..., None]
        mean, cov = kalman_smoother(model._replace(obs_cov=1 / rate.mT[..., None, None]), errors)
        logs, spread = (level + mean[..., 0].mT).minimum(logs + 1), cov[..., 0, 0].mT
    return rate, Normal(reading, (rate * seen).rsqrt(), validate_args=False)


class Whitening(Transform):
    """From a VAR's path to standard normals, under its law given Gaussian ``readings`` of it.

    In blocks of p rows that law's precision is tridiagonal. It is factored by cyclic reduction:
    every other block is eliminated at once, which leaves a tridiagonal system of half the length.

    Args:
        dyn: the dynamics.
        loc: the mean of the path.
        readings: ``(..., time, m)`` independent ones.
        weights: their precisions, which are zero where there is none.

    Attributes:
        log_det: that of the Jacobian, which is the same for every path.
    """

    domain = codomain = constraints.independent(constraints.real, 2)
    bijective = True

    def __init__(
        self, dyn: Dynamics, loc: Tensor | float, readings: Tensor, weights: Tensor
    ) -> None:
        super().__init__(cache_size=1)
        self.loc, self.lags, (self.rows, m) = loc, dyn.lags, readings.shape[-2:]
        self.count, b = max(math.ceil(self.rows / dyn.lags), 2), dyn.lags * m
        inside = self._blocks(readings.new_ones(self.rows, m))
        # The standardised errors of a block, as weights on the block before it and on itself.
        basis = readings.new_ones(2 * b).diag().view(2 * b, *[1] * len(dyn.batch_shape), -1, m)
        first, later = innovations(dyn, basis).flatten(-2).movedim(0, -1).chunk(2, -2)
        kinds = torch.stack([pad(first, (b, -b)), later, later], -3) * torch.stack(
            [inside[0], inside[0], inside[-1]]
        )
        first, later, last = (kinds.mT @ kinds).chunk(3, -3)
        later = later.expand(*dyn.batch_shape, self.count - 2, -1, -1)
        terms = torch.cat([first, later, last], -3)
        own = (self._blocks(weights) + 1 - inside)[..., 0].diag_embed()
        own = own + terms[..., b:, b:] + _following(terms[..., :b, :b], self.count)
        pull = self._blocks(weights * (readings - loc))
        links, own, pull = torch.broadcast_tensors(terms[..., b:, :b], own, pull)
        self.levels, self.log_det, pull = [], pull.new_zeros(()), pull[..., :1]
        for _ in range(self.count.bit_length()):
            factor, count = cholesky(own[..., ::2, :, :]), own.shape[-3]
            after = _following(links, count)[..., ::2, :, :].mT
            sides = torch.cat([links[..., ::2, :, :], after, pull[..., ::2, :, :]], -1)
            sides = solve_triangular(factor, sides, upper=False)
            self.levels.append((factor, sides))
            self.log_det = self.log_det + factor.diagonal(0, -2, -1).log().sum((-2, -1))
            if count > 1:
                terms = sides.mT @ sides
                before, after = (
                    terms[..., : count // 2, b:-1, :],
                    _following(terms[..., :b, :], count // 2),
                )
                own = own[..., 1::2, :, :] - before[..., b:-1] - after[..., :b]
                pull = pull[..., 1::2, :, :] - before[..., -1:] - after[..., -1:]
                links = -before[..., :b]

    def _blocks(self, rows: Tensor) -> Tensor:
        """``(..., count, p m, 1)`` columns, with zeros after the last row."""
        rows = pad(rows, (0, 0, 0, self.count * self.lags - self.rows))
        return rows.reshape(*rows.shape[:-2], self.count, -1, 1)

    def _convert(self, given: Tensor, level: int, inverse: bool) -> Tensor:
        """From the path to the normals, or the reverse, of the blocks that are left at a level."""
        (factor, sides), count = self.levels[level], given.shape[-3]
        given = pad(given, (0, 0, 0, 0, 0, count % 2))
        even, odd = given[..., ::2, :, :], given[..., 1::2, :, :]
        found = odd
        if count > 1:
            found = self._convert(odd[..., : count // 2, :, :], level + 1, inverse)
            found = pad(found, (0, 0, 0, 0, 0, count % 2))
        path = found if inverse else odd
        shift = (
            sides[..., :-1] @ torch.cat([pad(path, (0, 0, 0, 0, 1, -1)), path], -2)
            - sides[..., -1:]
        )
        even = (
            solve_triangular(factor.mT, even - shift, upper=True)
            if inverse
            else factor.mT @ even + shift
        )
        return torch.stack([even, found.expand_as(even)], -3).flatten(-4, -3)[..., :count, :, :]

    def _rows(self, given: Tensor, inverse: bool) -> Tensor:
        blocks = self._convert(self._blocks(given), 0, inverse).flatten(-3)
        return blocks.unflatten(-1, (-1, given.shape[-1]))[..., : self.rows, :]

    def _call(self, x: Tensor) -> Tensor:
        return self._rows(x - self.loc, False)

    def _inverse(self, y: Tensor) -> Tensor:
        return self.loc + self._rows(y, True)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.log_det


def _following(blocks: Tensor, count: int) -> Tensor:
    """So many of them from the second on, with zeros after the last."""
    return pad(blocks, (0, 0, 0, 0, -1, count + 1 - blocks.shape[-3]))
