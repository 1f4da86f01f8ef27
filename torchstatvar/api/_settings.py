"""What a ``Fit`` records of the call that made it."""

from typing import Any

import torch

from ..inference import Run
from ..models import Spec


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
