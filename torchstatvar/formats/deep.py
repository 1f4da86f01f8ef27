"""Deep models of formats 1 and 2, and their filters' states, as the plain data of today's.

Format 1 had no periods, drive or names. Neither had levels, and both gave the log mean of a count
the units of its cell.
"""

import copy
from typing import Any, Self

import torch
from torch.nn.functional import pad

from ..process import Moments


class Fields(tuple):
    """Takes the place of a named tuple that a pickle holds, until its owner has read it."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


def upgrade_weights(state: dict[str, Any], prefix: str, *, counts: bool) -> None:
    """Complete the part of a state dict that belongs to the observations."""
    for name in ("centre", "spread"):
        if counts and (value := state.get(f"{prefix}units.{name}")) is not None:
            state.setdefault(f"{prefix}log_mean_units.{name}", value.clone())


def model_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled ``DeepStateSpace``."""
    parts, flag = state["_modules"], state["_buffers"].pop("initialized", None)
    observations = parts["observations"]
    if observations.counts and not hasattr(observations, "log_mean_units"):
        observations.log_mean_units = copy.deepcopy(observations.units)
    absent = {name: None for name in ("modes", "levels", "drive") if name not in parts}
    initialized = bool(state.pop("_initialized", flag))
    return (
        {"periods": (), "initialized": initialized, "_untrained": False, "_names": {}}
        | absent
        | state
    )


def state_attributes(state: dict[str, Any], new_filter: type) -> dict[str, Any]:
    """The attributes of a pickled ``DeepState``, given the class of its filter.

    Format 2 held all the rows, or else a filter of the next row's state, which left out what
    covariates had driven. That is taken back to a state of the last row which leads to it.
    """
    if "_law" not in state:
        return state
    model, past, summary = state["_model"], state.pop("_past"), None
    if past[0] is model:
        _, (dyn, modes, _, driven), (transition, noise_cov, *_), (mean, cov) = past
        back = torch.linalg.pinv(transition, rtol=1e-6)
        mean, first = (back @ mean[..., None])[..., 0], modes.dim if modes else 0
        if driven is not None:
            lags = driven.flip(-2).flatten(-2).double()
            mean = mean + pad(lags, (first, mean.shape[-1] - first - lags.shape[-1]))
        summary = new_filter(model, dyn, Moments(mean, back @ (cov - noise_cov) @ back.mT))
        past = torch.full((1, model.series), torch.nan), model.covariate_units.centre[None]
    args = *past[:2], state.pop("_law").arrays["context"]
    rows = model._checked(*(torch.as_tensor(x).to(model._like) for x in args))
    return state | {"_rows": rows, "_filter": summary}
