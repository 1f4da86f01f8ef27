"""The ELBO of any Pyro model and guide, on a minibatch that stands for all the data."""

from collections.abc import Callable
from typing import Any

import pyro
from pyro.infer import Trace_ELBO
from pyro.nn import PyroModule
from pyro.poutine.messenger import Messenger
from torch import Tensor

Program = Callable[..., Any]
PLATE = "sequences"


def is_local(site: Any) -> bool:
    """Whether a Pyro site is in the plate of the sequences."""
    return any(frame.name == PLATE for frame in site["cond_indep_stack"])


class Weigh(Messenger):
    """Makes a minibatch stand for all the data.

    Args:
        weight: what scales the sites in the plate "sequences".
        plated: whether the model has that plate. If not, the observed sites are scaled.
        kl_weight: a further scale of the latent sites in that plate.
    """

    def __init__(self, weight: float, plated: bool = True, kl_weight: Tensor | float = 1.0) -> None:
        super().__init__()
        self.weight, self.plated, self.kl_weight = weight, plated, kl_weight

    def _pyro_sample(self, msg: Any) -> None:
        if is_local(msg) if self.plated else msg["is_observed"]:
            msg["scale"] = (
                msg["scale"] * self.weight * (1 if msg["is_observed"] else self.kl_weight)
            )


class PathwiseELBO(Trace_ELBO):
    """``Trace_ELBO``, which reads no value back if every site of the guide is reparameterised.

    Pyro's own reads each site's log density, for a figure that it returns beside the loss.
    """

    def differentiable_loss(self, model: Program, guide: Program, *args: Any, **kwargs: Any) -> Any:
        pairs = self._get_traces(model, guide, args, kwargs)
        return sum(self._loss_of(*pair) for pair in pairs) / self.num_particles

    def _loss_of(self, trace: Any, drawn: Any) -> Tensor:
        if not drawn.nonreparam_stochastic_nodes:
            return drawn.log_prob_sum() - trace.log_prob_sum()
        value, surrogate = self._differentiable_loss_particle(trace, drawn)
        return value + (surrogate - surrogate.detach())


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
        own = set(owner.parameters())
        loose = {name: x for name, x in state["params"].items() if x not in own}
        store.set_state(
            {"params": loose, "constraints": {name: state["constraints"][name] for name in loose}}
        )
        return result

    return run
