"""Pyro's ``SVI``, with a static step."""

from typing import Any

import pyro
import torch
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor

from ..._settings import compiled_enabled
from ...compiler import CaptureError, leaves, map_leaves
from ._optimizers import count_on_device, traceable
from ._step import StaticStep

_NESTED = frozenset({list, tuple, dict})


class SVI(pyro.infer.SVI):
    """In place of ``pyro.infer.SVI``: the same steps, replayed as machine code or a CUDA graph.

    After eight steps by Pyro, one is traced whole: the guide's draw, the model, the gradient and
    the optimiser. A replay draws the noise that Pyro would, and updates the parameters and the
    optimiser's state in place. So under one seed the two differ only by rounding.

    Arguments may change between steps, as minibatches and annealing weights do, and so may
    learning rates. Replays are compared with Pyro's step at the start, and now and then. A step
    that cannot be traced is left to Pyro, with one warning that says why and where.

    Args:
        model: a Pyro model.
        guide: its guide, or an autoguide.
        optim: one of ``pyro.optim``'s optimisers or schedulers.
        loss: an ELBO, such as ``Trace_ELBO()`` or ``TraceMeanField_ELBO()``.
        **options: the other arguments of ``pyro.infer.SVI``.

    >>> import pyro.distributions as dist
    >>> from pyro.infer.autoguide import AutoNormal
    >>> def model(y):  # y is (rows,)
    ...     level = pyro.sample("level", dist.Normal(0.0, 10.0))
    ...     with pyro.plate("rows", len(y)):
    ...         pyro.sample("y", dist.Normal(level, 1.0), obs=y)
    >>> guide, y = AutoNormal(model), torch.full((100,), 3.0)
    >>> svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.02}), pyro.infer.Trace_ELBO())
    >>> with pyro.get_param_store().scope():
    ...     losses = [svi.step(y) for _ in range(2000)]
    ...     round(guide.median()["level"].item())
    3
    >>> svi.compiled_steps
    1992
    """

    def __init__(self, model: Any, guide: Any, optim: Any, loss: Any, **options: Any) -> None:
        super().__init__(model, guide, optim, loss, **options)
        self._begin()

    def _begin(self) -> None:
        self._arguments: list[Any] = []
        self._setting: dict[str, Any] = {}
        self._static = StaticStep(self._eager, self._traced, self._roots, wait=8, patience=3)

    @property
    def compiled_steps(self) -> int:
        """How many steps were replayed, and not left to Pyro."""
        return self._static.replays

    def step(self, *args: Any, **kwargs: Any) -> Any:
        """Take a step of the optimiser.

        Args:
            *args: the arguments of the model and the guide.
            **kwargs: likewise.

        Returns:
            The estimate of the loss, as a float.
        """
        # A handler around the step must see every site.
        if _PYRO_STACK or not (compiled_enabled() and torch.is_grad_enabled()):
            return super().step(*args, **kwargs)
        if kwargs or not _NESTED.isdisjoint(map(type, args)):
            self._form = map_leaves(lambda _: None, (args, kwargs))
            self._arguments[:], form = leaves((args, kwargs)), repr(self._form)
        else:
            self._form, self._arguments[:], form = None, args, None
        store, setting = pyro.get_param_store(), self._setting
        setting["form of the arguments"], setting["dtype"] = form, torch.get_default_dtype()
        setting["parameters"], setting["constraints"] = store._params, store._constraints
        setting["model"], setting["guide"] = self.model, self.guide
        setting["optimiser"], setting["loss"] = self.optim, self.loss_and_grads
        setting["autocast"] = torch._C._is_any_autocast_enabled()
        # A script may add to the gradients, or replace them. A size is compared by its numbers.
        setting["gradients"] = torch.Size([id(x.grad) for x in self.optim.optim_objs])
        return self._static()

    def _call(self) -> tuple[Any, dict[str, Any]]:
        """The positional and the named arguments of this step."""
        given = iter(self._arguments)
        return map_leaves(lambda _: next(given), self._form) if self._form else (given, {})

    def _optimizers(self) -> list[torch.optim.Optimizer]:
        return [getattr(x, "optimizer", x) for x in self.optim.optim_objs.values()]

    def _roots(self) -> dict[str, Any]:
        roots = {"model": self.model, "guide": self.guide, "arguments": self._arguments}
        return roots | {"optim": self.optim, "SVI": self._setting}

    def _eager(self) -> Any:
        args, kwargs = self._call()
        grads = {x: x.grad for x in self.optim.optim_objs}
        loss = super().step(*args, **kwargs)
        for x, grad in grads.items():
            if grad is not None and x.grad is not grad:  # Pyro's zeros would be at a new address
                x.grad = grad.zero_()
        for optimizer in () if self._static.has_given_up else self._optimizers():
            count_on_device(optimizer)
        return loss

    def _traced(self) -> Tensor:
        """Pyro's step, with the parameters in a fixed order so that its code can be cached."""
        args, kwargs = self._call()
        # A value out of range shows in the loss, and Pyro then takes that step with its checks.
        with pyro.validation_enabled(False), traceable(self._optimizers()):
            with pyro.poutine.trace(param_only=True) as seen:
                loss = self.loss_and_grads(self.model, self.guide, *args, **kwargs)
            sites: Any = seen.trace.nodes.values()
            params = dict.fromkeys(x["value"].unconstrained() for x in sites)
            self.optim(params)
        for grad in (x.grad for x in params if x.grad is not None):
            grad.zero_()
        if not isinstance(loss, Tensor):
            raise CaptureError("its loss is not one number that depends on a parameter")
        return loss.detach()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_static": None}  # a trace holds addresses

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._begin()
