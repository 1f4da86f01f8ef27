"""What a ``Fit`` records of the call that made it."""

from typing import Any

import torch

from ..priors import Adaptive
from ._run import Run
from ._series import Spec
from .var import PriorLike


def settings_of(
    spec: Spec, method: str, run: Run, device: torch.device, *, standardize: bool
) -> dict[str, Any]:
    """The arguments as plain values. Those that few models take appear only where they are used."""
    has_prior = method != "mle" and (spec.lags or not spec.periods)
    settings = {
        "method": method,
        "prior": repr(spec.prior) if has_prior else None,
        "lags": int(spec.lags),
        "ma_lags": int(spec.ma_lags),
        "noise": spec.noise,
        "mean": bool(spec.mean),
        "standardize": bool(standardize),
        "chains": int(run.chains),
        "draws": int(run.draws),
        "seed": int(run.seed),
        "device": str(device),
    }
    rare = {
        "factors": spec.factors,
        "measurement_error": spec.measurement_error,
        "root": spec.root != "symmetric" and spec.root,
        "periods": list(spec.periods),
        "local_clock": bool(spec.clock),
    }
    return settings | {name: value for name, value in rare.items() if value}


def check_prior(prior: PriorLike | None) -> PriorLike:
    """``prior`` if it is one, and the default for None."""
    if isinstance(prior, type):
        raise TypeError(f"prior must be an instance: pass {prior.__name__}(), with the brackets.")
    if prior is not None and not callable(prior):
        raise TypeError(f"prior must be one of torchstatvar.priors, or a callable, not {prior!r}.")
    return Adaptive() if prior is None else prior
