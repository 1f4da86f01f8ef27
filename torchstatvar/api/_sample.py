"""``sample``: NUTS for a Pyro model of the user's own."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr

from .._errors import ConvergenceWarning
from .._limits import MAX_HELD_BYTES, check_counts
from .._random import forked_rng
from ..parts import Run, isolated
from ..results.posterior import convergence_problems, label
from ._axes import Axes

_COPIES = 3  # of the draws, at the peak: as the chains give them, stacked, and constrained


def sample(
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    init: Any = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
    log_likelihood: bool | None = None,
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
        init: where chains start: a dict of values for some or all of the latent sites, one of
            Pyro's ``init_to_*``, or a list with one of those for each chain. By default they start
            at random, as in Stan.
        dims: by site, the names of its axes, or of its last ones. An axis along a plate has the
            plate's name by default, and any other is numbered.
        coords: by axis, its labels.
        log_likelihood: whether to keep the pointwise log likelihood. By default it is kept unless
            it would take over 256 MB.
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
        ``(chain, draw, ...)``, ``sample_stats``, ``observed_data`` and ``log_likelihood``. That has
        a term for each independent point of an observed site, and for each row of a ``VAR``,
        ``VARMA`` or ``LatentVAR`` given the rows before it. After Ctrl-C or a chain's failure they
        hold the draws so far, ``attrs["complete"]`` is 0, and draws that fill no whole chain are in
        the group ``leftover``.

    Raises:
        ValueError: NUTS cannot sample the model: its density is random, its sites change from run
            to run, one is discrete with no end of values, or no point has a finite density. Or
            the draws would not fit in the limit on memory, or ``init``, ``dims`` or ``coords``
            does not suit the model.

    >>> import pyro, pyro.distributions as dist
    >>> def model(y):
    ...     loc = pyro.sample("loc", dist.Normal(0, 1))
    ...     with pyro.plate("row", len(y)):
    ...         pyro.sample("y", dist.Normal(loc, 1), obs=y)
    >>> run = sample(model, torch.ones(3), init={"loc": 0.5}, chains=1, progress=False)
    >>> run.posterior["loc"].shape, run.log_likelihood["y"].dims
    ((1, 1000), ('chain', 'draw', 'row'))
    """
    from ..inference.density import TERMS, UserModel, check_init, read_init
    from ..inference.nuts import fit_nuts

    settings, device = Run(chains, draws, warmup, seed, progress), torch.get_default_device()
    with forked_rng(seed, device):  # under the user's dtype and parameters
        program = UserModel(model, args, model_kwargs, read_init(init, chains))
        check_init(program)
        terms = {} if log_likelihood is False else program.term_shapes()
    axes = Axes(program.axes, dims, coords)
    held = 8 * int(chains) * draws * sum(shape.numel() for shape in terms.values())
    if log_likelihood is None and held > MAX_HELD_BYTES:
        warnings.warn(
            f"The pointwise log likelihood would take {held / 1e6:.0f} MB, and is left out. Pass "
            "log_likelihood=True to keep it, or False to silence this.",
            stacklevel=2,
        )
    else:
        program.shapes |= terms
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

    stats, problems = label(result.stats), list(result.warnings)
    if result.incomplete:
        problems.append(f"The run is incomplete: {result.incomplete}. The draws so far are kept.")
    latent = axes.label({name: result.values[name] for name in program.latent})
    problems += convergence_problems(latent, stats, max_tree_depth)
    for problem in problems:
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    data = {name: x.numpy(force=True).copy()[None, None] for name, x in program.observed.items()}
    scores = {k.removeprefix(TERMS): x for k, x in result.values.items() if k in terms and x.any()}
    groups = {
        "posterior": axes.label({k: x for k, x in result.values.items() if k not in terms}),
        "sample_stats": stats,
        "log_likelihood": _without_gaps(axes.label(scores)),
        "observed_data": axes.label(data).isel(chain=0, draw=0, drop=True, missing_dims="ignore"),
        "leftover": axes.label({k: x for k, x in result.leftover.items() if k not in terms}),
    }
    run = xr.DataTree.from_dict({name: x for name, x in groups.items() if x.data_vars})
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


def _without_gaps(terms: xr.Dataset) -> xr.Dataset:
    """Less the rows that were masked or not observed, whose zeros ArviZ would take for data."""
    for axis in set(terms.dims) - {"chain", "draw"}:
        seen = sum(x.any(set(x.dims) - {axis}) for x in terms.values() if axis in x.dims)
        terms = terms if np.all(seen) else terms.isel({axis: np.flatnonzero(seen)})
    return terms
