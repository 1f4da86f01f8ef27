"""The rows of many members, laid out so that their exact likelihoods are a few batched steps."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..._device import reads_freely
from ...maps import Dynamics, map_fields
from ...process import StateSpace, kalman_log_likelihood, marginal_log_likelihood
from ...process.definitions import whiten_rest, whiten_start

MIN_VALUES = 3  # from which a member's own variance of a series is worth taking
_MAX_PADDING = 3  # members with gaps share a batch with those up to this many times as long


def constant_series(ys: Sequence[Tensor]) -> Tensor:
    """``(member, m)``: where a series has several values within a member, and all are the same."""
    high = torch.stack([y.nan_to_num(-math.inf).amax(0) for y in ys])
    low = torch.stack([y.nan_to_num(math.inf).amin(0) for y in ys])
    return (high == low) & (_counts(ys) >= MIN_VALUES)


def least_variances(ys: Sequence[Tensor]) -> Tensor:
    """``(m,)`` each series' sample variance in the member where it varies least, but does vary."""
    squares = torch.stack([(y - y.nanmean(0)).square().nansum(0) for y in ys])
    variance, counts = squares / (_counts(ys) - 1), _counts(ys)
    varies = (squares > 0) & ~constant_series(ys)
    least = variance.where(varies & (counts >= MIN_VALUES), math.inf).amin(0)
    return least.where(least.isfinite(), variance.where(varies, 0).amax(0))


class MemberRows:
    """Each member's ``(n, m)`` series and ``(n, k)`` regressors, on the fitted scale.

    Args:
        least: ``(m,)`` the noise variance that a series is given where it never varies. With none,
            its likelihood would have no bound.

    Attributes:
        counts: ``(member, m)`` how many values each series has.
        floor: ``(member, m)`` what is added to each noise variance.
    """

    def __init__(
        self, ys: Sequence[Tensor], xs: Sequence[Tensor], lags: int, least: Tensor
    ) -> None:
        self.ys, self.xs, self.lags = ys, xs, lags
        self.counts, self.floor = _counts(ys), constant_series(ys) * least
        rows = {i: _trimmed(y, x) for i, (y, x) in enumerate(zip(ys, xs, strict=True))}
        complete = [i for i, x in rows.items() if len(x) and not x.isnan().any()]
        gapped = sorted(
            (i for i, x in rows.items() if x.isnan().any()), key=lambda i: -len(rows[i])
        )
        groups: list[tuple[type[_Complete | _Gapped], list[int]]] = []
        while gapped:
            near = [i for i in gapped if _MAX_PADDING * len(rows[i]) >= len(rows[gapped[0]])]
            groups, gapped = [*groups, (_Gapped, near)], gapped[len(near) :]
        if complete:
            groups.append((_Complete, complete))
        self._batches = [
            (torch.tensor(at, device=least.device), kind([rows[i] for i in at], len(least), lags))
            for kind, at in groups
        ]

    def log_likelihood(self, dyn: Dynamics, coef: Tensor) -> Tensor:
        """The sum over the members, which are the last batch axis of ``dyn`` and of ``coef``."""
        total = coef.new_zeros(coef.shape[:-3])
        for at, batch in self._batches:
            total = total + batch.log_likelihood(_take(dyn, at), coef.index_select(-3, at)).sum(-1)
        return total


class _Complete:
    """Members without gaps. As in ``Compressed``, a triangular factor stands for the later rows."""

    def __init__(self, members: list[Tensor], dim: int, lags: int) -> None:
        self.dim, self.lags = dim, lags
        first = [
            torch.nn.functional.pad(x[:lags], (0, 0, 0, lags - len(x[:lags]))) for x in members
        ]
        windows = [
            torch.cat([x[lags - s :][: max(len(x) - lags, 0)] for s in range(lags + 1)], -1)
            for x in members
        ]
        factors = pad_sequence([torch.linalg.qr(x, mode="r").R for x in windows], batch_first=True)
        self.rows = torch.cat([torch.stack(first), *factors.chunk(lags + 1, -1)], -2)
        # How many rows are predicted from 0, 1, ... p earlier ones.
        self.steps = self.rows.new_tensor(
            [[len(x) > s for s in range(lags)] + [max(len(x) - lags, 0)] for x in members]
        )

    def log_likelihood(self, dyn: Dynamics, coef: Tensor) -> Tensor:
        p, m = self.lags, self.dim
        rows = self.rows[..., :m] - self.rows[..., m:] @ coef
        start = whiten_start(dyn.predictors, dyn.scales, rows[..., :p, :])
        now, *past = rows[..., p:, :].tensor_split(p + 1, -2)
        rest = whiten_rest(dyn.phi, dyn.scales, now, torch.cat(past, -1))
        squares = (start.square().sum(-1) * self.steps[:, :p]).sum(-1) + rest.square().sum((-2, -1))
        log_norms = dyn.scales.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return -squares / 2 - ((log_norms + m / 2 * math.log(2 * math.pi)) * self.steps).sum(-1)


class _Gapped:
    """Members with gaps, each padded with more of them."""

    def __init__(self, members: list[Tensor], dim: int, lags: int) -> None:
        rows = pad_sequence(members, batch_first=True, padding_value=math.nan)
        self.y, self.x = rows[..., :dim].contiguous(), rows[..., dim:].nan_to_num()

    def log_likelihood(self, dyn: Dynamics, coef: Tensor) -> Tensor:
        if reads_freely(coef.device):
            return marginal_log_likelihood(dyn, self.y, loc=self.x @ coef)
        # The filter's shapes do not depend on the gaps, so a device never waits to hear of them.
        return kalman_log_likelihood(StateSpace.of(dyn), self.y, loc=self.x @ coef)


def _counts(ys: Sequence[Tensor]) -> Tensor:
    return torch.stack([(y == y).sum(0).to(y) for y in ys])


def _trimmed(y: Tensor, x: Tensor) -> Tensor:
    """Both side by side. Empty rows at either end say nothing of a stationary process."""
    seen = (y == y).any(1).nonzero()[:, 0].tolist()
    return torch.cat([y, x], 1)[slice(seen[0], seen[-1] + 1) if seen else slice(0)]


def _take(dyn: Dynamics, members: Tensor) -> Dynamics:
    return map_fields(dyn, lambda x, event: x.index_select(-len(event) - 1, members))
