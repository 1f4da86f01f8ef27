"""How the deep model is run: on which tensors, in what precision, and apart from the caller."""

import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.poutine.runtime import am_i_wrapped, effectful
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from .._checks import check_count
from .._device import in_step
from .._random import GLOBAL_STATE_LOCK, forked_rng

Deep = Any
"""A ``DeepStateSpace``, in the files that its own imports."""

_OVERHEAD = 512  # rows of padding that are worth one more pass through the model and its guide
_CHUNK = 2**21  # cells that are decoded at once, which bounds the memory
_LEAST_WIDTH = 32  # a row takes at least this much room in the default networks' layers
_autocast: ContextVar[Any] = ContextVar("suspended_autocast", default=None)


class Batch(NamedTuple):
    """``(sequences, time, series)`` values, their covariates, and ``(sequences, size)`` context."""

    y: Tensor
    covariates: Tensor
    context: Tensor

    def cut(self, start: int, stop: int | None = None, chosen: Any = slice(None)) -> "Batch":
        """The rows from ``start`` to just before ``stop``, of the ``chosen`` sequences."""
        rows = chosen, slice(start, stop)
        return Batch(self.y[rows], self.covariates[rows], self.context[chosen])

    def extended(self, covariates: Tensor, y: Tensor | None = None) -> "Batch":
        """With further rows that have these covariates, and are empty unless ``y`` is given."""
        if y is None:
            y = pad(self.y[:, :0], (0, 0, 0, covariates.shape[1]), value=math.nan)
        return Batch(
            torch.hstack([self.y, y]), torch.hstack([self.covariates, covariates]), self.context
        )

    def lengths(self) -> Tensor:
        """Of each sequence, to its last observed row; at least one."""
        times = torch.arange(1, self.y.shape[1] + 1, device=self.y.device)
        return ((self.y == self.y).any(-1) * times).amax(-1).clamp(min=1)

    def chunks(self, model: Deep) -> list["Batch"]:
        """The sequences in lots for which a variance of the state in each row fits in memory."""
        size = max(_CHUNK // (self.y.shape[1] * model._states**2), 1)
        return [self.cut(0, None, slice(at, at + size)) for at in range(0, len(self.y), size)]

    def groups(self) -> list["Batch"]:
        """The sequences in groups of like lengths, each without the padding that all of it has."""
        lengths, order = self.lengths().sort()
        # The rows of padding that are spared if the shortest sequences go apart, up to each.
        spared = (self.y.shape[1] - lengths) * torch.ones_like(order).cumsum(0)
        if spared.max() <= _OVERHEAD:
            return [self]
        last = int(spared.argmax())
        short, long = self.cut(0, int(lengths[last]), order[: last + 1]), order[last + 1 :]
        return short.groups() + (self.cut(0, None, long).groups() if len(long) else [])


def chunk_sizes(model: Deep, samples: int, rows: int) -> list[int]:
    """``samples`` draws of so many rows, in lots that fit in memory."""
    check_count("samples", samples)
    states = model._states ** (1 + model.continuous)  # a draw then takes each row's own matrices
    size = max(_CHUNK // (rows * max(model.observations.width, states, _LEAST_WIDTH)), 1)
    return [min(size, samples - start) for start in range(0, samples, size)]


@contextlib.contextmanager
def isolated(model: Deep, seed: int | None, *, training: bool = False) -> Iterator[None]:
    """Set the mode and the seed, hide from the caller's Pyro handlers, and then undo it all."""
    check_count("seed", 0 if seed is None else seed, 0)
    device, modes = model._like.device, {part: part.training for part in model.modules()}
    random = GLOBAL_STATE_LOCK if seed is None else forked_rng(seed, device)
    with random, poutine.block(), full_precision(device), torch.set_grad_enabled(training):
        try:
            model.train(training)
            yield
        finally:
            for part, mode in modes.items():
                part.training = mode


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend the caller's autocast, for all but :func:`run_network`.

    Under autocast a product keeps three digits. That serves a network, but not the stationary map,
    the smoother, or a mean far from zero.
    """
    with contextlib.ExitStack() as stack:
        if torch.amp.is_autocast_available(kind := device.type) and torch.is_autocast_enabled(kind):
            stack.callback(_autocast.reset, _autocast.set(torch.get_autocast_dtype(kind)))
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def run_network(network: Callable[..., Any], x: Tensor, *others: Tensor) -> Any:
    """``network(x, *others)`` under the suspended autocast, with results as precise as ``x``."""
    if (dtype := _autocast.get()) is None:
        return network(x, *others)
    with torch.autocast(x.device.type, dtype):
        output = network(x, *others)
    return tree_map_only(Tensor, lambda part: part.to(x) if part.dtype == dtype else part, output)


def check_output(name: str, rows: Tensor, output: Any, width: int | None) -> Tensor:
    """A network's ``output``, if it has a row for each of ``rows``, of this or any ``width``."""
    shape, found = (*rows.shape[:2], width or ...), tuple(getattr(output, "shape", ()))
    if found[:2] != shape[:2] or (width and found != shape):
        raise ValueError(
            f"{name} must turn inputs of shape {tuple(rows.shape)} into a tensor of shape {shape}, "
            f"not {found or type(output).__name__}."
        )
    return output


def show_parameters(model: nn.Module) -> None:
    """Let ``pyro.infer.SVI`` find the parameters, without the store that all models share."""
    if in_step() or not (
        am_i_wrapped() and torch.is_grad_enabled()
    ):  # no optimiser of Pyro's looks
        return
    for name, value in model.named_parameters():
        view: Any = value.view_as(value)  # what is hung on the parameter would be saved with it
        view.unconstrained = functools.partial(_name_for_pyro, model, name, value)
        _local_param(name, view, name=name)


def _name_for_pyro(model: nn.Module, name: str, value: Tensor) -> Tensor:
    """Hand ``value`` to Pyro's optimiser, which will ask the store for its name.

    The store learns only that name, for as long as the model lives, and holds no such parameter.
    """
    if pyro.get_param_store().param_name(value) is None:
        pyro.get_param_store()._param_to_name[value] = name
        weakref.finalize(model, lambda: pyro.get_param_store()._param_to_name.pop(value, None))
    return value


@effectful(type="param")
def _local_param(name: str, value: Tensor) -> Tensor:
    return value
