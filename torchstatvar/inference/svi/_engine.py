"""The SVI engine: Pyro's ELBO under a Lightning ``Trainer``."""

import copy
import os
import time
from collections.abc import Sequence
from typing import Any

import lightning
import torch

from ..._checks import check_count
from ..._device import keep_freed_memory
from ..._limits import check_counts
from ...parts import Draws, Model, Run
from ..batches import Batches
from ..guides import DEFAULT_RANK, Guide, GuideDraws, check_kind, starts_from_data, widen
from ._checkpoints import Resumable
from ._module import VariationalModule
from ._plateau import Plateau
from ._training import train

DEFAULT_RATE = 0.1  # in units of the guide's own sds
_LARGE = 50_000  # parameters, from which a loss is a sum of so many terms that short windows do
_GAIN_PER_PARAMETER = 2e-4  # nats a window, below which further steps are not worth their time
_MAX_SKIPPED = 0.01  # the share of steps that may be skipped without a warning


def fit_svi(
    model: Model,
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
    check_count("particles", particles)
    columns = min(rank, model.size) if guide == "low_rank" else 0
    check_counts(model.size * (particles + 4 * columns), rank=rank, particles=particles)
    check_count("max_steps", max_steps)
    options: dict[str, Any] = {"guide": guide, "rank": rank, "seed": run.seed}
    options |= {"learning_rate": learning_rate, "particles": particles}
    resume = None
    if checkpoint is not None:
        defaults = {k: v for k, v in (fit_svi.__kwdefaults__ or {}).items() if k in options}
        keeper = Resumable(checkpoint, model, options, defaults)
        model, options, callbacks = keeper.model, dict(keeper.options), [*callbacks, keeper]
        resume = keeper.path if keeper.path.exists() else None
    began = time.monotonic()
    if is_large := model.size > _LARGE:
        keep_freed_memory()
    fitted = Guide(starts_from_data(model), options.pop("guide"), options.pop("rank"))
    module = VariationalModule(model, fitted, **options).to(model.device)
    window = 25 if model.settles_quickly else 50 if is_large else 100
    plateau = Plateau(window=window, tolerance=0.01 + _GAIN_PER_PARAMETER * model.size)
    interrupted = train(
        module,
        Batches(),
        [plateau, *callbacks],
        progress=run.progress,
        resume=resume,
        max_steps=max_steps,
        logger=logger,
    )
    result = draws_of(model, module, plateau.state_dict())
    result.info["training_time"] = time.monotonic() - began
    if interrupted:
        result.interrupted = True
        result.incomplete = f"it was interrupted after {module.steps} steps"
    return result


def draws_of(model: Model, module: VariationalModule, plateau: dict[str, Any] | None) -> Draws:
    """What a trained module has found, and what is wrong with it, given its ``Plateau``'s state."""
    with torch.inference_mode(False):  # in which Lightning predicts
        guide = copy.deepcopy(module.guide)  # lazy draws must not change if training goes on
        guide.realign()  # it may come from a checkpoint of averaged weights
    steps, skipped, problems = module.steps, module.skipped, []
    info = {"guide": guide.kind, "steps": steps, "skipped": skipped, "converged": False, "elbo": []}
    if plateau is None:
        problems.append("SVI ran with no test of convergence. Give the Trainer a Plateau callback.")
    else:
        info.update(converged=plateau["converged"], elbo=[-loss for loss in plateau["history"]])
        if plateau["stalled"]:
            problems.append(
                f"SVI stopped after {steps} steps, as the latest ones were not finite. "
                "Lower learning_rate, or use a tighter prior."
            )
        elif plateau["converged"]:  # before that, the gradient says how far the guide has to go
            info["widened_by"] = widen(model, guide, module.seed)
        else:
            problems.append(
                f"SVI has not converged in {steps} steps: the ELBO had not yet levelled off. "
                "Raise max_steps."
            )
    if skipped > _MAX_SKIPPED * steps:
        problems.append(
            f"{skipped} of {steps} steps were not finite and were skipped, so the guide may be "
            "biased. Lower learning_rate, or use a tighter prior."
        )
    make = GuideDraws(model, copy.deepcopy(guide), module.seed)  # nor if ``fit.guide`` is trained
    spec = getattr(model, "spec", None)
    return Draws({}, info=info, warnings=problems, make_draw=make, guide=guide, spec=spec)
