"""The ELBO of any Pyro model and guide, as a function of a torch module's parameters."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyro
import torch
from pyro.nn import PyroModule
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message

from ..._random import forked_rng
from ...models.var import PLATE

Program = Callable[..., Any]


@contextlib.contextmanager
def seeded(device: torch.device, *key: int) -> Iterator[None]:
    """Random numbers that depend on ``key`` alone, and leave the caller's as they were."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    with forked_rng(seed, device):
        yield


class Weigh(Messenger):
    """Makes a minibatch stand for all the data.

    It scales the sites in the plate "sequences"; if the model has no such plate, the observed ones.
    """

    def __init__(self, weight: float, *, plated: bool) -> None:
        super().__init__()
        self.weight, self.plated = weight, plated

    def _pyro_sample(self, msg: Message) -> None:
        in_plate = any(frame.name == PLATE for frame in msg["cond_indep_stack"])
        if in_plate if self.plated else msg["is_observed"]:
            msg["scale"] = self.weight * msg["scale"]


def apart(program: Program) -> Program:
    """``program``, in a parameter store of its own if its names might be another's.

    Two unnamed PyroModules that both have a ``weight`` would otherwise be made to share it.
    """
    owner = getattr(program, "__self__", program)
    if not isinstance(owner, PyroModule) or owner._pyro_name:
        return program

    def run(*args: Any, **kwargs: Any) -> Any:
        store = pyro.get_param_store()
        with store.scope(store.get_state()) as state:
            result = program(*args, **kwargs)
        own = {id(x) for x in owner.parameters()}
        loose = {name: x for name, x in state["params"].items() if id(x) not in own}
        store.set_state(
            {"params": loose, "constraints": {n: state["constraints"][n] for n in loose}}
        )
        return result

    return run
