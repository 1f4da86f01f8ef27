"""Operators: a reference in torch, and a quicker twin that stands in for it where it can."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ._settings import compiled_enabled

MAX_COMPILED_DIM = 64
"""The most series that the map's kernels take. Beyond it, torch's BLAS is as quick."""

_PLAIN = (Tensor, torch.nn.Parameter)

Buffer = Any
"""A float64 array of NumPy or, while a graph is captured, of torch."""

Twin = Callable[..., tuple[Sequence[Any], Callable[..., Sequence[Any]] | None]]
"""From inputs to their results, and to a function from the results' gradients to the inputs'."""


class Filled(NamedTuple):
    """A contiguous float64 argument of a recorded kernel, which sets it without reading it."""

    tensor: Tensor


class Changed(NamedTuple):
    """A contiguous float64 argument of a recorded kernel, which reads it and writes to it."""

    tensor: Tensor


class Recorder(Protocol):
    """What captures a model's run as a graph, as the kernels' operators see it."""

    def is_live(self, x: object) -> bool:
        """Whether ``x`` is a tensor that depends on a sampled value."""

    def launch(self, kernel: Callable[..., Any], *args: Any) -> Tensor:
        """Run an entry of ``kernels``, now and in the graph, and give the number that it returns.

        It only reads a bare tensor. A NumPy array is its own: constant, or scratch space.
        """

    def require(self, condition: Tensor) -> None:
        """Leave to the model itself any point where not all of ``condition`` is true."""

    def freeze(self, mask: Tensor) -> np.ndarray:
        """The values of ``mask``; any point where it has others is left to the model itself."""


_recorders: list[Recorder] = []


@contextlib.contextmanager
def recording(recorder: Recorder) -> Iterator[None]:
    """Within this, ``capturing`` finds ``recorder``."""
    _recorders.append(recorder)
    try:
        yield
    finally:
        _recorders.remove(recorder)


def capturing(*tensors: Tensor | None) -> Recorder | None:
    """The recorder that follows any of ``tensors``, if there is one."""
    for recorder in _recorders:
        if any(map(recorder.is_live, tensors)):
            return recorder
    return None


def is_transformed() -> bool:
    """Whether ``torch.compile`` or ``torch.func`` is at work, so that values cannot be read."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    """Whether forward-mode derivatives are being taken."""
    return forward_ad._current_level >= 0


def _is_eager() -> bool:
    return not (is_transformed() or in_forward_mode() or torch.jit.is_tracing())


def takes_adjoints() -> bool:
    """Whether a twin in torch, which has only a backward pass, may stand in for its reference."""
    return _is_eager() and not _recorders


def takes_kernels(*tensors: Tensor) -> bool:
    """Whether a kernel may take ``tensors``, now or in a captured graph."""
    if not _is_eager():
        return False
    for x in tensors:
        if not (type(x) in _PLAIN and x.is_cpu and x.numel()):
            return False
    return compiled_enabled() or capturing(*tensors) is not None


def can_compile(dim: int, *tensors: Tensor) -> bool:
    """Whether the map's kernels may take ``tensors`` of ``dim`` series outside a captured graph."""
    return dim <= MAX_COMPILED_DIM and takes_kernels(*tensors) and not capturing(*tensors)


def as_array(x: Tensor, dtype: type = np.float64) -> np.ndarray:
    """``x`` as a kernel takes it. It may share the tensor's memory."""
    if x.dtype is torch.bfloat16:  # which NumPy lacks
        x = x.float()
    # Forcing runs three operators, and is needless inside an autograd function.
    force = (x.requires_grad and torch.is_grad_enabled()) or x.is_neg()
    return np.ascontiguousarray(x.numpy(force=force), dtype)


def needs_replay(grads: Sequence[Tensor | None]) -> bool:
    """Whether a backward pass must itself be differentiable or batched, as no kernel is."""
    if torch.is_grad_enabled() or is_transformed() or in_forward_mode():
        return True
    return any(g is not None and torch._C._functorch.is_legacy_batchedtensor(g) for g in grads)


