"""The protocol between the training module and what it trains."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from pyro import poutine
from pyro.poutine.util import prune_subsample_sites, site_is_factor
from torch import Tensor, nn

from ..._device import checks_are_deferred, needs_no_sync
from ..._random import forked_rng
from ...parts import isolated
from ._elbo import apart, owner_of


class Call(NamedTuple):
    """The arguments of a model and its guide, and how many times more sequences all data have."""

    args: Sequence[Any]
    kwargs: dict[str, Any]
    weight: float

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of sequences."""
        return next((len(x) for x in self.args if isinstance(x, Tensor) and x.dim()), 1)


class Objective:
    """All that a ``VariationalModule`` knows of what it trains. This one serves any Pyro pair.

    A model that needs more has a method ``variational_objective(module)``, which returns one of a
    subclass. An objective keeps no state, since the module makes one whenever it needs one.

    Attributes:
        needs_float64: whether a device without it, or true half precision, would spoil the model.
        awaits_data: whether :meth:`start` must see all the data before the model can train.
        has_local_noise: whether each held-out batch needs a draw of its own from the guide.
        seeded: from a seed and a device to the context in which the model and its guide run.
    """

    needs_float64 = awaits_data = False
    has_local_noise = True
    seeded = staticmethod(forked_rng)

    def __init__(self, module: Any) -> None:
        self.module, self.model, self.guide = module, owner_of(module.model), module.guide

    @property
    def dtype(self) -> torch.dtype:
        """The precision in which the model takes its data."""
        own = self.model.parameters() if isinstance(self.model, nn.Module) else ()
        return next((x.dtype for x in own if x.is_floating_point()), torch.get_default_dtype())

    def loss(self, call: Call, elbo: Any) -> Tensor:
        """Minus the ELBO, by the estimator ``elbo``. The module weights the sites."""
        programs = apart(self.module.model), apart(self.guide)
        return elbo.differentiable_loss(*programs, *call.args, **call.kwargs)

    def traces(self, call: Call) -> list[Any]:
        """The model's trace at one draw from the guide, and the guide's, without their plates."""
        drawn = poutine.trace(apart(self.guide)).get_trace(*call.args, **call.kwargs)
        replayed = poutine.trace(poutine.replay(apart(self.module.model), drawn))
        return list(
            map(prune_subsample_sites, (replayed.get_trace(*call.args, **call.kwargs), drawn))
        )

    def draw_sites(self, call: Call, samples: int) -> dict[str, Tensor]:
        """``samples`` draws of each site: latent ones from the guide, and observed ones afresh."""
        draws = defaultdict(list)
        for _ in range(samples):
            for name, site in self.traces(call)[0].nodes.items():
                if site["type"] == "sample" and not site_is_factor(site):
                    law, value = site["fn"], site["value"]
                    if site["is_observed"]:  # whose law may rely on broadcasting against the data
                        shape = value.shape[: value.dim() - law.event_dim]
                        value = law.expand(torch.broadcast_shapes(law.batch_shape, shape)).sample()
                    draws[name].append(value)
        return {name: torch.stack(values) for name, values in draws.items()}

    def start(self, *data: Any) -> None:
        """See all the data: a ``Table``, or the tensors of one batch."""

    def parameter_groups(self, rate: float) -> list[dict[str, Any]]:
        """Adam's groups, for any parameters that need settings of their own."""
        return []

    def begin(self, trainer: lightning.Trainer) -> int:
        """Called as training begins. Returns the steps of the KL term's warm-up, by default."""
        return 0

    def before_step(self, step: int) -> None:
        """Called before each step, outside the loss."""

    def before_use(self) -> None:
        """Called before evaluation and after training, when averaged weights may be in place."""

    def finish(self, calls: Sequence[Call]) -> None:
        """Called on the first rank after training, with its last few batches."""

    def state(self) -> dict[str, Any]:
        """Plain values that a checkpoint must hold beside the parameters."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Make ready for the parameters that were saved with ``state``, or refuse them."""


class GuideObjective(Objective):
    """For a ``Guide``, which draws only what all sequences share, and keeps a moving frame."""

    needs_float64, has_local_noise = True, False
    dtype, seeded = torch.float64, staticmethod(isolated)

    def loss(self, call: Call, elbo: Any) -> Tensor:
        def one(_: object) -> Tensor:
            return self.guide.loss(self.module.model, *call.args, **call.kwargs)

        count = elbo.num_particles
        is_batched = count > 1 and checks_are_deferred() and not needs_no_sync(self.module.device)
        if is_batched and getattr(self.model, "broadcasts", False):
            each = torch.func.vmap(one, randomness="different")
            return each(torch.empty(count, device=self.module.device)).mean()
        return sum(map(one, range(1, count)), one(0)) / count

    def parameter_groups(self, rate: float) -> list[dict[str, Any]]:
        for callback in getattr(self.module._trainer, "callbacks", ()):
            partial = isinstance(callback, WeightAveraging) and not callback._use_buffers
            if partial or isinstance(callback, StochasticWeightAveraging):
                raise ValueError(
                    f"{type(callback).__name__} would average the guide's parameters but not its "
                    "buffers, which move with them. Use WeightAveraging(use_buffers=True)."
                )
        return self.guide.parameter_groups(rate)

    def before_step(self, step: int) -> None:
        if step % self.guide.tuning.rebase_every == 0:
            self.guide.rebase()

    def before_use(self) -> None:
        self.guide.realign()

    def state(self) -> dict[str, Any]:
        return {"guide": self.guide.layout()}

    def restore(self, state: dict[str, Any]) -> None:
        self.guide.adopt_layout(state["guide"])
