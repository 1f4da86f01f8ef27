"""The rows of many members, laid out so that their likelihoods are a few batched steps."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ...maps import map_fields
from ...process import whiten_rest, whiten_start
from .._likelihoods import Likelihood, likelihood_of
from .._members import Members
from .._part import Parameters
from .._spec import Spec

_MAX_PADDING = 3  # members share a batch with those up to this many times as long


def members_likelihood(members: Members, spec: Spec, coef: Tensor) -> Likelihood:
    """That of all members, for values whose last leading axis runs over them where they differ."""
    ys = members.readings if spec.counts else members.ys
    rows = [torch.cat(both, 1) for both in zip(ys, members.xs, strict=True)]
    if spec.is_gaussian and not (spec.counts or spec.inputs):
        return _Batches(rows, spec, coef)
    return _padded(rows, spec, coef)  # one batch, since every row has a site or an input


def _padded(rows: Sequence[Tensor], spec: Spec, coef: Tensor) -> Likelihood:
    """For members' series and regressors side by side, each padded with gaps."""
    both, m = pad_sequence(list(rows), batch_first=True, padding_value=math.nan), coef.shape[1]
    inside = pad_sequence([x.new_ones(len(x)) for x in rows], batch_first=True)
    return likelihood_of(both[..., :m].contiguous(), both[..., m:].nan_to_num(), spec, coef, inside)


class _Batches(Likelihood):
    """Gaussian members, in batches of like lengths. The result is their sum."""

    def __init__(self, rows: list[Tensor], spec: Spec, coef: Tensor) -> None:
        self.spec, self.latents, self.units = spec, {}, {}
        rows = [_trimmed(x, coef.shape[1]) for x in rows]
        left = sorted((i for i, x in enumerate(rows) if len(x)), key=lambda i: -len(rows[i]))
        complete = sorted(i for i in left if not (spec.is_hidden or rows[i].isnan().any()))
        left, groups = [i for i in left if i not in set(complete)], []
        while left:
            groups.append([i for i in left if _MAX_PADDING * len(rows[i]) >= len(rows[left[0]])])
            left = left[len(groups[-1]) :]
        self.batches: list[tuple[Tensor, Any]] = [
            (torch.tensor(at, device=coef.device), route([rows[i] for i in at], spec, coef))
            for route, at in (*((_padded, at) for at in groups), (_Complete, complete))
            if at
        ]

    def __call__(self, values: Parameters) -> Tensor:
        total = values["coef"].new_zeros(())
        for at, batch in self.batches:
            total = total + batch(values | self._take(values, at)).sum()
        return total

    def _take(self, values: Parameters, at: Tensor) -> Parameters:
        dyn, names = values["dyn"], ["coef", *["measurement_sd"] * bool(self.spec.factors)]
        taken = {name: values[name][at] for name in names}
        return taken | {"dyn": map_fields(dyn, lambda x, _: x[at])}


class _Complete:
    """VARs without gaps. As in ``Compressed``, a triangular factor stands for the later rows."""

    def __init__(self, members: list[Tensor], spec: Spec, coef: Tensor) -> None:
        self.lags = p = spec.lags
        first = [pad(x[:p], (0, 0, 0, p - len(x[:p]))) for x in members]
        windows = [
            torch.cat([x[p - s :][: max(len(x) - p, 0)] for s in range(p + 1)], -1) for x in members
        ]
        factors = pad_sequence([torch.linalg.qr(x, mode="r").R for x in windows], batch_first=True)
        self.rows = torch.cat([torch.stack(first), *factors.chunk(p + 1, -1)], -2)
        # How many rows are predicted from 0, 1, ... p earlier ones.
        self.counts = coef.new_tensor(
            [[len(x) > s for s in range(p)] + [max(len(x) - p, 0)] for x in members]
        )

    def __call__(self, values: Parameters) -> Tensor:
        dyn, p, m = values["dyn"], self.lags, values["dyn"].dim
        rows = self.rows[..., :m] - self.rows[..., m:] @ values["coef"]
        start = whiten_start(dyn.predictors, dyn.scales, rows[..., :p, :])
        now, *past = rows[..., p:, :].tensor_split(p + 1, -2)
        rest = whiten_rest(dyn.phi, dyn.scales, now, torch.cat(past, -1))
        squares = (start.square().sum(-1) * self.counts[:, :p]).sum(-1) + rest.square().sum(
            (-2, -1)
        )
        log_norms = dyn.scales.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return -squares / 2 - ((log_norms + m / 2 * math.log(2 * math.pi)) * self.counts).sum(-1)


def _trimmed(rows: Tensor, dim: int) -> Tensor:
    """Empty rows at either end say nothing of a stationary process."""
    seen = rows[:, :dim].isfinite().any(1).nonzero()[:, 0].tolist()
    return rows[slice(seen[0], seen[-1] + 1) if seen else slice(0)]
