"""The NUTS engine: chains in parallel, and what is kept when they do not all finish."""

import contextlib
import importlib.util
import sys
import time
import warnings
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..._checks import check_count
from ..._errors import ConvergenceWarning
from ...models.var import ObservedModel
from .._engine import Draws, Run
from ..density import TracedPotential, make_potential
from ._chain import RETUNED, ChainJob
from ._pyro_nuts import Stats, Tuning
from ._workers import Failure, available_cores, run_jobs

DEFAULT_WARMUP = 250
_ACCEPT, _CAUTIOUS_ACCEPT = 0.8, 0.97
_Chain = list[tuple[np.ndarray, Stats]]


def fit_nuts(
    model: ObservedModel,
    run: Run,
    *,
    sampler: str = "pyro",
    cores: int | None = None,
    target_accept: float | None = None,
    max_tree_depth: int = 10,
) -> Draws:
    """Sample with the No-U-Turn sampler. A seed gives the same draws on any number of cores."""
    fallback = _CAUTIOUS_ACCEPT if target_accept is None and run.warmup != 0 else None
    target_accept = _ACCEPT if target_accept is None else target_accept
    _check_options(sampler, cores, target_accept, max_tree_depth)
    cores = (cores or available_cores()) if model.y.is_cpu else 1
    warmup = DEFAULT_WARMUP if run.warmup is None else run.warmup
    potential = make_potential(model)
    potential(potential.start)  # compile once here, not once in each worker
    tuning = Tuning(target_accept, max_tree_depth)
    seeds = np.random.SeedSequence(run.seed).spawn(run.chains)
    jobs = [
        ChainJob(potential, warmup, run.draws, tuning, sampler, seed, fallback) for seed in seeds
    ]
    began = time.monotonic()
    chains, retuned, incomplete = _gather(jobs, cores, run.progress)
    info = {
        "sampler": sampler,
        "warmup": warmup,
        "target_accept": target_accept,
        "retuned_chains": sorted(retuned),
        "max_tree_depth": max_tree_depth,
        "fused": type(potential) is not TracedPotential,
        "sampling_time": time.monotonic() - began,
    }

    # A posterior is a rectangle: take the largest, and keep the other draws beside it.
    lengths = [len(chain) for chain in chains]
    length = max(lengths, key=lambda n: n * sum(other >= n for other in lengths))
    kept = [draw for chain in chains if len(chain) >= length for draw in chain[:length]]
    rest = [draw for chain in chains for draw in (chain if len(chain) < length else chain[length:])]

    def constrain(draws: _Chain, length: int) -> dict[str, np.ndarray]:
        values = potential.constrain(np.array([z for z, _ in draws])) if draws else {}
        return {k: x.reshape(len(draws) // length, length, *x.shape[1:]) for k, x in values.items()}

    columns = zip(Stats._fields, zip(*(stats for _, stats in kept), strict=True), strict=True)
    stats = {name: np.reshape(column, (-1, length)) for name, column in columns}
    leftover = constrain(rest, len(rest))
    return Draws(constrain(kept, length), stats, info, incomplete=incomplete, leftover=leftover)


def _check_options(sampler: str, cores: int | None, target_accept: float, depth: int) -> None:
    if sampler not in ("pyro", "nutpie"):
        raise ValueError(f"sampler must be 'pyro' or 'nutpie', not {sampler!r}.")
    if sampler == "nutpie":
        if importlib.util.find_spec("nutpie") is None:
            raise ImportError("sampler='nutpie' needs the nutpie extra: pip install nutpie")
        from . import _nutpie  # noqa: F401  # once here, not once in each worker
    if cores is not None:
        check_count("cores", cores)
    check_count("max_tree_depth", depth)
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie in (0, 1), not {target_accept!r}.")


def _gather(
    jobs: list[ChainJob], cores: int, progress: bool
) -> tuple[list[_Chain], set[int], str | None]:
    """Each chain's draws, which chains tuned twice, and the reason if some draws are missing."""
    chains: list[_Chain] = [[] for _ in jobs]
    retuned: dict[int, _Chain] = {}  # the draws that each such chain gave up
    faults: list[str] = []
    cause: BaseException | None = None
    with contextlib.ExitStack() as stack:
        bars = [stack.enter_context(_bar(i, job, progress)) for i, job in enumerate(jobs)]
        try:
            for i, update in stack.enter_context(contextlib.closing(run_jobs(jobs, cores))):
                if isinstance(update, Failure):
                    cause = cause or update.error
                    faults.append(f"chain {i} stopped, as {update.message}")
                    warnings.warn(f"Sampling of {faults[-1]}.", ConvergenceWarning, stacklevel=4)
                    continue
                for item in update:
                    if item == RETUNED:
                        retuned[i], chains[i] = chains[i], []
                        bars[i].reset()
                    else:
                        chains[i] += [] if item is None else [item]
                        bars[i].update()
                stage = "smaller steps" if i in retuned else "warm-up"
                bars[i].set_postfix_str("sampling" if chains[i] else stage, refresh=False)
        except KeyboardInterrupt as interrupt:
            cause = interrupt
            faults.append("sampling was interrupted")
    # A chain stopped before it caught up with its first attempt keeps that one.
    chains = [max(chain, retuned.get(i, []), key=len) for i, chain in enumerate(chains)]
    if not any(chains):
        raise cause or RuntimeError(f"No chain gave a draw: {'; '.join(faults)}.")
    return chains, set(retuned), "; ".join(faults) or None


def _bar(number: int, job: ChainJob, progress: bool) -> Any:
    return tqdm(
        desc=f"chain {number}",
        total=job.warmup + job.draws,
        position=number,
        disable=not progress,
        mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15,
        maxinterval=60,
        bar_format="{desc} {bar} {n_fmt}/{total_fmt} [{elapsed}{postfix}]",
    )
