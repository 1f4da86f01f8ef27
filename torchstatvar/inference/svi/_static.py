"""A training module's step as a static step, in a ``Trainer`` and ahead of it."""

import math
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins import Precision
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor

from ..._settings import compiled_enabled
from ..batches import Batches
from ..guides import Guide
from ..static import StaticStep, generators, takes_graphs, traceable
from ._objective import Call

FIRST_STATIC = 100  # steps before the first trace, which a shorter run could not earn back
_MAX_PARAMETERS = 400_000  # beyond these a CPU's time is in a step's arithmetic, and not its calls
# fmt: off
_WITHIN_A_STEP = (
    "training_step", "on_before_zero_grad", "optimizer_zero_grad", "on_before_backward", "backward",
    "on_after_backward", "on_before_optimizer_step", "configure_gradient_clipping",
    "optimizer_step",
)
# fmt: on


def is_finite(parameters: Any, device: torch.device) -> Tensor:
    """Whether the gradient is small enough for Adam to square it."""
    grads = [x.grad for x in parameters if x.grad is not None]
    size = (
        torch.stack(torch._foreach_norm(grads)).norm() if grads else torch.zeros((), device=device)
    )
    return size < torch.finfo(size.dtype).max ** 0.5


class _Known(torch.autograd.Function):
    """A loss whose gradient has been computed already."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, grads: list[Tensor], *parameters: Tensor) -> Tensor:
        ctx.grads = grads
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(x * weight for x in ctx.grads)


class ModuleStep:
    """The loss and the gradient of a ``VariationalModule`` as one static step, with the update.

    Where anything acts between the gradient and the update, as DDP, clipping and some callbacks do,
    the step ends at the gradient and hands that to Lightning's backward pass.

    Whatever may change in a run is an input from the first trace on. So the arithmetic of a step
    does not depend on the steps before it, and a resumed run repeats an unbroken one exactly.

    Args:
        module: one whose training is about to begin.
        base: the class whose own hooks are known to do nothing that the step does not.

    Attributes:
        optimizer: the one that the step holds; None if the update is left to Lightning.
    """

    def __init__(self, module: Any, base: type) -> None:
        trainer, self.module, self.parameters = module.trainer, module, list(module.parameters())
        kinds = [(module, base), *((x, lightning.Callback) for x in trainer.callbacks)]
        updates = (
            isinstance(trainer.strategy, SingleDeviceStrategy)
            and type(trainer.precision_plugin) is Precision
            and not trainer.gradient_clip_val
            and trainer.accumulate_grad_batches == 1
            and list(map(type, trainer.optimizers)) == [torch.optim.Adam]
            and all(_inherits(*kind, hook) for kind in kinds for hook in _WITHIN_A_STEP)
        )
        self.optimizer: Any = trainer.optimizers[0] if updates else None
        self.is_graph, self.generators = takes_graphs(module.device), generators(module.device)
        is_small = sum(map(torch.numel, self.parameters)) <= _MAX_PARAMETERS
        self.is_possible = (
            (self.is_graph or (module.device.type == "cpu" and is_small))
            and _inherits(module, base, "loss")
            and not (trainer._detect_anomaly or any(x._backward_hooks for x in self.parameters))
        )
        self.arguments: list[Any] = []
        self.setting: dict[str, Any] = {"kwargs": {}}
        self.grads: list[Tensor] = []
        self.reached: dict[Any, list[int]] = {}  # by trace, the parameters that have a gradient
        self.static = StaticStep(self._eager, self._traced, self._roots, wait=0, patience=0)
        self.static.reports_size = False  # nobody asked for it, and there is nothing to mend
        moving = self.parameters + list(module.buffers()) * isinstance(module.guide, Guide)
        self.static.varying |= {x.untyped_storage()._cdata for x in moving}
        self.static.varying |= {(id(x), "lr") for x in trainer.optimizers[0].param_groups}
        self.static.varying.add((id(self.setting), "kl_share"))

    def takes(self, call: Call) -> bool:
        """Whether the module's next step, on ``call``, is to be a static one."""
        if self.module.steps < FIRST_STATIC or self.static.has_given_up or not self.is_possible:
            return False
        if torch._C._is_any_autocast_enabled() or not compiled_enabled():
            return False
        # The CPU's kernels are laid out for where the gaps are, which a minibatch would change.
        tensors = (x for x in call.args if isinstance(x, Tensor))
        return self.is_graph or self._is_whole() or not any(x.isnan().any() for x in tensors)

    def __call__(self, call: Call) -> Tensor | None:
        """Take a step, and give its loss for Lightning's backward pass; None if it is skipped."""
        held, is_whole = dict(enumerate(self.arguments)), self._is_whole()
        self.arguments[:] = call.args
        for i, x in enumerate(call.args):
            if isinstance(x, Tensor) and not is_whole:
                self.static.varying.add((id(self.arguments), i))
            elif _is_copy(x, held.get(i)):
                self.arguments[i] = held[i]
        if self.setting["kwargs"].keys() != call.kwargs.keys():
            self.setting["kwargs"] = {}
        self.setting["kwargs"].update(call.kwargs)
        self.setting.update(weight=call.weight, kl_share=self.module._kl_share(self.module.steps))
        if not (self.optimizer or self.grads):
            self.grads = list(map(torch.zeros_like, self.parameters))
        with self.module._seeded():
            value = self.take(is_repeat=False)
        if math.isnan(value):
            return None
        loss = torch.full((), value, dtype=torch.float64, device=self.module.device)
        if self.optimizer:
            return loss.requires_grad_()
        reached = self.reached.setdefault(self.static.latest, self.reached[None])
        grads, parameters = ([x[i] for i in reached] for x in (self.grads, self.parameters))
        return _Known.apply(loss, grads, *parameters)

    def take(self, *, is_repeat: bool) -> float:
        """Take a step on the last batch, and give its loss, or NaN. See ``StaticStep.__call__``."""
        seed = self.module._seed_of(self.module.global_rank, self.module.steps + 1)
        for generator in self.generators:
            generator.manual_seed(seed)
        return self.static(is_repeat=is_repeat)

    def _is_whole(self) -> bool:
        """Whether every batch is all the data."""
        loader = self.module.trainer.train_dataloader
        return isinstance(loader, Batches) and loader.size == loader.count

    def _roots(self) -> dict[str, Any]:
        own = {name: getattr(self.module, name) for name in ("model", "guide", "elbo", "params")}
        return own | {"optimizer": self.optimizer, "batch": self.arguments, "call": self.setting}

    def _step(self) -> Tensor:
        module, setting = self.module, self.setting
        call = Call(self.arguments, setting["kwargs"], setting["weight"])
        if self.optimizer:
            self.optimizer.zero_grad()
            vars(self.optimizer).pop("found_inf", None)  # the verdict on an earlier step
        loss = module._checked(lambda: module._warmed_loss(call, setting["kl_share"]))
        if loss is None or not loss.isfinite():
            return torch.tensor(math.nan)
        if self.optimizer:
            loss.backward()
            if is_taken := bool(is_finite(self.parameters, module.device)):
                self.optimizer.step()
            self.optimizer.zero_grad()
            return loss.detach() if is_taken else torch.tensor(math.nan)
        learning = {i: x for i, x in enumerate(self.parameters) if x.requires_grad}
        grads = torch.autograd.grad(loss, list(learning.values()), allow_unused=True)
        found = {i: x for i, x in zip(learning, grads, strict=True) if x is not None}
        for i, x in found.items():
            self.grads[i].copy_(x)
        self.reached[None] = list(found)
        return loss.detach()

    def _eager(self) -> float:
        return float(self._step())

    def _traced(self) -> Tensor:
        with traceable(filter(None, [self.optimizer])):
            return self._step()


