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
from pyro.poutine.util import prune_subsample_sites, site_is_factor

from ..._random import forked_rng

Program = Callable[..., Any]
PLATE = "sequences"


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


def owner_of(program: Program) -> Any:
    """The object whose method ``program`` is, or else ``program`` itself."""
    return getattr(program, "__self__", program)


def apart(program: Program) -> Program:
    """``program``, in a parameter store of its own if its names might be another's.

    Two unnamed PyroModules that both have a ``weight`` would otherwise be made to share it.
    """
    owner = owner_of(program)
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


def traces(
    model: Program, guide: Program, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[pyro.poutine.Trace, pyro.poutine.Trace]:
    """The model's trace at one draw from the guide, and the guide's."""
    drawn = pyro.poutine.trace(apart(guide)).get_trace(*args, **kwargs)
    replayed = pyro.poutine.replay(apart(model), drawn)
    return pyro.poutine.trace(replayed).get_trace(*args, **kwargs), drawn


def draw_sites(
    model: Program, guide: Program, count: int, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, torch.Tensor]:
    """``count`` draws of each site: latent ones from the guide, and observed ones afresh."""
    draws: dict[str, list[torch.Tensor]] = {}
    for _ in range(count):
        trace: Any = prune_subsample_sites(traces(model, guide, args, kwargs)[0])
        for name, site in trace.nodes.items():
            if site["type"] == "sample" and not site_is_factor(site):
                law, value = site["fn"], site["value"]
                if site["is_observed"]:  # whose law may rely on broadcasting against the data
                    shape = value.shape[: value.dim() - law.event_dim]
                    value = law.expand(torch.broadcast_shapes(law.batch_shape, shape)).sample()
                draws.setdefault(name, []).append(value)
    return {name: torch.stack(values) for name, values in draws.items()}
