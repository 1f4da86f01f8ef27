"""What shocks do, draw by draw: impulse responses and shares of the forecast variance.

A law knows three kinds of shock itself. The others are rotations of its Cholesky shocks.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ...data import Names, check_horizon, positions
from ...parts import Law
from ._draws import CHUNK_DOUBLES, count_draws, gather, laws, seeded
from ._fitted import Fitted, choose, choose_latent, law_of
from ._signs import Signs, search

Kind = Literal["cholesky", "generalized", "unit", "long_run"] | Signs
OTHERS = "(other shocks)"
MEASUREMENT = "(measurement error)"

_POINT_ESTIMATE_SAMPLES = 1000  # rotations of a single draw: enough for the bands of a chart


def beside_shocks(fit: Fitted) -> list[str]:
    """The entries of a decomposition that come just after the shocks."""
    return [name] if (name := law_of(fit).remainder) else []


class Identified:
    """Samples of the posterior, each with the shocks of one ``kind``.

    Attributes:
        names: of those shocks.
        count: the number of samples.
        partial: whether further shocks are left unnamed.
        attrs: what a result should say of the search for rotations.
    """

    def __init__(self, fit: Fitted, kind: Kind, draws: int | None, seed: int) -> None:
        self.fit, self.draws, self.count = fit, draws, count_draws(fit.posterior, draws)
        self.names = every = list(choose_latent(fit, None)[1])
        self.kind, self.attrs = kind, dict[str, Any]()
        if isinstance(kind, Signs):
            if count_draws(fit.posterior) == 1:
                self.count = draws or _POINT_ESTIMATE_SAMPLES
            found = search(fit, kind, self.count, draws, seeded(seed))
            self._owners, self._rotations, self.attrs = found
            self.names, self.count = list(kind.shocks), len(self._owners)
        elif kind not in ("cholesky", "generalized", "unit", "long_run"):
            raise ValueError(
                "kind must be 'cholesky', 'generalized', 'unit', 'long_run' or Signs(...), "
                f"not {kind!r}."
            )
        self.partial = len(self.names) < len(every)

    def collect(
        self, name: str, compute: Callable[[Law, Any], Tensor], coords: dict[str, Any], doubles: int
    ) -> xr.DataArray:
        """``compute`` of each of the :meth:`batches`, as ``(sample, *coords)``."""
        parts = (compute(*batch) for batch in self.batches(doubles))
        return gather(name, parts, self.count, coords).assign_attrs(self.attrs)

    def batches(self, doubles: int) -> Iterator[tuple[Law, Any]]:
        """Laws, and any ``(sample, shock, named shock)`` rotations, at ``doubles`` a sample."""
        done, explosive, size = 0, 0, max(1, CHUNK_DOUBLES // doubles)
        for law in laws(self.fit, doubles, self.draws):
            if isinstance(self.kind, Signs):
                first, last = np.searchsorted(self._owners, [done, done + len(law)])
                for start in range(first, last, size):
                    part = slice(start, min(start + size, last))
                    yield law.take(self._owners[part] - done), self._rotations[part]
                done += len(law)
            elif self.kind == "long_run":
                rotation = _long_run(law.long_run_responses()[:, : len(self.names)])
                explosive += int(rotation[:, 0, 0].isnan().sum())
                yield law, rotation
            else:
                yield law, None
        if explosive:
            warnings.warn(
                f"{explosive} of {self.count} draws are not stationary, so they have no long run, "
                "and give NaN.",
                RuntimeWarning,
                stacklevel=6,
            )


def _long_run(total: Tensor) -> Tensor:
    """The rotation that makes these summed responses lower triangular (Blanchard and Quah)."""
    q, r = torch.linalg.qr((total / total.norm(dim=-1, keepdim=True)).nan_to_num().mT)
    signs = r.diagonal(0, -2, -1).sign().masked_fill(total.isnan().any((1, 2))[:, None], torch.nan)
    return q * signs[:, None]


def _response_size(fit: Fitted, rows: list[int], steps: int) -> int:
    """About how many numbers one draw's responses take to work out."""
    return 2 * len(rows) * ((steps + 1) * len(choose_latent(fit, None)[0]) + law_of(fit).state_size)


