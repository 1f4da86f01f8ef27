"""The targets for a GPU, beside the CPU and the peers.

Every time is a median on the wall clock, with the device's queue empty at both ends, and leaves out
compilation. Each joins ``times.json`` as soon as it is taken, and ``times.md`` is then rewritten.
So the sides may be timed by separate runs, and a run that is stopped keeps what it has found.
"""

import argparse
import functools
import importlib.util
import itertools
import json
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import torchstatvar as tsv
from torchstatvar.inference import Plateau

from ..latent import benchmark
from ..sequences.speed import WIDTH, train_step

ROWS, LAGS, DRAWS, SLICE = 200, 4, 1000, 50
REPEATS = 300  # of which the last third count: a fit's steps are replayed only from the hundredth
SIDES = {"device": 30.0, "peers": 10.0, "numpyro": 10.0, "cpu": 8.0}  # the seconds for each job
TARGETS = {  # on an H100: the most milliseconds, and the least multiple of the peer's speed
    "Step, 20 series": (2, 2),
    "Step, 187 series": (8, 2),
    "Step, 1000 series": (60, 2),
    "1000 draws, 187 series": (3000, None),
    "Filter's gradient, 256 x 1024 rows": (None, 5),
    "StateSpaceLayer, 16 x 4096 steps": (None, 2),
}


