"""``aggregate=``: a series that is read only every few rows, as a weighted sum of hidden ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor
from torch.nn.functional import pad

from ..data import positions
from ..process import LinearGaussian, Moments

Aggregates = Mapping[str, Mapping[str, Any]]
"""By a series' name: its "column", its "kind", and how many "rows" one of its periods has."""

KINDS = ("growth", "mean", "sum")


def read_aggregates(asked: object, members: Sequence[pd.DataFrame]) -> Aggregates:
    """What ``aggregate=`` says of these tables. A period's length is the spacing of its values."""
    if not isinstance(asked, Mapping) or not all(kind in KINDS for kind in asked.values()):
        raise ValueError(f"aggregate must map names of series to one of {KINDS}, not {asked!r}.")
    columns = positions(members[0].columns, list(asked), "aggregate") if asked else []
    found = {}
    for column, (name, kind) in zip(columns, asked.items(), strict=True):
        seen = [np.flatnonzero(x.iloc[:, column].notna()) for x in members]
        if (rows := int(np.gcd.reduce(np.concatenate([np.diff(x) for x in seen])))) < 2:
            raise ValueError(
                f"To be an aggregate, {name!r} needs values at even steps of several rows, each in "
                "the last row of its period, and NaN in the rows between."
            )
        months = {month for x, at in zip(members, seen, strict=True) for month in _months(x)[at]}
        if rows in (3, 6, 12) and months and all(month % rows == 1 for month in months):
            raise ValueError(
                f"The values of {name!r} stand in the first month of their periods, and must stand "
                f"in the last. Move them with .shift({rows - 1}). If its periods do end in those "
                "months, number the rows in place of the dates."
            )
        found[str(name)] = {"column": column, "kind": kind, "rows": rows}
    return found


def _months(table: pd.DataFrame) -> np.ndarray:
    """Each row's month if the rows are months, and otherwise zeros."""
    months = np.asarray(getattr(table.index, "month", np.zeros(len(table))))
    return months * (np.diff(months) % 12 == 1).all()


def weights_of(aggregates: Aggregates, dim: int) -> np.ndarray:
    """``(series, delay)`` weights on the hidden rows; (1, 0, ...) for an ordinary series.

    A period's growth is about the rows' growths under triangular weights (Mariano and Murasawa).
    """
    own = {}
    for x in aggregates.values():
        ones = np.ones(x["rows"])
        weights = np.convolve(ones, ones) if x["kind"] == "growth" else ones
        own[x["column"]] = weights / (1 if x["kind"] == "sum" else x["rows"])
    found = np.tile(np.eye(1, max(map(len, own.values()), default=1)), (dim, 1))
    for column, weights in own.items():
        found[column, : len(weights)] = weights
    return found


def with_earlier_rows(model: LinearGaussian, weights: Tensor, count: int) -> LinearGaussian:
    """The stationary model whose state also holds ``weights @ state`` of ``count`` earlier rows.

    The ``(r, n)`` weights must be constants. The series stay as they are.
    """
    (r, n), extra = weights.shape, len(weights) * count
    carry = pad(weights, (0, extra, n, extra - r)) + pad(
        weights.new_ones(extra - r).diag(), (n, r, n + r, 0)
    )
    transition, noise_cov, cov = (pad(x, (0, extra, 0, extra)) for x in model[:3])
    loadings, free = pad(model.obs_matrix, (0, extra)), np.pad(model.free_entries, (0, extra))
    model = LinearGaussian(transition + carry, noise_cov, cov, loadings, model.obs_cov, free=free)
    for _ in range(count):  # each step fills one more of the earlier rows
        cov = model.after(Moments(cov.new_zeros(n + extra), cov)).initial_cov
    return model._replace(initial_cov=cov)


def aggregated(rows: Tensor, weights: Tensor) -> Tensor:
    """The rolling aggregates of ``(..., time, m)`` rows that are zero before the first."""
    windows = pad(rows, (0, 0, weights.shape[1] - 1, 0)).unfold(-2, weights.shape[1], 1)
    return (windows * weights.flip(1)).sum(-1)
