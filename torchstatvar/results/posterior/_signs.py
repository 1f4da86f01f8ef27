"""Shocks that are known by the signs of their effects, and the rotations that comply."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data import check_horizon
from ._draws import CHUNK_DOUBLES, count_draws, laws
from ._fitted import Fitted, choose, choose_latent

_FIRST_ATTEMPTS = 20_000  # rotations; they serve at once if a fifth comply, and else size the rest
_MAX_WORK = 4e8  # numbers made in a search, which is a few seconds' worth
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


def search(
    fit: Fitted, signs: Signs, count: int, draws: int | None, generator: torch.Generator
) -> tuple[np.ndarray, Tensor, dict[str, Any]]:
    """Up to ``count`` rotations that comply. Each draw gets as many tries, so counts by its share.

    Returns:
        The draw that each belongs to, in rising order; the ``(sample, shock, named shock)``
        rotations; and what a result should say of the search.
    """
    size, used = len(choose_latent(fit, None)[0]), count_draws(fit.posterior, draws)
    order, wanted = _in_order_of_drawing(signs, size), []
    for name in order:
        at = choose(fit, list(signs.shocks[name]), f"The shock {name!r}")[0]
        wanted.append(dict(zip(at, signs.shocks[name].values(), strict=True)))
    each = sum((len(x) + len(order) + 2) * size + len(x) * signs.steps for x in wanted)
    most, series = max(int(_MAX_WORK / each / used), 1), choose(fit, None)[0]
    found, tried, needed = [], 0, math.ceil(_FIRST_ATTEMPTS / used)
    while (more := min(min(needed, most) - tried, math.ceil(CHUNK_DOUBLES / each))) > 0:
        done = 0
        for law in laws(fit, more * each + signs.steps * len(series) * size, draws):
            responses = law.responses(signs.steps - 1, "cholesky", series, None)
            rotations, weights = _attempt(wanted, responses, more, generator)
            kept = weights > 0
            found.append((done + kept.nonzero()[:, 0], rotations[kept], weights[kept]))
            done += len(law)
        owners, rotations, weights = map(torch.cat, zip(*found, strict=True))
        # The number of equally weighted samples that these are worth.
        effective = round(float((weights.sum() ** 2 / weights.square().sum()).nan_to_num()))
        tried += more
        needed = 0 if effective >= count else math.ceil(1.2 * tried * count / max(effective, 1))

    tried, remedy = tried * used, "Drop a restriction, or hold the signs for fewer steps."
    if not effective:
        raise ValueError(f"None of {tried:,} rotations meets the restrictions. {remedy}")
    if effective < count:
        warnings.warn(
            f"Only {len(owners):,} of {tried:,} rotations meet the restrictions, which gives "
            f"{effective:,} samples, and not {count:,}. {remedy}",
            RuntimeWarning,
            stacklevel=4,
        )
    by_draw = owners.argsort(stable=True)
    chosen = by_draw[_resample(weights[by_draw], min(count, effective), generator)]
    facts = {"rotations_tried": tried, "share_kept": len(owners) / tried}
    return owners[chosen].numpy(), rotations[chosen][..., [*map(order.index, signs.shocks)]], facts


def _attempt(
    wanted: list[dict[int, int]], responses: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """``(draw, count, shock, named shock)`` orthonormal columns, and their importance weights.

    Each column is drawn uniformly from the sphere that its zeros and the earlier columns leave.
    Under a uniform rotation, a column's zeros Z have a density at zero of ``det(Z P Z')^-1/2``,
    where P projects off the earlier columns. The product of these is the weight, by which the
    columns have the uniform law given the zeros, in whichever order they are drawn (compare
    Arias, Rubio-Ramirez and Waggoner 2018). Columns that break a sign have no weight.

    Args:
        wanted: for each named shock, from the position of a series to its sign.
        responses: the Cholesky ones, ``(draw, step, series, shock)``, while the signs hold.
        count: the attempts for each draw.
        generator: the source of the noise.
    """
    columns: list[Tensor] = []
    weights = responses.new_ones(len(responses), count)
    for shock in wanted:
        positive = torch.cat([sign * responses[:, :, j] for j, sign in shock.items() if sign], 1)
        zeros = [responses[:, :1, j] for j in sorted(shock) if not shock[j]]
        x = responses.new_empty(*weights.shape, responses.shape[-1]).normal_(generator=generator)
        (*_, column), (*lengths, _) = _orthonormalize([*_orthonormalize(zeros, [])[0], x], columns)
        effects = column @ positive.mT
        # A shock and its opposite are equally likely, so either may stand for both.
        rises, falls = (effects >= 0).all(-1), (effects <= 0).all(-1)
        columns.append(column.where(rises[..., None], -column))
        weights = weights * (rises | falls) / math.prod(x.clamp(min=_TINY) for x in lengths)
    return torch.stack(columns, -1), weights


def _resample(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """``count`` rising positions, drawn by systematic resampling, which repeats the fewest."""
    offset = weights.new_empty(()).uniform_(generator=generator)
    levels = (torch.arange(count, device=weights.device) + offset) * weights.sum() / count
    return torch.searchsorted(weights.cumsum(0)[:-1], levels)


def _in_order_of_drawing(signs: Signs, size: int) -> list[str]:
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
