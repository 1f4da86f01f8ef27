"""NumPyro with a whole chain in one jitted call, under each of several warm-ups."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro

from ..own_models.in_numpyro import sampler
from ..own_models.tasks import Task
from ..speed.problem import Sampled
from .models import Library
from .posteriors import Posterior

WARMUPS = {"dense, 1000": (True, 1000), "dense, 250": (True, 250), "diagonal, 250": (False, 250)}


def _scan(step: Callable, state: jax.Array, inputs: jax.Array) -> jax.Array:
    return jax.lax.scan(lambda old, x: (step(old, x),) * 2, state, inputs)[1]


def compiled(posterior: Posterior, name: str, draws: int) -> tuple[Callable[[int], Sampled], float]:
    """A function from a seed to a timed chain, and the CPU seconds that it took to make."""
    began, (dense, warmup) = time.process_time(), WARMUPS[name]
    model = posterior.model(Library(numpyro, numpyro.distributions, jnp, _scan))
    task = Task(None, None, tuple(posterior.reference))
    chain = sampler(lambda *_: model(), task, warmup, draws, dense=dense)
    return chain, time.process_time() - began