def impulse_responses(
    fit: Fitted,
    steps: int = 20,
    *,
    kind: Kind = "cholesky",
    responses: Names = None,
    shocks: Names = None,
    cumulative: bool = False,
    draws: int | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """How each series moves after each shock, in the data's units.

    Args:
        steps: the last horizon.
        kind: "cholesky" for orthogonal shocks of one sd, in the order of the table's columns;
            "long_run" for those of which none has a summed effect on an earlier column;
            :class:`~torchstatvar.Signs` for those whose responses have given signs;
            "generalized" for shocks of one sd that bring their correlated errors with them;
            "unit" for an error of one of the data's units in one series alone.
        responses: the series whose responses to keep; all by default.
        shocks: the shocks to keep; all by default. Those of a factor model are its factors'.
        cumulative: whether to sum over the steps, as for the level of a differenced series.
        draws: thins the posterior to at most this many draws.
        seed: repeats the rotations under ``Signs``.

    Returns:
        ``(sample, step, response, shock)``, from step 0, the impact. Under ``Signs`` its attribute
        "share_kept" is the share of rotations that complied.
    """
    check_horizon("steps", steps, 0)
    rows, names = choose(fit, responses, "responses")
    found = Identified(fit, kind, draws, seed)
    columns = positions(found.names, shocks, "shocks")

    def compute(law: Law, rotation: Tensor | None) -> Tensor:
        if rotation is None:
            values = law.responses(steps, kind, rows, columns)  # type: ignore[arg-type]
        else:
            values = law.responses(steps, "cholesky", rows, None) @ rotation[:, None, :, columns]
        return values.cumsum(1) if cumulative else values

    labels = np.array(found.names, dtype=object)[columns]
    coords = {"step": np.arange(steps + 1), "response": names, "shock": labels}
    return found.collect("impulse_responses", compute, coords, _response_size(fit, rows, steps))


def variance_decomposition(
    fit: Fitted,
    steps: int = 20,
    *,
    kind: Kind = "cholesky",
    responses: Names = None,
    draws: int | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Each shock's share of the forecast variance.

    Args:
        steps: the last horizon.
        kind: any kind of :meth:`impulse_responses` except "unit".
        responses: the series to keep; all by default.
        draws: thins the posterior to at most this many draws.
        seed: repeats the rotations under ``Signs``.

    Returns:
        ``(sample, step, response, shock)``, from step 1. The shares sum to one. The shocks that
        ``Signs`` does not name come last, together, as "(other shocks)". After them comes
        "(measurement error)", if the model has any.
    """
    check_horizon("steps", steps)
    rows, names = choose(fit, responses, "responses")
    found, beside = Identified(fit, kind, draws, seed), beside_shocks(fit)

    def shares(law: Law, rotation: Tensor | None) -> Tensor:
        if rotation is None:
            return law.variance_shares(steps, kind, rows)  # type: ignore[arg-type]
        effects = law.responses(steps - 1, "cholesky", rows, None)
        total = effects.square().cumsum(1).sum(-1, keepdim=True)
        named = (effects @ rotation[:, None]).square().cumsum(1) / total
        if found.partial:
            named = torch.cat([named, 1 - named.sum(-1, keepdim=True)], -1)
        if not beside:
            return named
        noise = law.variance_shares(steps, "cholesky", rows)[..., -1:]
        return torch.cat([named * (1 - noise), noise], -1)

    labels = np.array(found.names + [OTHERS] * found.partial + beside, dtype=object)
    coords = {"step": np.arange(1, steps + 1), "response": names, "shock": labels}
    return found.collect("variance_decomposition", shares, coords, _response_size(fit, rows, steps))
