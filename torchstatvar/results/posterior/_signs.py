"""Shocks that are known by the signs of their effects, and the rotations that comply."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data import check_horizon

_TINY = 1e-12  # a length below this is rounding, and must not make a weight infinite


@dataclass(frozen=True)
class Signs:
    """Identifies shocks by the signs of the responses to them, as the ``kind`` of a response.

    Args:
        shocks: for each shock's name, a mapping from series to 1 if they do not fall, -1 if they
            do not rise, or 0 if they do not move on impact. Other series are free.
        steps: for how many steps the signs hold, counting the impact. Zeros hold on impact alone.

    >>> import torchstatvar as tsv
    >>> fit = tsv.fit(tsv.data.example_table(), 2, method="mle", progress=False)
    >>> policy = Signs({"policy": {"interest_rate": 1, "inflation": -1, "gdp_growth": 0}})
    >>> fit.impulse_responses(8, kind=policy).shape  # (sample, step, response, shock)
    (1000, 9, 3, 1)
    """

    shocks: Mapping[str, Mapping[str, int]]
    steps: int = 1

    def __post_init__(self) -> None:
        check_horizon("steps", self.steps)
        parts = self.shocks.values() if isinstance(self.shocks, Mapping) else ()
        if not parts or not all(isinstance(signs, Mapping) for signs in parts):
            raise ValueError(
                "shocks must map the name of each shock to its signs, as in "
                f"{{'policy': {{'rate': 1, 'prices': -1}}}}, not {self.shocks!r}."
            )
        for shock, signs in self.shocks.items():
            if wrong := [x for x in signs.values() if isinstance(x, bool) or x not in (1, -1, 0)]:
                raise ValueError(f"The signs of {shock!r} must be 1, -1 or 0, not {wrong[0]!r}.")
            if not any(signs.values()):
                raise ValueError(f"The shock {shock!r} needs a sign, to tell it from its opposite.")


class Restrictions:
    """:class:`Signs` as linear conditions on the columns of a rotation of Cholesky shocks.

    Args:
        signs: for each shock, from the position of a series among ``responses`` to its sign.
        responses: ``(draw, step, series, shock)``, over the steps that the signs hold for.
    """

    def __init__(self, signs: list[dict[int, int]], responses: Tensor) -> None:
        self.draws, self.size = len(responses), responses.shape[-1]
        self.zeros, self.positive = [], []
        for shock in signs:
            signed = {series: sign for series, sign in shock.items() if sign}
            directions = responses.new_tensor(list(signed.values()))[:, None]
            self.positive.append((responses[:, :, list(signed)] * directions).flatten(1, 2))
            rows = responses[:, None, 0, [series for series in shock if series not in signed]]
            self.zeros.append(_orthonormalize(rows.unbind(-2), [])[0])

    def attempt(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """``(draw, count, size, shock)`` orthonormal columns, and their importance weights.

        Each column is drawn uniformly from the sphere that its zeros and the earlier columns leave.
        Under a uniform rotation, a column's zeros Z have a density at zero of ``det(Z P Z')^-1/2``,
        where P projects off the earlier columns. The product of these is the weight, by which the
        columns have the uniform law given the zeros, in whichever order they are drawn (compare
        Arias, Rubio-Ramirez and Waggoner 2018). Columns that break a sign have no weight.
        """
        columns: list[Tensor] = []
        weights = self.positive[0].new_ones(self.draws, count)
        for zeros, positive in zip(self.zeros, self.positive, strict=True):
            x = positive.new_empty(self.draws, count, self.size).normal_(generator=generator)
            (*_, column), (*lengths, _) = _orthonormalize([*zeros, x], columns)
            effects = column @ positive.mT
            # A shock and its opposite are equally likely, so either may stand for both.
            rises, falls = (effects >= 0).all(-1), (effects <= 0).all(-1)
            columns.append(torch.where(rises[..., None], column, -column))
            weights = weights * (rises | falls) / math.prod(x.clamp(min=_TINY) for x in lengths)
        return torch.stack(columns, -1), weights


def in_order_of_drawing(signs: Signs, size: int) -> list[str]:
    """The shocks, those with the most zeros first; or an error if ``size`` shocks cannot do.

    Ties are broken by the restrictions themselves, so that a seed gives the same rotations
    whatever the shocks are called.
    """
    zeros = {name: list(x.values()).count(0) for name, x in signs.shocks.items()}
    if len(zeros) > size:
        raise ValueError(f"Signs names {len(zeros)} shocks, but the model has only {size}.")
    order = sorted(
        zeros, key=lambda name: (-zeros[name], sorted(map(str, signs.shocks[name].items())))
    )
    for earlier, name in enumerate(order):
        if zeros[name] > (most := size - 1 - earlier):
            raise ValueError(
                f"The shock {name!r} has {zeros[name]} zeros, but among {size} shocks, of which "
                f"{earlier} others have as many, it can have {most}. Free some of its responses."
            )
    return order


def _orthonormalize(
    vectors: Sequence[Tensor], basis: list[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Gram-Schmidt: each vector less its parts along ``basis`` and the earlier vectors.

    Returns:
        What is left of each, scaled to length one, and the length that it had.
    """
    units: list[Tensor] = []
    lengths = []
    for x in vectors:
        for unit in 2 * (basis + units):  # a second pass removes rounding
            x = x - (x * unit).sum(-1, keepdim=True) * unit
        lengths.append(x.norm(dim=-1))
        units.append(x / lengths[-1][..., None].clamp(min=math.ulp(0)))
    return units, lengths
