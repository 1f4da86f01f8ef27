"""Seeding that leaves the caller's random state alone, and the lock that makes threads queue."""

import contextlib
import threading
from collections.abc import Iterator

import torch

GLOBAL_STATE_LOCK = threading.RLock()
"""Held by whatever changes state that all threads share: torch's generator and default dtype, and
Pyro's handlers and parameters."""


@contextlib.contextmanager
def forked_rng(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the CPU's generator, and that of a CUDA ``device``; restore both afterwards.

    Another thread that comes here waits until this one has left.
    """
    gpus = [device] if device.type == "cuda" else []
    with GLOBAL_STATE_LOCK, torch.random.fork_rng(gpus, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield
