"""The engine for the comparators: independent draws where there is a closed form, else Gibbs."""

import math
import time

import numpy as np
import scipy.stats
import torch
from arviz_stats.base import array_stats
from tqdm.auto import tqdm

from ..._errors import DomainError
from ...parts import Draws, Run, SeriesModel
from ...priors import Minnesota
from ._conditionals import sweeps

DEFAULT_WARMUP = 100
_CHUNK = 2**21  # coefficients drawn at once
_MIN_DRAWS = 100  # in a chain, for R-hat to mean anything
_MAX_R_HAT = 1.05  # looser than for NUTS, since it is the largest of many


def fit_comparator(model: SeriesModel, run: Run) -> Draws:
    """Draw from the posterior under a Minnesota or semi-conjugate prior, given the first p rows."""
    began, (k, m), p = time.monotonic(), model.coef_loc.shape, model.spec.lags
    shapes = {"phi": (p, m, m), "sigma": (m, m)} | ({"coef": (k, m)} if k else {})
    values = {name: np.empty((run.chains, run.draws, *shape)) for name, shape in shapes.items()}
    if markov := bool(k) or not isinstance(model.spec.prior, Minnesota):
        warmup, step = DEFAULT_WARMUP if run.warmup is None else run.warmup, 1
        info = {"sampler": "gibbs", "warmup": warmup}
    else:  # the draws are independent, so one sweep makes many for each chain
        warmup, step = 0, math.ceil(run.draws / (1 + values["phi"].size // _CHUNK))
        info = {"sampler": "closed form"}
    done, interrupted = 0, False
    steps = range(-warmup, run.draws, step)
    with tqdm(steps, "Sweeps", disable=not run.progress, delay=1, mininterval=1) as bar:
        try:
            for i, draw in zip(bar, sweeps(model, run.chains * step), strict=False):
                for name, x in values.items() if i >= 0 else ():
                    found = draw[name].numpy(force=True).reshape(run.chains, step, *shapes[name])
                    x[:, i : i + step] = found[:, : run.draws - i]
                    if not np.isfinite(found).all():
                        raise torch.linalg.LinAlgError("a draw is not finite")
                done = i + step
        except KeyboardInterrupt:
            if done <= 0:
                raise
            interrupted = True
        except torch.linalg.LinAlgError as error:
            raise DomainError(
                f"The posterior under {model.spec.prior!r} is too ill-conditioned for float64. "
                "Keep standardize=True, or tighten the prior."
            ) from error
    values = {name: x[:, :done] for name, x in values.items()}
    return Draws(
        values,
        info=info | {"markov": markov, "sampling_time": time.monotonic() - began},
        warnings=_mixing_problems(values) if markov else [],
        incomplete="sampling was interrupted" if interrupted else None,
        interrupted=interrupted,
    )


def _mixing_problems(values: dict[str, np.ndarray]) -> list[str]:
    """phi is drawn whole, given the mean and Sigma, so it mixes as well as they do."""
    x = values["sigma"].diagonal(0, -2, -1)
    chains, draws = x.shape[:2]
    if draws < _MIN_DRAWS:
        return []
    if "coef" in values:
        x = np.dstack([x, values["coef"].reshape(chains, draws, -1)])
    x = scipy.stats.zscore(x[..., np.ptp(x, (0, 1)) > 0], (0, 1))
    halves = x[:, : draws // 2 * 2].reshape(2, draws // 2, -1) if chains == 1 else x
    if (r_hat := np.max(array_stats.rhat(halves, chain_axis=0, draw_axis=1))) <= _MAX_R_HAT:
        return []
    compared = "Gibbs chains" if chains > 1 else "two halves of the Gibbs chain"
    return [
        f"The {compared} disagree: R-hat is {r_hat:.3f} for the mean or Sigma. "
        "Raise draws and warmup, or use a tighter prior."
    ]
