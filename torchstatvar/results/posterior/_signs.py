"""Shocks that are known by the signs of their effects, and the rotations that comply."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data import check_horizon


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
            self.zeros.append(responses[:, 0, [series for series in shock if series not in signed]])

    def attempt(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """``(draw, count, size, shock)`` orthonormal columns, and which of these sets comply.

        Each column is uniform on the sphere that its zeros and the earlier columns leave. Without
        zeros that is the law of the QR decomposition of a normal matrix, with its signs fixed.
        """
        columns: list[Tensor] = []
        complies = []
        for zeros, positive in zip(self.zeros, self.positive, strict=True):
            x = positive.new_empty(self.draws, count, self.size).normal_(generator=generator)
            barred: list[Tensor] = []
            for direction in [*zeros[:, None].unbind(-2), *columns]:
                barred.append(_unit_residual(direction, barred))
            column = _unit_residual(x, barred)
            effects = column @ positive.mT
            # A shock and its opposite are equally likely, so either may stand for both.
            rises, falls = (effects >= 0).all(-1), (effects <= 0).all(-1)
            columns.append(torch.where(rises[..., None], column, -column))
            complies.append(rises | falls)
        return torch.stack(columns, -1), torch.stack(complies).all(0)


def in_order_of_drawing(signs: Signs, size: int) -> list[str]:
    """The shocks, those with the most zeros first; or an error if ``size`` shocks cannot do."""
    zeros = {name: list(x.values()).count(0) for name, x in signs.shocks.items()}
    if len(zeros) > size:
        raise ValueError(f"Signs names {len(zeros)} shocks, but the model has only {size}.")
    order = sorted(zeros, key=lambda name: (-zeros[name], str(name)))
    for earlier, name in enumerate(order):
        if zeros[name] > (most := size - 1 - earlier):
            raise ValueError(
                f"The shock {name!r} has {zeros[name]} zeros, but among {size} shocks, of which "
                f"{earlier} others have as many, it can have {most}. Free some of its responses."
            )
    return order


def _unit_residual(x: Tensor, basis: list[Tensor]) -> Tensor:
    """What orthonormal vectors leave of ``x``, at length one. A second pass removes rounding."""
    for vector in 2 * basis:
        x = x - (x * vector).sum(-1, keepdim=True) * vector
    return x / x.norm(dim=-1, keepdim=True).clamp(min=math.ulp(0))
