"""The engine for the comparators: independent draws where there is a closed form, else Gibbs."""

import time
from collections.abc import Iterator

import numpy as np
import torch
from arviz_stats.base import array_stats
from torch import Tensor
from tqdm.auto import tqdm

from ..._errors import DomainError
from ...parts import Draws, Run
from ...parts.var import RegressionModel
from ...priors import Minnesota, SemiConjugate
from ._conditionals import MinnesotaSweep, SemiConjugateSweep, Windows, draw_coef

DEFAULT_WARMUP = 100
_CHUNK = 2**21  # coefficients drawn at once
_MIN_DRAWS = 100  # in a chain, for R-hat to mean anything
_MAX_R_HAT = 1.05  # looser than for NUTS, since it is the largest of many

_Draw = dict[str, Tensor]


def fit_comparator(model: RegressionModel, run: Run) -> Draws:
    """Draw from the posterior under a Minnesota or semi-conjugate prior, given the first p rows."""
    prior, began = model.prior, time.monotonic()
    assert isinstance(prior, Minnesota | SemiConjugate)
    law = MinnesotaSweep(prior, model) if isinstance(prior, Minnesota) else None
    try:
        if law is not None and not model.x.shape[1]:
            result = _independent(law, model, run)
        else:
            result = _markov(law or SemiConjugateSweep(prior, model), model, run)  # type: ignore[arg-type]
        if not all(np.isfinite(x).all() for x in result.values.values()):
            raise torch.linalg.LinAlgError("a draw is not finite")
    except torch.linalg.LinAlgError as error:
        raise DomainError(
            f"The posterior under {prior!r} is too ill-conditioned for float64. "
            "Keep standardize=True, or tighten the prior."
        ) from error
    result.info["sampling_time"] = time.monotonic() - began
    return result


def _independent(law: MinnesotaSweep, model: RegressionModel, run: Run) -> Draws:
    p, m, total = model.lags, model.dim, run.chains * run.draws
    windows, sigma = Windows.of(model).y, law.variances.diag()
    phi = np.empty((total, p, m, m))
    for part in np.array_split(phi, min(total, 1 + phi.size // _CHUNK)):
        part[:] = law.sweep(windows, sigma.expand(len(part), m, m))[0].numpy(force=True)
    values = {
        "phi": phi.reshape(run.chains, run.draws, p, m, m),
        "sigma": np.tile(sigma.numpy(force=True), (run.chains, run.draws, 1, 1)),
    }
    return Draws(values, info={"sampler": "closed form", "markov": False})


def _sweeps(
    law: MinnesotaSweep | SemiConjugateSweep, model: RegressionModel, chains: int
) -> Iterator[_Draw]:
    """The states of all chains, for ever. They start with means dispersed as in their prior."""
    windows = Windows.of(model)
    sigma = law.variances.diag().expand(chains, -1, -1)
    coef = (
        model.coef_loc
        + model.coef_scale * model.y.new_empty(chains, *model.coef_loc.shape).normal_() / 4
    )
    while True:
        phi, sigma = law.sweep(windows.centred(coef) if coef.numel() else windows.y, sigma)
        if not coef.numel():
            yield {"phi": phi, "sigma": sigma}
            continue
        coef = draw_coef(model, windows, phi, sigma)
        yield {"phi": phi, "sigma": sigma, "coef": coef}


def _markov(law: MinnesotaSweep | SemiConjugateSweep, model: RegressionModel, run: Run) -> Draws:
    warmup = DEFAULT_WARMUP if run.warmup is None else run.warmup
    values: dict[str, np.ndarray] = {}
    done, interrupted = 0, False
    with tqdm(
        range(-warmup, run.draws), "Gibbs", disable=not run.progress, delay=1, mininterval=1
    ) as bar:
        try:
            for i, draw in zip(bar, _sweeps(law, model, run.chains), strict=False):
                for name, x in draw.items() if i >= 0 else ():
                    if name not in values:
                        values[name] = np.empty((run.chains, run.draws, *x.shape[1:]))
                    values[name][:, i] = x.numpy(force=True)
                done = max(i + 1, 0)
        except KeyboardInterrupt:
            if not done:
                raise
            interrupted = True
    values = {name: x[:, :done] for name, x in values.items()}
    info = {"sampler": "gibbs", "markov": True, "warmup": warmup}
    incomplete, problems = (
        "sampling was interrupted" if interrupted else None,
        _mixing_problems(values),
    )
    return Draws(values, {}, info, problems, incomplete, interrupted=interrupted)


def _mixing_problems(values: dict[str, np.ndarray]) -> list[str]:
    """phi is drawn whole, given the mean and Sigma, so it mixes as well as they do."""
    chains, draws = values["sigma"].shape[:2]
    parts = [values[name].reshape(chains, draws, -1) for name in ("coef",) if name in values]
    x = np.concatenate([*parts, values["sigma"].diagonal(axis1=-2, axis2=-1)], -1)
    if draws < _MIN_DRAWS or not np.isfinite(x).all():
        return []
    x = x[..., np.ptp(x, axis=(0, 1)) > 0]
    x = (x - x.mean((0, 1))) / x.std((0, 1))
    halves = x[:, : draws // 2 * 2].reshape(2 * chains, draws // 2, -1) if chains == 1 else x
    r_hat = np.max(array_stats.rhat(halves, chain_axis=0, draw_axis=1))
    if r_hat <= _MAX_R_HAT:
        return []
    compared = "Gibbs chains" if chains > 1 else "two halves of the Gibbs chain"
    return [
        f"The {compared} disagree: R-hat is {r_hat:.3f} for the mean or Sigma. "
        "Raise draws and warmup, or use a tighter prior."
    ]
