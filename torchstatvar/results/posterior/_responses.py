"""What shocks do, draw by draw: impulse responses and shares of the forecast variance."""

from typing import cast

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ...data import Names, check_horizon, positions
from ...parts import Law
from ...process import Shocks
from ._draws import collect, gather
from ._fitted import Fitted, choose, choose_latent, law_of
from ._shocks import OTHERS, Identified, Kind, beside_shocks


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
    coords = {"step": np.arange(steps + 1), "response": names}
    width = len(choose_latent(fit, None)[0])
    work = 2 * len(rows) * ((steps + 1) * width + law_of(fit).state_size)

    def finish(values: Tensor) -> Tensor:
        return values.cumsum(1) if cumulative else values

    if not Identified.serves(kind):
        columns, coords["shock"] = choose_latent(fit, shocks, "shocks")

        def compute(law: Law) -> Tensor:
            return finish(law.responses(steps, cast(Shocks, kind), rows, columns))

        return collect(fit, "impulse_responses", compute, coords, work, draws)
    found = Identified(fit, kind, draws, seed)
    columns = positions(found.names, shocks, "shocks")
    coords["shock"] = np.array(found.names, dtype=object)[columns]
    parts = (
        finish(law.responses(steps, "cholesky", rows, None) @ rotation[:, None, :, columns])
        for law, rotation in found.batches(work)
    )
    return gather("impulse_responses", parts, found.count, coords).assign_attrs(found.attrs)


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
    coords = {"step": np.arange(1, steps + 1), "response": names}
    beside, width = beside_shocks(fit), len(choose_latent(fit, None)[0])
    work = 3 * len(rows) * (steps * width + law_of(fit).state_size)
    if not Identified.serves(kind):

        def compute(law: Law) -> Tensor:
            return law.variance_shares(steps, cast(Shocks, kind), rows)

        coords["shock"] = np.array([*choose_latent(fit, None)[1], *beside], dtype=object)
        return collect(fit, "variance_decomposition", compute, coords, work, draws)
    found = Identified(fit, kind, draws, seed)

    def shares(law: Law, rotation: Tensor) -> Tensor:
        effects = law.responses(steps - 1, "cholesky", rows, None)
        total = effects.square().cumsum(1).sum(-1, keepdim=True)
        named = (effects @ rotation[:, None]).square().cumsum(1) / total
        if found.partial:
            named = torch.cat([named, 1 - named.sum(-1, keepdim=True)], -1)
        if not beside:
            return named
        noise = law.variance_shares(steps, "cholesky", rows)[..., -1:]
        return torch.cat([named * (1 - noise), noise], -1)

    coords["shock"] = np.array(found.names + [OTHERS] * found.partial + beside, dtype=object)
    parts = (shares(*batch) for batch in found.batches(work))
    return gather("variance_decomposition", parts, found.count, coords).assign_attrs(found.attrs)