def _inherits(x: Any, base: type, name: str) -> bool:
    """Whether the method ``name`` of ``x`` is that of ``base``, or neither has one."""
    return getattr(getattr(x, name, None), "__func__", None) is getattr(base, name, None)


def _is_copy(x: Any, y: Any) -> bool:
    """Whether ``x`` is another tensor with the values of ``y``."""
    if x is y or not all(isinstance(z, Tensor) for z in (x, y)):
        return False
    return (x.shape, x.dtype) == (y.shape, y.dtype) and x.allclose(y, 0, 0, equal_nan=True)


class RunAhead(lightning.Callback):
    """Takes the rest of an epoch's steps without Lightning, whose loop costs more than they do.

    It is for a model that holds its own data, in a run where nothing looks at single steps but
    ``observers``. Their method ``_observe`` takes the trainer, the module and a step's loss.
    """

    def __init__(self, observers: Sequence[Any]) -> None:
        self.observers = observers

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, *_: Any) -> None:
        loop, first, step = trainer.fit_loop.epoch_loop, module.steps, module._static
        if not (step and step.optimizer and step.static.latest):
            return
        batches, objective = loop.batch_progress, module._objective
        left = trainer.num_training_batches - batches.current.ready
        end = first + min(left, trainer.max_steps - trainer.global_step)
        module._count_skipped()
        with module._seeded():
            while module.steps < end and not trainer.should_stop:
                objective.before_step(module.steps)
                loss = step.take(is_repeat=True)
                module.steps += 1
                module._count(math.isnan(loss))
                for observer in self.observers:
                    observer._observe(trainer, module, loss)
        # Lightning's counts end the run and the epoch, and a checkpoint holds them.
        taken, updates = module.steps - first, loop.automatic_optimization.optim_progress.optimizer
        for progress in (batches, updates.step, updates.zero_grad):
            for counts in (progress.total.__dict__, progress.current.__dict__):
                counts.update({key: count + taken for key, count in counts.items()})
        loop._batches_that_stepped += taken
        trainer.train_dataloader.step += taken
        batches.is_last_batch = taken == left
