"""Identified shocks. Each kind is a rotation of the Cholesky shocks, so any law can have them."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..._checks import check_count
from ...parts import Law
from ._draws import CHUNK_DOUBLES, count_draws, laws, seeded
from ._fitted import Fitted, choose, choose_latent, law_of
from ._signs import Restrictions, Signs, in_order_of_drawing

Kind = Literal["cholesky", "generalized", "unit", "long_run"] | Signs
OTHERS = "(other shocks)"
MEASUREMENT = "(measurement error)"

_POINT_ESTIMATE_SAMPLES = 1000  # rotations of a single draw: enough for the bands of a chart
_FIRST_ATTEMPTS = 20_000  # rotations; they serve at once if a fifth comply, and else size the rest
_MAX_WORK = 4e8  # numbers made in a search, which is a few seconds' worth


def beside_shocks(fit: Fitted) -> list[str]:
    """The entries of a decomposition that come just after the shocks."""
    return [MEASUREMENT] * law_of(fit).measured_with_error


class Identified:
    """Samples of the posterior, each with the first columns of a rotation of its Cholesky shocks.

    Attributes:
        names: of those columns.
        count: the number of samples.
        partial: whether further shocks are left unnamed.
        attrs: what a result should say of the search.
    """

    def __init__(self, fit: Fitted, kind: Kind, draws: int | None, seed: int) -> None:
        self.fit, self.draws, self.count = fit, draws, count_draws(fit.posterior, draws)
        self.size = law_of(fit).responses(0, "cholesky", [0], None).shape[-1]
        self.names, self.attrs = list(choose_latent(fit, None)[1][: self.size]), dict[str, Any]()
        self._kept: tuple[np.ndarray, Tensor] | None = None
        if isinstance(kind, Signs):
            if count_draws(fit.posterior) == 1:
                self.count = _POINT_ESTIMATE_SAMPLES if draws is None else draws
            check_count("draws", self.count)
            self._search(kind, seeded(seed))
        self.partial = len(self.names) < self.size

    @staticmethod
    def serves(kind: Kind) -> bool:
        """Whether ``kind`` is such a rotation, rather than one that a law knows itself."""
        if isinstance(kind, Signs) or kind == "long_run":
            return True
        if kind not in ("cholesky", "generalized", "unit"):
            raise ValueError(
                "kind must be 'cholesky', 'generalized', 'unit', 'long_run' or Signs(...), "
                f"not {kind!r}."
            )
        return False

    def batches(self, doubles: float) -> Iterator[tuple[Law, Tensor]]:
        """Laws and their ``(sample, shock, named shock)`` rotations, at ``doubles`` a sample."""
        if self._kept is None:
            yield from self._long_run(doubles)
            return
        (owners, rotations), done = self._kept, 0
        size = max(1, int(CHUNK_DOUBLES // doubles))
        for law in laws(self.fit, doubles, self.draws):
            first, last = np.searchsorted(owners, [done, done + len(law)])
            for start in range(first, last, size):
                part = slice(start, min(start + size, last))
                yield law.take(owners[part] - done), rotations[part]
            done += len(law)

    def _long_run(self, doubles: float) -> Iterator[tuple[Law, Tensor]]:
        """The rotation that makes the summed responses lower triangular (Blanchard and Quah)."""
        explosive = 0
        for law in laws(self.fit, doubles, self.draws):
            total = law.long_run_responses()[:, : self.size]
            q, r = torch.linalg.qr((total / total.norm(dim=-1, keepdim=True)).nan_to_num().mT)
            missing = total.isnan().any((-2, -1))
            explosive += int(missing.sum())
            signs = r.diagonal(0, -2, -1).sign().masked_fill(missing[:, None], torch.nan)
            yield law, q * signs[:, None]
        if explosive:
            warnings.warn(
                f"{explosive} of {self.count} draws are not stationary, so they have no long run, "
                "and give NaN.",
                RuntimeWarning,
                stacklevel=6,
            )

    def _search(self, signs: Signs, generator: torch.Generator) -> None:
        """Try as many rotations on every draw, so that one counts for the share that comply."""
        order, self.names = in_order_of_drawing(signs, self.size), list(signs.shocks)
        wanted = []
        for name in order:
            at = choose(self.fit, list(signs.shocks[name]), f"The shock {name!r}")[0]
            wanted.append(dict(sorted(zip(at, signs.shocks[name].values(), strict=True))))
        each = sum((len(x) + len(order) + 2) * self.size + len(x) * signs.steps for x in wanted)
        draws = count_draws(self.fit.posterior, self.draws)
        most, tried = max(int(_MAX_WORK / each / draws), 1), 0
        more = min(math.ceil(_FIRST_ATTEMPTS / draws), most)
        found: list[tuple[Tensor, Tensor, Tensor]] = []
        while more:
            found += self._attempts(wanted, signs.steps, more, each, generator)
            owners, rotations, weights = (torch.cat(parts) for parts in zip(*found, strict=True))
            tried, effective = tried + more, _effective_size(weights)
            needed = math.ceil(1.2 * tried * self.count / max(effective, 1))  # a fifth to spare
            more = 0 if effective >= self.count else min(needed, most) - tried
        _check_enough(len(owners), effective, tried * draws, self.count)

        self.count = min(self.count, effective)
        by_draw = owners.argsort(stable=True)
        chosen = by_draw[_resample(weights[by_draw], self.count, generator)]
        columns = [order.index(name) for name in self.names]
        self._kept = owners[chosen].numpy(), rotations[chosen][..., columns]
        self.attrs = {"rotations_tried": tried * draws, "share_kept": len(owners) / (tried * draws)}

    def _attempts(
        self, wanted: list[dict[int, int]], steps: int, count: int, each: int, rng: torch.Generator
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Of ``count`` rotations a draw, those that comply: their draws, themselves and weights."""
        series, done = list(range(self.fit.data.shape[1])), 0
        for law in laws(self.fit, count * each + steps * len(series) * self.size, self.draws):
            conditions = Restrictions(wanted, law.responses(steps - 1, "cholesky", series, None))
            block = max(1, CHUNK_DOUBLES // (each * len(law)))
            for first in range(0, count, block):
                rotations, weights = conditions.attempt(min(block, count - first), rng)
                complies = weights > 0
                yield done + complies.nonzero()[:, 0], rotations[complies], weights[complies]
            done += len(law)


def _effective_size(weights: Tensor) -> int:
    """The number of equally weighted samples that these are worth."""
    return round(float(weights.sum().square() / weights.square().sum())) if len(weights) else 0


def _resample(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """``count`` rising positions, drawn by systematic resampling, which repeats the fewest."""
    offset = weights.new_empty(()).uniform_(generator=generator)
    levels = (torch.arange(count, device=weights.device) + offset) * weights.sum() / count
    return torch.searchsorted(weights.cumsum(0)[:-1], levels)


def _check_enough(kept: int, effective: int, tried: int, wanted: int) -> None:
    remedy = "Drop a restriction, or hold the signs for fewer steps."
    if not kept:
        raise ValueError(f"None of {tried:,} rotations meets the restrictions. {remedy}")
    if effective < wanted:
        warnings.warn(
            f"Only {kept:,} of {tried:,} rotations meet the restrictions, which gives "
            f"{effective:,} samples, and not {wanted:,}. {remedy}",
            RuntimeWarning,
            stacklevel=5,
        )
