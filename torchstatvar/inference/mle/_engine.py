"""Maximum likelihood over the stationary and invertible region, by L-BFGS."""

import math
import time
import warnings

import numpy as np
import torch
from tqdm.auto import tqdm

from ..._checks import check_count, check_positive
from ..._errors import DomainError
from ..._limits import check_counts, check_memory
from ...maps import Root, check_root
from ...parts import Draws, Model, Run
from ..density import Climb, Likelihood, LogDensity, compile_density
from ._errors import one_error_away

_TRIAL_STEPS = 60  # by then the order of the starts seldom changes
_FINALISTS = 3  # starts that go on from their trial to the top
_MEMORY = 60  # gradients that L-BFGS keeps: far dearer to compute than to store
_MAX_PARAMETERS = 600  # beyond this, standard errors take several times as long as the fit
_POLISH = 1e-3  # steps go on to this share of the tolerance, where rounding allows


def fit_mle(
    model: Model,
    run: Run,
    *,
    root: Root = "symmetric",
    starts: int | None = None,
    max_steps: int = 5000,
    tolerance: float = 1e-3,
    standard_errors: bool | None = None,
) -> Draws:
    """Maximise the exact likelihood. The prior plays no part, and the result is one draw.

    Args:
        model: what to fit.
        run: only its seed and its ``progress`` count.
        root: the matrix root of the map. It changes ``a`` and ``pacf``, but not the maximum.
        starts: the number of starting points. Each gets a short trial, and the best three go on
            to the top. The default is one for a VAR, and more where the likelihood often has
            several peaks: three for factors, and eight for a VARMA.
        max_steps: the most steps of L-BFGS from each.
        tolerance: the largest gradient that counts as converged, per standard error.
        standard_errors: whether to compute them, at two evaluations a parameter. By default they
            are, for up to 600 parameters.

    Returns:
        One chain of one draw, with the log likelihood and the search's record in ``info``.
    """
    check_root(root)
    check_count("starts", 1 if starts is None else starts)
    check_count("max_steps", max_steps)
    check_positive("tolerance", tolerance)
    model, began = model.without_prior(root), time.monotonic()
    likelihood = Likelihood(model)
    check_counts(2 * len(likelihood.start) * (starts or 1), starts=starts or 1)
    climbs: list[Climb] = []
    interrupted = False

    def ascend(climb: Climb, steps: int = max_steps, polish: float = _POLISH) -> None:
        """Climb, and start afresh if a failed line search stops it short of the top."""
        before, options = -math.inf, {"maxcor": _MEMORY, "gtol": polish * tolerance, "ftol": 1e-15}
        while climb.value > before and (left := steps - climb.steps) > 0:
            before = climb.value
            climb.run(bar.update, maxiter=left, maxfun=20 * left, **options)
            if climb.slope <= tolerance:
                return

    with tqdm(desc="L-BFGS", disable=not run.progress, delay=1, mininterval=1) as bar:
        try:
            points = model.starts(starts, np.random.default_rng(run.seed))
            surface = _surface(likelihood, len(points), max_steps)
            for point in points:
                climbs.append(climb := Climb(surface, likelihood.point(point)))
                if len(points) > _FINALISTS:
                    ascend(climb, min(_TRIAL_STEPS, max_steps))
            best, *rivals = sorted(climbs, key=lambda climb: -climb.value)[:_FINALISTS]
            ascend(best)
            for climb in rivals:  # the last digits are worth their steps only on the highest peak
                ascend(climb, polish=1.0)
                if climb.value > best.value:
                    ascend(best := climb)
        except KeyboardInterrupt:
            if not climbs:
                raise
            interrupted = True
    best = max(climbs, key=lambda climb: climb.value)
    if not math.isfinite(best.value):
        raise DomainError(
            "No starting point has a finite likelihood: some series is all but determined by the "
            "past. Difference it, or move it to exog."
        )
    values, converged = likelihood.constrain(best.z[None]), best.slope <= tolerance
    info = {
        "root": root,
        "log_likelihood": best.value,
        "converged": converged,
        "gradient": best.slope,
        "parameters": len(best.z),
        "steps": sum(climb.steps for climb in climbs),
        "starts": len(climbs),
        "fitting_time": time.monotonic() - began,
    }
    maximum = {name: torch.tensor(x[0], device=model.device) for name, x in values.items()}
    problems = model.problems(maximum, converged=converged)
    if not converged:
        remedy = "Raise max_steps" if best.steps >= max_steps else "It may have no maximum"
        problems.insert(
            0,
            f"The likelihood's maximum was not reached: after {best.steps} steps the gradient is "
            f"{best.slope:.2g}, above tolerance={tolerance:g}. {remedy}; or use fewer lags, or a "
            "prior.",
        )
    wanted = len(best.z) <= _MAX_PARAMETERS if standard_errors is None else standard_errors
    moved = None
    if wanted and not (problems or interrupted):
        check_memory("The standard errors", 12 * len(best.z) ** 2, "Pass standard_errors=False")
        try:
            moved = one_error_away(likelihood, surface, best.z)
        except KeyboardInterrupt:
            interrupted = True
        if moved is None and not interrupted:
            problems.append("The point found is a saddle, with no standard errors. Raise starts.")
    return Draws(
        {name: x[None] for name, x in values.items()},
        info=info,
        warnings=problems,
        incomplete="the search was interrupted" if interrupted else None,
        interrupted=interrupted,
        one_error_away=moved or {},
    )


def _surface(likelihood: Likelihood, starts: int, max_steps: int) -> LogDensity:
    """Compiled, for a small model that is climbed several times: most of its cost is Python's."""
    if starts < _FINALISTS or max_steps < _TRIAL_STEPS or len(likelihood.start) > _MAX_PARAMETERS:
        return likelihood
    with warnings.catch_warnings():  # if it cannot be compiled, it is no slower than any other fit
        warnings.filterwarnings("ignore", "The model is not compiled")
        return compile_density(likelihood)
