"""``sample``: NUTS for a Pyro model of the user's own."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
import xarray as xr

from .._errors import ConvergenceWarning
from .._limits import check_counts
from .._random import forked_rng
from ..parts import Run, isolated
from ..results.posterior import convergence_problems, label

_COPIES = 3  # of the draws, at the peak: as the chains give them, stacked, and constrained


def sample(
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int = 0,
    sampler: str = "pyro",
    progress: bool = True,
    cores: int | None = None,
    target_accept: float | None = None,
    max_tree_depth: int = 10,
) -> xr.DataTree:
    """Compile ``model(*args, **model_kwargs)``, and sample its posterior as ``fit`` does.

    Args:
        model: any Pyro model. It need not contain a VAR.
        *args: its arguments.
        model_kwargs: its keyword arguments.
        chains: the number of chains.
        draws: the number of draws in each, after warm-up.
        warmup: the number of transitions for tuning; chosen for you if None.
        seed: repeats the run.
        sampler: ``"pyro"`` or ``"nutpie"``.
        progress: whether to show progress bars.
        cores: how many chains run at once; by default one a core.
        target_accept: the acceptance rate to tune for. By default it is 0.8, and a chain that
            diverges tunes again for a higher one.
        max_tree_depth: a trajectory has fewer than ``2^max_tree_depth`` steps.

    Returns:
        The groups that ArviZ reads: ``posterior``, with each latent and deterministic site as
        ``(chain, draw, ...)``, ``sample_stats`` and ``observed_data``. After Ctrl-C or a chain's
        failure they hold the draws so far, ``attrs["complete"]`` is 0, and draws that fill no whole
        chain are in the group ``leftover``.

    Raises:
        ValueError: NUTS cannot sample the model: its density is random, its sites change from run
            to run, one is discrete with no end of values, or no point has a finite density. Or
            the draws would not fit in the limit on memory.

    >>> import pyro, pyro.distributions as dist
    >>> def model(y):
    ...     pyro.sample("y", dist.Normal(pyro.sample("loc", dist.Normal(0, 1)), 1), obs=y)
    >>> run = sample(model, torch.tensor(1.0), chains=1, progress=False)
    >>> run.posterior["loc"].shape
    (1, 1000)
    """
    from ..inference.density import UserModel
    from ..inference.nuts import fit_nuts

    settings, device = Run(chains, draws, warmup, seed, progress), torch.get_default_device()
    with forked_rng(seed, device):
        program = UserModel(model, args, model_kwargs)  # under the user's dtype and parameters
    size = sum(shape.numel() for shape in program.shapes.values())
    check_counts(_COPIES * size * int(chains) * draws, chains=chains, draws=draws)
    with isolated(seed, device):
        result = fit_nuts(
            program,
            settings,
            sampler=sampler,
            cores=cores,
            target_accept=target_accept,
            max_tree_depth=max_tree_depth,
        )

    posterior, stats, problems = _label(result.values), label(result.stats), list(result.warnings)
    if result.incomplete:
        problems.append(f"The run is incomplete: {result.incomplete}. The draws so far are kept.")
    latent = _label({name: result.values[name] for name in program.latent})
    problems += convergence_problems(latent, stats, max_tree_depth)
    for problem in problems:
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    data = {name: x.numpy(force=True).copy()[None, None] for name, x in program.observed.items()}
    groups = {"posterior": posterior, "sample_stats": stats}
    if data:
        groups["observed_data"] = _label(data).squeeze(("chain", "draw"), drop=True)
    if result.leftover:
        groups["leftover"] = _label(result.leftover)
    run = xr.DataTree.from_dict(groups)
    run.attrs = {  # of types that netCDF holds
        "sampler": sampler,
        "warmup": result.info["warmup"],
        "seed": int(seed),
        "compiled": int(result.info["fused"]),
        "complete": int(result.incomplete is None),
        "restarted_chains": len(result.info["restarted_chains"]),
        "sampling_time": result.info["sampling_time"],
        "warnings": "\n".join(problems),
    }
    return run


def _label(values: Mapping[str, Any]) -> xr.Dataset:
    """A tree reads "/" as a path, and Pyro's scopes put it in names."""
    renamed = {name.replace("/", "::"): x for name, x in values.items()}
    return label(renamed)
