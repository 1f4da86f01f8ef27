"""The layer against a GRU, and against the length."""

import functools
import itertools
import os
import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor
from torch.profiler import profile

import torchstatvar as tsv

WIDTH = 64


def train_step(layer: torch.nn.Module, u: Tensor) -> Callable[[], None]:
    """Forward and backward, with the gradient of the input, as inside a stack."""
    return lambda: layer(u.detach().requires_grad_())[0].square().mean().backward()


def cpu_seconds(steps: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """The median of each, taken in turns after one run to warm up."""
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(repeats + 1):
        for name, step in steps.items():
            began = time.process_time()
            step()
            times[name].append(time.process_time() - began)
    return {name: statistics.median(x[1:]) for name, x in times.items()}


def peak_bytes(step: Callable[[], None]) -> int:
    """The most that torch holds at once during ``step``."""
    with profile(profile_memory=True) as run:
        step()
    events = [x for x in run.profiler.kineto_results.events() if x.name() == "[memory]"]
    sizes = [x.nbytes() for x in sorted(events, key=lambda x: x.start_ns())]
    return int(torch.tensor(sizes).cumsum(0).max())


def selective(block: int) -> torch.nn.Module:
    """A selective layer whose transitions do change, as they will once it has trained."""
    layer = tsv.nn.StateSpaceLayer(WIDTH, block=block, selective=True)
    for x in layer.select, layer.gate:
        torch.nn.init.normal_(x, std=0.05)
    return layer


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    layer, gru = tsv.nn.StateSpaceLayer(WIDTH), torch.nn.GRU(WIDTH, WIDTH, batch_first=True)
    u = torch.randn(16, 1024, WIDTH)

    def parallel() -> None:
        with tsv.use_compiled(False):
            train_step(layer, u)()

    layers = {"layer": layer, "GRU": gru}
    for block in (4, 8):
        layers[f"selective, blocks of {block}"] = selective(block)
    steps = {name: train_step(x, u) for name, x in layers.items()} | {"parallel form": parallel}
    times = cpu_seconds(steps, 9)
    for name, seconds in times.items():
        print(f"{name}: {1e3 * seconds:.1f} ms, {times['GRU'] / seconds:.1f} times the GRU's speed")

    @torch.no_grad()
    def stream(module: torch.nn.Module) -> None:
        state = None
        for row in u[:1].split(1, 1):
            state = module(row, state)[1]

    times = cpu_seconds({name: functools.partial(stream, x) for name, x in layers.items()}, 3)
    for name, seconds in times.items():
        print(f"{name}, streaming one sequence: {1e6 * seconds / u.shape[1]:.0f} us a step")
    for name, length in itertools.product(
        ("layer", "selective, blocks of 4"), (10**4, 10**5, 10**6)
    ):
        step = train_step(layers[name], torch.randn(1, length, WIDTH))
        size, began = peak_bytes(step), os.times()
        for _ in range(3 * 10**6 // length):
            step()
        user, system = ((now - then) / 3 for now, then in zip(os.times()[:2], began, strict=False))
        print(
            f"{name}, {length} steps, each: {user:.2f} us of work, {system:.2f} us in the system, "
            f"{size / length:.0f} bytes"
        )


if __name__ == "__main__":
    main()
