"""The ELBO of any Pyro model and guide, as a function of a torch module's parameters."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import pyro
import torch
from pyro.distributions.util import scale_and_mask
from pyro.infer import Trace_ELBO
from pyro.nn import PyroModule
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import prune_subsample_sites, site_is_factor, site_is_subsample
from torch import Tensor

from ..._random import forked_rng
from ..guides import Guide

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


class PathwiseELBO(Trace_ELBO):
    """``Trace_ELBO``, which reads no value back if every site of the guide is reparameterised.

    Pyro's own reads each site's log density, for a figure that it returns beside the loss.
    """

    _mapped = False

    def in_one_batch(self, model: Any, guide: Program) -> Self:
        """The same with all particles at once, if ``model`` says that it broadcasts."""
        batched = copy.copy(self)
        if isinstance(guide, Guide):
            batched._mapped = getattr(model, "broadcasts", False) and self.num_particles > 1
        elif owner_of(guide) is model and hasattr(model, "max_plate_nesting"):
            batched.max_plate_nesting = model.max_plate_nesting
            if self.num_particles > 1:
                batched.max_plate_nesting += 1
                batched.vectorize_particles = True
        return batched

    def differentiable_loss(
        self, model: Program, guide: Program, *args: Any, **kwargs: Any
    ) -> Tensor:
        count = self.num_particles
        if not isinstance(guide, Guide):
            pairs = self._get_traces(model, guide, args, kwargs)
            losses = [self._loss_of(*pair) for pair in pairs]
        elif self._mapped:
            one = functools.partial(_loss_of_draw, model, guide, args, kwargs)
            each = torch.func.vmap(lambda _: one(), randomness="different")
            return each(next(guide.parameters()).new_empty(count)).mean()
        else:
            losses = [_loss_of_draw(model, guide, args, kwargs) for _ in range(count)]
        return losses[0] if count == 1 else torch.stack(losses).sum() / count

    def _loss_of(self, trace: Any, drawn: Any) -> Tensor:
        in_model, in_guide = (
            [site for site in x.nodes.values() if site["type"] == "sample"] for x in (trace, drawn)
        )
        if all(site["fn"].has_rsample for site in in_guide):
            terms = [site["log_prob_sum"] for site in in_guide]
            terms += [-site["log_prob_sum"] for site in in_model]
            return sum(terms[1:], terms[0])
        value, surrogate = self._differentiable_loss_particle(trace, drawn)
        return value + (surrogate - surrogate.detach())


class _Scored(Messenger):
    """Feeds a model its latent ``values``, and keeps the terms of its log density."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        super().__init__()
        self.values = values
        self.terms: list[Tensor] = []

    def _pyro_sample(self, msg: Message) -> None:
        if not msg["is_observed"] and msg["name"] in self.values:
            msg["value"], msg["done"] = self.values[msg["name"]], True

    def _pyro_post_sample(self, msg: Message) -> None:
        if not (site_is_subsample(msg) or (msg["infer"] or {}).get("_deterministic")):
            density = msg["fn"].log_prob(msg["value"])  # type: ignore[attr-defined]
            density = scale_and_mask(density, msg["scale"], msg["mask"])
            self.terms.append(density.sum() if density.dim() else density)


def _loss_of_draw(
    model: Program, guide: Guide, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Tensor:
    """A ``Guide`` knows its joint density, so it needs no trace."""
    values, log_density = guide.rsample_with_log_prob()
    with _Scored(values) as scored:
        model(*args, **kwargs)
    return log_density - torch.stack(scored.terms).sum()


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