class Clock:
    """Reads the time at each call, and says when there have been enough."""

    def __init__(self, device: str, seconds: float, repeats: int = REPEATS) -> None:
        self.device, self.seconds, self.repeats = device, seconds, repeats
        self.times: list[float] = []

    def tick(self) -> bool:
        if torch.device(self.device).type == "cuda":
            torch.cuda.synchronize(self.device)
        self.times.append(time.perf_counter())
        steps = np.sort(np.diff(self.times))  # the longest may be a trace, which is not charged
        return len(steps) >= self.repeats or steps[:-1].sum() > self.seconds

    def median(self) -> float:
        steps = np.diff(self.times)
        return float(np.median(steps[2 * len(steps) // 3 :]))

    def time(self, run: Callable[[], object]) -> float:
        run()
        while not self.tick():
            run()
        return self.median()


def series(dim: int) -> np.ndarray:
    """Standardised series that follow their own lags and share a shock."""
    rng = np.random.default_rng(0)
    y = 0.7 * rng.standard_normal((ROWS, dim)) + 0.4 * rng.standard_normal((ROWS, 1))
    for t in range(1, ROWS):
        y[t] += 0.6 * y[t - 1]
    return (y - y.mean(0)) / y.std(0)


def our_step(dim: int, clock: Clock) -> float:
    """Of ``fit`` with its defaults, and with all that it does between steps."""

    class Done(Exception):
        """Spares the fit its draws."""

    def observe(_: Plateau, trainer: Any, module: Any, loss: Any) -> None:
        if clock.tick():
            raise Done(module.skipped)

    try:
        with mock.patch.object(Plateau, "_observe", observe):
            tsv.fit(series(dim), LAGS, method="svi", device=clock.device, progress=False)
    except Done as done:
        if skipped := done.args[0]:
            raise RuntimeError(f"{skipped} steps were not finite.") from None
    return clock.median()


def numpyro_step(dim: int, clock: Clock) -> float:
    """Its jitted update, for the same likelihood under a simpler prior and a diagonal guide."""
    import jax
    from numpyro import infer, optim

    from ..speed import jax_peer, problem

    if (jax.default_backend() == "cpu") != (clock.device == "cpu"):
        raise ModuleNotFoundError(name=f"JAX for {clock.device}")
    task = problem.Problem(series(dim), 0.7, 2.1, 0.333)
    start = infer.init_to_value(values=jax_peer._sites(task.random_point(0)))
    guide = infer.autoguide.AutoNormal(jax_peer.model, init_loc_fn=start, init_scale=0.01 / dim)
    svi = infer.SVI(jax_peer.model, guide, optim.Adam(0.01 / dim), infer.Trace_ELBO())
    state, update = svi.init(jax.random.PRNGKey(0), task), jax.jit(lambda x: svi.update(x, task))

    def step() -> None:
        nonlocal state
        state, loss = jax.block_until_ready(update(state))
        if not np.isfinite(loss):
            raise RuntimeError("NumPyro's loss is not finite.")

    return clock.time(step)


def draws(dim: int, clock: Clock) -> float:
    """Reading them from a posterior that makes each on demand, as one so large does."""
    options: dict[str, Any] = {"max_steps": 2, "draws": DRAWS, "progress": False}
    fit = tsv.fit(series(dim), LAGS, method="svi", device=clock.device, **options)
    phi, firsts = fit.posterior["phi"], itertools.count(0, SLICE)
    clock.repeats = DRAWS // SLICE - 1
    return clock.time(lambda: phi[0, (i := next(firsts)) : i + SLICE].values) * DRAWS / SLICE


def filter_gradient(contender: Callable[..., Any], batch: int, clock: Clock) -> float:
    """Each sequence has its own dynamics, of eight states."""
    with tsv.use_compiled(False):
        task = benchmark.Problem(1024, batch, own=True)
    vars(task).update({k: x.to(clock.device) for k, x in vars(task).items() if torch.is_tensor(x)})
    return clock.time(contender(task))


def layer_pass(layer: torch.nn.Module, batch: int, clock: Clock) -> float:
    """Forward and backward, in float32."""
    u = torch.randn(batch, 4096, WIDTH, device=clock.device)
    return clock.time(train_step(layer.to(clock.device), u))


def jobs(side: str, dims: list[int], batch: int) -> Iterator[tuple[str, Callable[[Clock], float]]]:
    """What ``side`` times, with the largest steps last."""
    is_peer, sequences = side == "peers", max(batch // 16, 1)
    if side != "numpyro":
        gru = torch.nn.GRU(WIDTH, WIDTH, batch_first=True)
        layer = gru if is_peer else tsv.nn.StateSpaceLayer(WIDTH)
        name = f"StateSpaceLayer, {sequences} x 4096 steps"
        yield name, functools.partial(layer_pass, layer, sequences)
        contender = benchmark.gaussian_hmm if is_peer else benchmark.ours
        name = f"Filter's gradient, {batch} x 1024 rows"
        yield name, functools.partial(filter_gradient, contender, batch)
    for dim in [] if is_peer else dims:
        step = numpyro_step if side == "numpyro" else our_step
        yield f"Step, {dim} series", functools.partial(step, dim)
        if dim == 187 and step is our_step:
            yield f"{DRAWS} draws, {dim} series", functools.partial(draws, dim)


def table(times: dict[str, dict[str, float]]) -> str:
    """In Markdown. The peers are NumPyro, ``GaussianHMM`` and the GRU, on the same device."""
    lines = [
        "| Job | Device, ms | CPU, ms | Peer, ms | Peer / ours | Targets |",
        "|---" * 6 + "|",
    ]
    for job, found in times.items():
        ours, peer = found.get("device"), found.get("peers", found.get("numpyro"))
        ratio, (most, least), verdicts = ours and peer and peer / ours, TARGETS.get(job, (0, 0)), []
        if most:
            verdicts.append(f"{most} ms: {_verdict(ours and ours <= most)}")
        if least:
            verdicts.append(f"{least} times: {_verdict(ratio and ratio >= least)}")
        cells = [f"{x:,.2f}" if x else "" for x in (ours, found.get("cpu"), peer, ratio)]
        lines.append("| " + " | ".join([job, *cells, "; ".join(verdicts)]) + " |")
    return "\n".join(lines) + "\n"


def _verdict(is_met: Any) -> str:
    return "unmeasured" if is_met is None else "met" if is_met else "missed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
    parser.add_argument("--dims", type=int, nargs="+", default=[20, 187, 1000])
    parser.add_argument("--batch", type=int, default=256, help="sequences for the filter")
    parser.add_argument("--seconds", type=float, help="for each job, in place of the side's own")
    parser.add_argument("--out", type=Path, default=Path("runs/gpu"))
    options, failed = parser.parse_args(), False
    warnings.simplefilter("ignore", tsv.ConvergenceWarning)
    options.out.mkdir(parents=True, exist_ok=True)
    file = options.out / "times.json"
    times = json.loads(file.read_text()) if file.exists() else {}
    for side in options.sides:
        if side == "numpyro" and not importlib.util.find_spec("numpyro"):
            print("NumPyro is skipped: it is not installed.")
            continue
        device = "cpu" if side == "cpu" else options.device
        for job, measure in jobs(side, options.dims, options.batch):
            try:
                seconds = measure(clock := Clock(device, options.seconds or SIDES[side]))
            except ModuleNotFoundError as error:
                print(f"{job}, {side}: skipped, since {error.name} is not installed.")
                continue
            except Exception:  # such as a lack of memory, which must not cost the other jobs
                failed = True
                print(f"{job}, {side}: failed.\n{traceback.format_exc()}")
                continue
            print(f"{job}, {side}: {1e3 * seconds:.2f} ms, {len(clock.times)} runs", flush=True)
            times.setdefault(job, {})[side] = 1e3 * seconds
            file.write_text(json.dumps(times, indent=1))
            file.with_suffix(".md").write_text(table(times))
    print(table(times))
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
