"""One recording of a step, and the conditions under which it stands for that step."""

import contextlib
import operator
import pickle
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._device import deferred_checks
from ...compiler import CaptureError, Storage, Survey, capture
from ._cuda import CudaGraph, generators, takes_graphs
from ._variables import PLAIN, Variable, Variables

_COMPARED = 2**18  # bytes of a constant that each step compares; a larger one has only its version
_TOLERANCE = 1e-7  # of the loss, and a hundred times this of the change of each tensor
_FLOAT32_TOLERANCE = 2e-4  # a program computes in float64, so such a step differs by its rounding
_VERSION, _LEARNS = operator.attrgetter("_version"), operator.attrgetter("requires_grad")
_FORM = operator.attrgetter("shape", "dtype", "device")


class State(NamedTuple):
    """All that a step changes: tensors, Python's numbers, and torch's generators."""

    contents: list[Tensor]
    numbers: list[Any]
    generators: list[Tensor]


class Trace:
    """A step as a program. Making one runs the step twice, and undoes both.

    Args:
        eager: takes the step, and gives its loss.
        traced: does the same with no look at a value, and gives the loss as a tensor.
        variables: what the step may read.
        varying: the places of those numbers and tensors that are to be inputs, and the identities
            of the storages that are. All else is constant, unless the step itself changes it.

    Raises:
        CaptureError: the step is no fixed graph.
        FloatingPointError: its loss is not finite this time.
    """

    def __init__(
        self,
        eager: Callable[[], Any],
        traced: Callable[[], Tensor],
        variables: Variables,
        varying: Collection[Any],
    ) -> None:
        self._variables = variables
        devices = {x.device for x in variables.objects.values() if isinstance(x, Tensor)}
        device = min(devices, key=lambda x: x.type == "cpu", default=torch.device("cpu"))
        self._generators = generators(device)
        inputs = [x for x in variables.found if x.place in varying]
        # A tensor that is replaced between steps is copied to one address.
        self._buffers = [(x, x.value.clone()) for x in inputs if _is_data(x.value)]
        survey, self._counters = self._survey(eager, device)
        given = [x for x in inputs if _is_number(x.value) and not _among(x, self._counters)]
        self._numbers = self._counters + given
        buffers = {id(survey.note(x)) for _, x in self._buffers}
        read: list[Storage] = []
        self._constants: dict[int, Storage] = {}
        for key, x in survey.storages.items():
            if x.is_written and id(x) in buffers:
                raise CaptureError("it writes to a tensor that is replaced between steps")
            if x.is_written or id(x) in buffers or key in varying:
                read.append(x)
            else:
                self._constants[key] = x
        self._written = [x for x in read if x.is_written]

        def run(point: Tensor) -> dict[int, Tensor]:
            for x, number in zip(self._numbers, point, strict=True):
                x.space[x.key] = number.long() if type(x.value) is int else number.clone()
            with deferred_checks() as verdicts:
                loss = traced()
            if not all([loss.isfinite(), *verdicts]):  # each of these branches becomes a guard
                raise CaptureError("a check fails unless it may look at values")
            return dict(enumerate([loss, *(x.space[x.key] for x in self._counters)]))

        with self._undone(survey):
            what = run, [x.value for x in self._numbers], read
            self._program: Any = (
                CudaGraph(*what, device) if takes_graphs(device) else capture(*what)
            )
        self._watch(survey)

    @contextlib.contextmanager
    def _undone(self, survey: Survey) -> Iterator[None]:
        """Put the buffers in place, and afterwards all as it was before ``survey``."""
        states = self._states()
        leaves = [x for x in self._variables.objects.values() if _is_parameter(x)]
        grads = [x.grad for x in leaves]
        try:
            for x, buffer in self._buffers:
                x.space[x.key] = buffer
            yield
        finally:
            self._set_states(states)
            for storage in survey.storages.values():
                if storage.has_moved():
                    survey.fault = "it resizes a tensor"
                elif storage.has_changed():
                    storage.is_written = True
                    storage.flat.copy_(storage.first)
            for x in filter(Variable.is_changed, self._variables.found):
                x.space[x.key] = x.value
            for container, length, _ in self._variables.containers:
                while len(container) > length:
                    container.pop() if isinstance(container, list) else container.popitem()
            for leaf, grad in zip(leaves, grads, strict=True):
                leaf.grad = grad

    def _states(self) -> list[Tensor]:
        return [x.get_state() for x in self._generators]

    def _set_states(self, states: list[Tensor]) -> None:
        for generator, state in zip(self._generators, states, strict=True):
            generator.set_state(state)

    def _survey(
        self, eager: Callable[[], Any], device: torch.device
    ) -> tuple[Survey, list[Variable]]:
        """The tensors that a step uses, and the Python numbers that it changes."""
        survey, variables, replaced = Survey(), self._variables, [x for x, _ in self._buffers]
        others = [x for x in variables.found if not _among(x, replaced)]
        sources, on_host = variables.generators(), torch.get_rng_state()
        before = pickle.dumps([x.__getstate__() for x in sources])
        with self._undone(survey):
            passing = {id(x.value) for x in replaced} - {id(x.value) for x in others}
            for key, x in variables.objects.items():
                if key not in passing:
                    survey.note(x)
            with survey:
                loss = eager()
            if len(self._generators) > 1 and not torch.equal(on_host, torch.get_rng_state()):
                survey.fault = "it draws random numbers on the CPU, which a graph would not repeat"
            changed = [x for x in others if x.is_changed()]
            faults = [x.name for x, buffer in self._buffers if x.space[x.key] is not buffer]
            faults += [x.name for x in changed if not _is_number(x.value)]
            faults += [name for x, length, name in variables.containers if len(x) != length]
        if pickle.dumps([x.__getstate__() for x in sources]) != before:
            for generator, state in zip(sources, pickle.loads(before), strict=True):
                generator.__setstate__(state)
            raise CaptureError("it draws random numbers outside torch")
        if isinstance(loss, float) and not np.isfinite(loss):
            raise FloatingPointError("the loss is not finite")
        if faults:
            raise CaptureError(f"it changes {faults[0]}, which a replay would not")
        if {x.flat.device for x in survey.storages.values()} - {
            device,
            torch.device("cpu"),
        } or not (device.type == "cpu" or takes_graphs(device)):
            raise CaptureError("only steps on the CPU or on one CUDA device are replayed")
        if survey.fault:
            raise CaptureError(survey.fault)
        return survey, changed

    def _watch(self, survey: Survey) -> None:
        """Lay out what must not change, so that a few calls can compare it all."""
        inputs = self._numbers + [x for x, _ in self._buffers]
        fixed = [x for x in self._variables.found if not _among(x, inputs)]
        self._equal = _columns([x for x in fixed if isinstance(x.value, PLAIN)])
        self._same = _columns([x for x in fixed if not isinstance(x.value, PLAIN)])
        self._given = _columns(self._numbers)[:2]
        self._types = [type(x.value) for x in self._numbers]
        self._containers = [x for x, _, _ in self._variables.containers]
        self._tensors = [x for own in survey.storages.values() for x in own.tensors.values()]
        self._leaves = [x for x in self._variables.objects.values() if isinstance(x, Tensor)]
        constants = self._constants.values()
        large = (x for own in constants if not _is_small(own) for x in own.tensors.values())
        self._large = [x for x in large if not x.is_inference()]
        arrays = [x for x in self._variables.objects.values() if _is_small_array(x)]
        self._views = [x.view for x in constants if _is_small(x)] + [x.data for x in arrays]
        self._contents, self._marks = list(map(bytearray, self._views)), self._mark()
        self._versions = {key: _versions(x) for key, x in self._constants.items()}
        for storage in survey.storages.values():
            if not _is_small(storage):
                storage.first = storage.flat

    def _mark(self) -> list[Any]:
        return [
            *map(len, self._containers),
            *map(Tensor.data_ptr, self._tensors),
            *map(_LEARNS, self._leaves),
            *map(_VERSION, self._large),
        ]

    def holds(self) -> bool:
        """Whether nothing has changed but the inputs, and those only in their values."""
        get, (*equal, values), (*same, objects) = operator.getitem, self._equal, self._same
        try:
            for x, buffer in self._buffers:
                now = x.space[x.key]
                if not _is_data(now) or _FORM(now) != _FORM(buffer):
                    return False
            return (
                all(map(operator.is_, map(get, *same), objects))
                and self._mark() == self._marks  # so that the views below are still valid
                and self._contents == self._views
                and list(map(get, *equal)) == values
                and list(map(type, map(get, *self._given))) == self._types
            )
        except (LookupError, AttributeError, ValueError, RuntimeError):  # gone, or now an array
            return False

    def overwritten(self) -> list[int]:
        """The identities of the storages that were taken for constants, and have been changed."""
        return [
            key
            for key, x in self._constants.items()
            if _versions(x) != self._versions[key]
            or (_is_small(x) and not x.has_moved() and x.has_changed())
        ]

    def replay(self) -> float | None:
        """Take the step, and give its loss; or where a guard fails, change nothing."""
        for x, buffer in self._buffers:
            buffer.copy_(x.space[x.key])
        states = self._states()
        found = self._program(list(map(operator.getitem, *self._given)))
        if found is None:
            self._set_states(states)
            return None
        loss, *numbers = found.tolist()
        for x, number in zip(self._counters, numbers, strict=True):
            x.space[x.key] = type(x.value)(number)
        return loss

    def save(self) -> State:
        """What a step would change, as it is now."""
        numbers = [x.space[x.key] for x in self._counters]
        return State([x.flat.clone() for x in self._written], numbers, self._states())

    def restore(self, state: State) -> None:
        """Go back to what :meth:`save` gave."""
        for storage, contents in zip(self._written, state.contents, strict=True):
            storage.flat.copy_(contents)
        for x, number in zip(self._counters, state.numbers, strict=True):
            x.space[x.key] = number
        self._set_states(state.generators)

    def agrees(self, start: State, losses: tuple[float, float], ends: tuple[State, State]) -> bool:
        """Whether two steps from ``start`` differ by no more than rounding."""
        rounding, (one, other) = self._program.rounding, ends
        tolerance = _FLOAT32_TOLERANCE if rounding else _TOLERANCE
        for contents in zip(start.contents, one.contents, other.contents, strict=True):
            before, x, y = (z.cpu().double() for z in contents)
            change, size = (z.nan_to_num(0, 0, 0).abs().max().item() for z in (y - before, y))
            eps = torch.finfo(contents[0].dtype).eps if contents[0].is_floating_point() else 0
            if not x.allclose(y, 0, 100 * tolerance * change + 4 * eps * size + 1e-12, True):
                return False
        return bool(
            np.isclose(*losses, tolerance, tolerance + rounding)
            and np.allclose(one.numbers, other.numbers, _TOLERANCE, 0)
            and all(map(torch.equal, one.generators, other.generators))
        )


def _columns(variables: list[Variable]) -> list[list[Any]]:
    """The spaces, the keys and the values of ``variables``."""
    return [[x[i] for x in variables] for i in range(3)]


def _among(variable: Variable, others: list[Variable]) -> bool:
    return any(variable is x for x in others)


def _is_number(x: Any) -> bool:
    return type(x) is int or isinstance(x, float | np.floating)


def _is_data(x: Any) -> bool:
    return type(x) is Tensor and not x.requires_grad


def _is_parameter(x: Any) -> bool:
    return isinstance(x, Tensor) and x.requires_grad and x.is_leaf


def _is_small(storage: Storage) -> bool:
    # A tensor that was made in inference mode has no version. A graph reads a device's afresh.
    has_version = not any(map(Tensor.is_inference, storage.tensors.values()))
    return storage.flat.is_cpu and (len(storage.view) <= _COMPARED or not has_version)


def _is_small_array(x: Any) -> bool:
    plain = isinstance(x, np.ndarray) and x.dtype.kind in "biuf"
    return plain and x.flags.c_contiguous and x.nbytes <= _COMPARED


def _versions(storage: Storage) -> list[int]:
    return [x._version for x in storage.tensors.values() if not x.is_inference()]
