"""The rows of a panel's members, and their plain statistics."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

MIN_VALUES = 3  # from which a member's own variance of a series is worth taking


class Members:
    """Each member's ``(n, m)`` series and ``(n, k)`` regressors, on the fitted scale.

    Args:
        ys: the series.
        xs: the regressors.
        peers: the series of the members that set the ``floor``; by default, these.
        readings: what the likelihood reads, if not the series: the counts that they stand for.

    Attributes:
        counts: ``(member, m)`` how many values each series has.
        floor: ``(member, m)`` what is added to each noise variance. A series that never varies
            within a member would have an unbounded likelihood, so there it gets the variance that
            it has in the member where it varies least.
    """

    def __init__(
        self,
        ys: Sequence[Tensor],
        xs: Sequence[Tensor],
        peers: Sequence[Tensor] | None = None,
        readings: Sequence[Tensor] | None = None,
    ) -> None:
        self.ys, self.xs, self.counts = ys, xs, _counts(ys)
        self.readings = readings or ys
        self.floor = constant_series(ys) * _least_variances(peers or ys)

    def around(self, coef: Tensor, *, mean: bool) -> tuple[Tensor, list[Tensor], Tensor]:
        """How the members lie about the regression ``coef``.

        Returns:
            Their ``(member, m)`` levels above it, or zeros without a ``mean``; their rows'
            deviations from those; and the mean squares of these, or NaN where they are too few.
        """
        left = [y - x @ coef for y, x in zip(self.ys, self.xs, strict=True)]
        levels = torch.stack([x.nanmean(0).nan_to_num() * mean for x in left])
        deviations = [x - level for x, level in zip(left, levels, strict=True)]
        squares = torch.stack([x.square().nanmean(0) for x in deviations]) + self.floor
        known = (self.counts >= MIN_VALUES) & (squares > 0)
        return levels, deviations, squares.where(known, torch.nan)

    def pooled(self, coef: Tensor, *, mean: bool) -> Tensor:
        """All rows that have a value, with each member brought to mean zero and the usual sd."""
        _, deviations, variances = self.around(coef, mean=mean)
        sds = variances.sqrt()
        factors = (sds.log().nanmean(0).exp().nan_to_num(1.0) / sds).nan_to_num(1.0)
        y = torch.cat([x * factor for x, factor in zip(deviations, factors, strict=True)])
        return y[(y == y).any(1)]


def constant_series(ys: Sequence[Tensor]) -> Tensor:
    """``(member, m)``: where a series has several values within a member, and all are the same."""
    high = torch.stack([y.nan_to_num(-math.inf).amax(0) for y in ys])
    low = torch.stack([y.nan_to_num(math.inf).amin(0) for y in ys])
    return (high == low) & (_counts(ys) >= MIN_VALUES)


def _least_variances(ys: Sequence[Tensor]) -> Tensor:
    """``(m,)`` each series' sample variance in the member where it varies least, but does vary."""
    squares = torch.stack([(y - y.nanmean(0)).square().nansum(0) for y in ys])
    variance, counts = squares / (_counts(ys) - 1), _counts(ys)
    varies = (squares > 0) & ~constant_series(ys)
    least = variance.where(varies & (counts >= MIN_VALUES), math.inf).amin(0)
    return least.where(least.isfinite(), variance.where(varies, 0).amax(0))


def _counts(ys: Sequence[Tensor]) -> Tensor:
    return torch.stack([(y == y).sum(0).to(y) for y in ys])