def replay(
    reference: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    grads: Sequence[Tensor | None],
) -> tuple[Tensor | None, ...]:
    """The backward pass of a twin, through its ``reference``: one gradient an input."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases keep the derivatives partial where one input was computed from another.
        inputs = [x.view_as(x) for x in inputs]
        outputs = zip(reference(*inputs), grads, strict=True)
    used = [(out, g) for out, g in outputs if g is not None and out.requires_grad]
    if not used:
        return (None,) * len(inputs)
    (results, seeds), wanted = zip(*used, strict=True), [x for x in inputs if x.requires_grad]
    found = iter(torch.autograd.grad(results, wanted, seeds, None, create_graph, allow_unused=True))
    return tuple(next(found) if x.requires_grad else None for x in inputs)


class _StandIn(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, reference: Any, twin: Twin, *inputs: Tensor) -> tuple[Any, ...]:
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        ctx.reference, (results, ctx.pull_back) = reference, twin(*inputs)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if ctx.pull_back is None or needs_replay(grads) or all(g is None for g in grads):
            return None, None, *replay(ctx.reference, inputs, grads)
        # Autograd sums each gradient to its input's shape, and casts it to that precision.
        found = ctx.pull_back(*grads)
        return None, None, *found, *[None] * (len(inputs) - len(found))


def with_adjoint(reference: Callable[..., Any], twin: Twin, *inputs: Tensor) -> Sequence[Any]:
    """The results of ``reference(*inputs)``, by a twin in torch whose backward pass is written out.

    The reference serves wherever that pass cannot: for higher derivatives and under transforms.
    """
    return _StandIn.apply(reference, twin, *inputs) if takes_adjoints() else reference(*inputs)


class Launch:
    """Makes a compiled twin's buffers and runs its kernels, at once and on NumPy's arrays.

    A kernel may write only to what ``empty``, ``zeros`` and ``copy`` have made since the last
    kernel, and to scratch space that comes straight from NumPy.

    Attributes:
        count: the size of the batch.
        wanted: for each input, whether it needs a gradient.
    """

    empty: Any = staticmethod(np.empty)
    zeros: Any = staticmethod(np.zeros)
    copy: Any = staticmethod(np.ndarray.copy)
    tensor: Any = staticmethod(torch.from_numpy)

    def __init__(self, count: int, wanted: list[bool]) -> None:
        self.count, self.wanted = count, wanted

    def __call__(self, kernel: Callable[..., Any], *args: Any) -> Any:
        return kernel(*args)

    def buffer(self, x: Tensor) -> Buffer:
        """``x`` for a kernel to read. A mask is always one of NumPy's arrays."""
        return as_array(x, np.bool_ if x.dtype is torch.bool else np.float64)

    def weigh(self, bars: Sequence[Buffer], grad: Buffer) -> list[Buffer | None]:
        """The backward pass of one number for each of a batch, whose gradients are ``bars``."""
        # A weight is zero under a mask, which must also hide a gradient that overflowed.
        masked = isinstance(grad, np.ndarray) and np.count_nonzero(grad) < len(grad)
        found = []
        for bar, wanted in zip(bars, self.wanted, strict=False):
            weight = grad[(..., *[None] * (bar.ndim - 1))]
            found.append((np.where(weight, bar, 0) if masked else bar) * weight if wanted else None)
        return found


class _RecordedLaunch(Launch):
    """The same on tensors, so that the recorder sees all that passes between kernels."""

    tensor = staticmethod(torch.clone)  # free in a graph, and nobody could write to a view

    def __init__(self, count: int, wanted: list[bool], recorder: Recorder) -> None:
        super().__init__(count, wanted)
        self.recorder = recorder
        self.written: dict[int, Filled | Changed] = {}

    def __call__(self, kernel: Callable[..., Any], *args: Any) -> Any:
        written, self.written = self.written, {}

        def marked(x: Any) -> Any:
            return tuple(map(marked, x)) if type(x) is tuple else written.get(id(x), x)

        return self.recorder.launch(kernel, *marked(args))

    def empty(self, shape: Any) -> Tensor:
        return self._mark(Filled(torch.empty(shape, dtype=torch.float64, device="cpu")))

    def zeros(self, shape: Any) -> Tensor:
        return self._mark(Changed(torch.zeros(shape, dtype=torch.float64, device="cpu")))

    def copy(self, x: Tensor) -> Tensor:
        return self._mark(Changed(x.clone(memory_format=torch.contiguous_format)))

    def buffer(self, x: Tensor) -> Buffer:
        return self.recorder.freeze(x) if x.dtype is torch.bool else x.double()

    def _mark(self, x: Filled | Changed) -> Tensor:
        self.written[id(x.tensor)] = x
        return x.tensor


