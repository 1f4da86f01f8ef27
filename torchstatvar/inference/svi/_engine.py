"""The SVI engine: Pyro's ELBO under a Lightning ``Trainer``."""

import copy
import os
import time
from collections.abc import Sequence
from typing import Any

import lightning

from ..._checks import check_count
from ...models.var import RegressionModel
from .._engine import Draws, Run
from ..guides import DEFAULT_RANK, Guide, GuideDraws, check_kind, starts_from_data
from ._checkpoints import Resumable
from ._module import VariationalModule
from ._plateau import Plateau
from ._training import train

DEFAULT_RATE = 0.1


def fit_svi(
    model: RegressionModel,
    run: Run,
    *,
    guide: str = "kronecker",
    rank: int = DEFAULT_RANK,
    max_steps: int = 20_000,
    learning_rate: float = DEFAULT_RATE,
    particles: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    callbacks: Sequence[lightning.Callback] = (),
    logger: Any = False,
) -> Draws:
    """Fit a guide until the ELBO levels off, and give one chain of ``run.draws`` draws from it."""
    check_kind(guide)
    check_count("rank", rank)
    check_count("max_steps", max_steps)
    options = guide, rank, learning_rate, particles, run.seed
    keeper = None if checkpoint is None else Resumable(checkpoint, model, *options)
    began = time.monotonic()
    fitted = Guide(starts_from_data(model), guide, rank)
    module = VariationalModule(
        model, fitted, learning_rate=learning_rate, particles=particles, seed=run.seed
    )
    module._logs = bool(logger or callbacks)
    plateau = plateau_for(model)
    interrupted = train(
        module,
        model.device,
        max_steps=max_steps,
        callbacks=[plateau, *callbacks, *([keeper] if keeper else [])],
        logger=logger,
        progress=run.progress,
        resume=keeper.path if keeper and keeper.resumes else None,
    )
    result = draws_of(model, module, plateau.state_dict(), run.seed)
    result.info["training_time"] = time.monotonic() - began
    if interrupted:
        result.interrupted = True
        result.incomplete = f"it was interrupted after {module.steps} steps"
    return result


def plateau_for(model: RegressionModel) -> Plateau:
    """The schedule. A large model's loss is a sum of so many terms that short windows judge it."""
    size = model.size
    return Plateau(window=50 if size > 50_000 else 100, tolerance=0.01 + 2e-4 * size)


def draws_of(
    model: RegressionModel, module: VariationalModule, plateau: dict[str, Any] | None, seed: int
) -> Draws:
    """What a trained module has found, and what is wrong with it, given its ``Plateau``'s state."""
    guide = copy.deepcopy(module.guide)  # lazy draws must not change if training goes on
    converged = plateau is not None and plateau["converged"]
    problems = []
    if plateau is not None and plateau["stalled"]:
        problems.append(
            f"SVI stopped after {module.steps} steps, as the latest ones were not "
            "finite. Lower learning_rate, or use a tighter prior."
        )
    elif plateau is None:
        problems.append("SVI ran with no test of convergence. Give the Trainer a Plateau callback.")
    elif not converged:
        problems.append(
            f"SVI has not converged in {module.steps} steps: the ELBO had not yet levelled off. "
            "Raise max_steps."
        )
    if module.skipped > module.steps / 100:
        problems.append(
            f"{module.skipped} of {module.steps} steps were not finite and were skipped, so the "
            "guide may be biased. Lower learning_rate, or use a tighter prior."
        )
    info = {
        "guide": guide.kind,
        "steps": module.steps,
        "skipped": module.skipped,
        "converged": converged,
        "elbo": [-loss for loss in plateau["history"]] if plateau else [],
    }
    make = GuideDraws(model, copy.deepcopy(guide), seed)  # nor if the user trains ``fit.guide``
    return Draws({}, info=info, warnings=problems, make_draw=make, guide=guide)
