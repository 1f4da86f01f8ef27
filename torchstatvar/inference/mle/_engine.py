"""Maximum likelihood over the stationary and invertible region, by L-BFGS."""

import math
import numbers
import time
from collections.abc import Iterator

import numpy as np
import scipy.optimize
import torch
from tqdm.auto import tqdm

from ..._checks import check_count
from ..._errors import DomainError
from ...maps import Root, check_root, spectral_radius
from ...models.var import ObservedModel, autoregression, hannan_rissanen
from .._engine import Draws, Run
from ._surface import Surface

_VARMA_STARTS = 8
_TRIAL_STEPS = 60
_FINALISTS = 3
_SHARED_ROOTS = (1.0, -1.0)  # on the scale of A
_MEMORY = 60
_POLISH = 1e-3  # steps go on to this share of the tolerance, where rounding allows
_EDGE = 1 - 1e-4


def fit_mle(
    model: ObservedModel,
    run: Run,
    *,
    root: Root = "symmetric",
    starts: int | None = None,
    max_steps: int = 5000,
    tolerance: float = 1e-3,
) -> Draws:
    """Maximise the exact likelihood. The prior plays no part, and the result is one draw.

    Args:
        root: the matrix root of the map. It changes ``a`` and ``pacf``, but not the maximum.
        starts: the number of starting points. Each gets a short trial, and the best three go on
            to the top. The default is one for a VAR, and eight for a VARMA, whose likelihood
            often has several peaks.
        max_steps: the most steps of L-BFGS from each.
        tolerance: the largest gradient that counts as converged, per standard error.
    """
    if starts is None:
        starts = _VARMA_STARTS if model.ma_lags else 1
    _check_options(root, starts, max_steps, tolerance)
    _check_rows(model)
    surface, began = Surface(model, root), time.monotonic()
    climbs: list[_Climb] = []
    incomplete = None
    with tqdm(desc="L-BFGS", disable=not run.progress, delay=1, mininterval=1) as bar:
        try:
            for z in _starting_points(surface, starts, np.random.default_rng(run.seed)):
                climbs.append(_Climb(surface, z))
                if starts > _FINALISTS:
                    climbs[-1].run(min(_TRIAL_STEPS, max_steps), tolerance, bar)
            for climb in sorted(climbs, key=lambda climb: -climb.value)[:_FINALISTS]:
                climb.run(max_steps, tolerance, bar)
        except KeyboardInterrupt:
            if not climbs:
                raise
            incomplete = "the search was interrupted"
    best = max(climbs, key=lambda climb: climb.value)
    if not math.isfinite(best.value):
        raise DomainError(
            "No starting point has a finite likelihood: some series is all but determined by the "
            "past. Difference it, or move it to exog."
        )
    values = surface.describe(best.z)
    info = {
        "root": root,
        "log_likelihood": best.value,
        "converged": best.slope <= tolerance,
        "gradient": best.slope,
        "parameters": len(best.z),
        "steps": sum(climb.steps for climb in climbs),
        "starts": len(climbs),
        "fitting_time": time.monotonic() - began,
    }
    problems = _problems(model, best, values, max_steps, tolerance)
    arrays = {name: x.numpy(force=True)[None, None] for name, x in values.items()}
    return Draws(arrays, info=info, warnings=problems, incomplete=incomplete)


class _Climb:
    """The best point so far from one start."""

    def __init__(self, surface: Surface, z: np.ndarray) -> None:
        self.surface, self.z, self.steps = surface, z, 0
        self.value, self.slope = -math.inf, math.inf
        self._loss(z)

    def _loss(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = self.surface(z)
        if value == -math.inf:  # the line search interpolates, so it needs a finite wall
            return 100 - self.value, grad
        if value > self.value:
            self.z, self.value, self.slope = z.copy(), value, float(np.abs(grad).max())
        return -value, -grad

    def run(self, max_steps: int, tolerance: float, bar: tqdm) -> None:
        """Climb, and start afresh if a failed line search stops it short of the top."""

        def count(_: np.ndarray) -> None:
            self.steps += 1
            bar.update()

        before = -math.inf
        while self.value > before and self.steps < max_steps:
            before, left = self.value, max_steps - self.steps
            limits = {"maxiter": left, "maxfun": 20 * left, "maxcor": _MEMORY}
            options = limits | {"gtol": _POLISH * tolerance, "ftol": 1e-15}
            scipy.optimize.minimize(
                self._loss, self.z, method="L-BFGS-B", jac=True, callback=count, options=options
            )
            if self.slope <= tolerance:
                return


def _starting_points(
    surface: Surface, count: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Moment estimates, and then points around them.

    The peaks of a VARMA differ mostly in a factor that phi and theta nearly share. Moving both
    first matrices alike puts one in, at little cost in likelihood.
    """
    y, p, q, m = surface.white, surface.model.lags, surface.model.ma_lags, surface.model.dim
    guesses = [hannan_rissanen(y, p, q, 0.0, surface.root)] if q else []
    if p:
        guesses.append(autoregression(y, p, 1e-3, surface.root))
    yield from map(surface.point, guesses[:count])
    for i in range(count - len(guesses)):
        guess = {name: x.clone() for name, x in guesses[-1].items()}
        turn = np.linalg.qr(rng.standard_normal((m, m)))[0]
        roots = _SHARED_ROOTS[i] if i < len(_SHARED_ROOTS) else rng.uniform(-1.5, 1.5, m)
        guess.setdefault("ma_a", y.new_zeros(q, m, m))
        for name in guess.keys() - {"sigma"}:
            guess[name][:1] += y.new_tensor(turn * roots @ turn.T)
        yield surface.point(guess)


def _problems(
    model: ObservedModel,
    best: _Climb,
    values: dict[str, torch.Tensor],
    max_steps: int,
    tolerance: float,
) -> list[str]:
    problems = []
    if best.slope > tolerance:
        remedy = "Raise max_steps" if best.steps >= max_steps else "It may have no maximum"
        if len(model.y) - (gaps := int(model.y.isnan().sum())) < _rows_needed(model):
            remedy = f"With {gaps} gaps it may have no maximum: leave out series that have many"
        problems.append(
            f"The likelihood's maximum was not reached: after {best.steps} steps the gradient is "
            f"{best.slope:.2g}, above tolerance={tolerance:g}. {remedy}; or use fewer lags, or a "
            "prior."
        )
    if "theta" in values and spectral_radius(-values["theta"]) > _EDGE:
        problems.append(
            "The likelihood is highest at the edge of the invertible region. The model may have "
            "too many lags, or a series may have been differenced once too often."
        )
    return problems


def _check_options(root: str, starts: int, max_steps: int, tolerance: float) -> None:
    check_root(root)
    check_count("starts", starts)
    check_count("max_steps", max_steps)
    if not isinstance(tolerance, numbers.Real) or not 0 < tolerance < math.inf:
        raise ValueError(f"tolerance must be a positive, finite number, not {tolerance!r}.")


def _rows_needed(model: ObservedModel) -> int:
    """With fewer, some combination of the series can be fitted with no error at all."""
    return model.lags + model.dim * (model.lags + model.ma_lags + 1) + model.x.shape[1]


def _check_rows(model: ObservedModel) -> None:
    m, order, needed = model.dim, model.lags + model.ma_lags, _rows_needed(model)
    if (rows := int((~model.y.isnan()).sum(0).min())) < needed:
        raise ValueError(
            f"Too few rows for maximum likelihood: {m} series at {order} lags need {needed} values "
            f"of each, and the shortest has {rows}. Use fewer lags or series, or a prior "
            "(method='nuts')."
        )