class Operator:
    """A function of batched tensors, by its compiled twin on a CPU and else by its reference.

    Args:
        axes: by input, its last axes as :func:`batch_shapes` takes them. Masks come last.
        reference: from float64 inputs and any options to a sequence of results, in torch.
        twin: the same from a :class:`Launch` and buffers, each with the batch as one first axis.
            Element i of the batch has the row ``i * len(x) // launch.count`` of the input x. Its
            backward pass gives that many rows, or one an element; if it has none, the reference's
            serves.
        limit: the largest last axis of the first input that the twin takes.
    """

    def __init__(
        self,
        axes: dict[str, str],
        reference: Callable[..., Any],
        twin: Twin,
        limit: float = math.inf,
    ) -> None:
        self.axes, self.reference, self.twin, self.limit = axes, reference, twin, limit
        self._plan = functools.lru_cache(64)(self._flat_shapes)

    def __call__(
        self, *inputs: Tensor, dtype: torch.dtype = torch.float64, **options: Any
    ) -> Sequence[Any]:
        """The results in ``dtype``. One that has no batch axis is passed on as it is."""

        def reference(*inputs: Tensor) -> list[Any]:
            wide = [x if x.dtype is torch.bool else x.double() for x in inputs]
            return [x if x is None else x.to(dtype) for x in self.reference(*wide, **options)]

        if not takes_kernels(*inputs) or inputs[0].shape[-1] > self.limit:
            return reference(*inputs)
        batch, plans = self._plan(*[x.shape for x in inputs])
        count, learn, recorder = math.prod(batch), torch.is_grad_enabled(), capturing(*inputs)
        wanted = [learn and x.requires_grad for x in inputs]
        launch = _RecordedLaunch(count, wanted, recorder) if recorder else Launch(count, wanted)

        def unflatten(x: Buffer, shape: tuple[int, ...]) -> Tensor:
            return launch.tensor(x.reshape(shape + x.shape[1:]))

        def pull_back(backward: Any, *grads: Tensor | None) -> list[Tensor | None]:
            seeds = [
                g if g is None else launch.buffer(g).reshape(count, *g.shape[len(batch) :])
                for g in grads
            ]
            return [
                unflatten(bar, batch if len(bar) == count else plan[0]) if needed else None
                for bar, plan, needed in zip(backward(*seeds), plans, wanted, strict=False)
            ]

        def twin(*inputs: Tensor) -> tuple[list[Any], Any]:
            buffers = [
                launch.buffer(x.expand(own + flat[1:]) if copied else x).reshape(flat)
                for x, (own, copied, flat) in zip(inputs, plans, strict=True)
            ]
            results, backward = self.twin(launch, *buffers, **options)
            found = [unflatten(x, batch) if getattr(x, "ndim", 0) else x for x in results]
            if dtype is not torch.float64:
                found = [x.to(dtype) if isinstance(x, Tensor) else x for x in found]
            return found, backward and functools.partial(pull_back, backward)

        return _StandIn.apply(reference, twin, *inputs) if any(wanted) else twin(*inputs)[0]

    def _flat_shapes(self, *shapes: torch.Size) -> tuple[tuple[int, ...], list[tuple[Any, ...]]]:
        """The batch; and each input's own, whether it is copied to fill that, and its flat shape.

        No input is copied along the last axes of the batch.
        """
        batches = batch_shapes(self.axes, shapes).values()
        batch, plans = np.broadcast_shapes(*batches), []
        for shape, given in zip(shapes, batches, strict=True):
            own = (1,) * (len(batch) - len(given)) + tuple(given)
            kept = max((axis + 1 for axis, size in enumerate(own) if size > 1), default=0)
            whole = batch[:kept] + own[kept:]
            plans.append((whole, whole != own, (math.prod(whole), *shape[len(given) :])))
        return batch, plans


def batch_shapes(axes: Mapping[str, str], shapes: Sequence[torch.Size]) -> dict[str, torch.Size]:
    """Each named shape without its last ``axes``, which must fit those of the earlier ones.

    An axis is a letter, such as "p"; one more than that, "p+1"; or that or else one, "p|1".
    """
    sizes: dict[str, int] = {}
    batches: dict[str, torch.Size] = {}
    for (name, names), shape in zip(axes.items(), shapes, strict=True):
        count, allowed = len(names.split()), []
        event = (*[1] * count, *shape)[-count:]
        for axis, size in zip(names.split(), event, strict=True):
            own = sizes.setdefault(axis[0], size) + axis.endswith("+1")
            allowed.append((own, 1) if axis.endswith("|1") and own != 1 else (own,))
        if len(shape) < count or any(x not in ok for x, ok in zip(event, allowed, strict=True)):
            wanted = ", ".join(" or ".join(map(str, ok)) for ok in allowed)
            others = f" to fit {', '.join(batches)}" if batches else ""
            raise ValueError(f"{name} must have shape (..., {wanted}){others}, not {tuple(shape)}.")
        batches[name] = shape[:-count]
    return batches
