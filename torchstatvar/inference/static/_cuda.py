"""A step as a CUDA graph, with the interface of the compiler's ``Program``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...compiler import CaptureError, Storage, Survey, in_library, leaves, place_of

_DEVICE = "cuda"
_UPLOADS = ("tensor", "as_tensor", "new_tensor")


def takes_graphs(device: torch.device) -> bool:
    """Whether steps on ``device`` are replayed as CUDA graphs."""
    return device.type == _DEVICE


def generators(device: torch.device) -> list[torch.Generator]:
    """Torch's generators from which a step on ``device`` may draw. The CPU's comes first."""
    own = [torch.cuda.default_generators[device.index]] if device.type == "cuda" else []
    return [torch.default_generator, *own]


class _Rehearsed(TorchFunctionMode):
    """Spares a step its usual waits, mostly by giving what they gave in an earlier run.

    A tensor of Python's numbers, as in ``Normal(loc, 1.0)``, is a constant. A library's branch on a
    value goes as it went, and the test that it still would is added to ``verdicts``, as is the
    success of a Cholesky factorisation.

    Args:
        answers: those of the earlier run, in order. If there are none, this run supplies them.
    """

    def __init__(self, answers: list[Any]) -> None:
        super().__init__()
        self.answers, self.verdicts, self.turn = answers, list[Tensor](), 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if func is torch.linalg.cholesky:
            factor, info = torch.linalg.cholesky_ex(*args, **kwargs)
            self.verdicts.append((info == 0).all())
            return factor
        is_branch = name == "__bool__" and takes_graphs(args[0].device) and in_library()
        data = leaves([args[name == "new_tensor" :], kwargs]) if name in _UPLOADS else None
        if not (is_branch or (data and not any(isinstance(x, Tensor) for x in data))):
            return func(*args, **kwargs)
        if self.turn == len(self.answers):
            self.answers.append(func(*args, **kwargs))
        answer, self.turn = self.answers[self.turn], self.turn + 1
        if not is_branch:
            return answer.clone()
        self.verdicts.append(args[0].bool().reshape(()) == answer)
        return answer


class CudaGraph:
    """The kernels that a step launches. The arguments are those of the compiler's ``capture``.

    A replay waits once, after its last kernel, for the results and for the verdict of its checks.
    If one has failed, the graph itself has put back all that it wrote.

    Raises:
        CaptureError: the function waits for the device, or CUDA refuses to capture it.
    """

    rounding = 1e-12  # an optimiser that can be captured has its step sizes in float32

    def __init__(
        self,
        function: Callable[[Tensor], dict[int, Tensor]],
        point: Sequence[float],
        inputs: Sequence[Storage],
        device: torch.device,
    ) -> None:
        self._numbers, self._graph = list(point), torch.cuda.CUDAGraph()
        self._point = torch.tensor(point, dtype=torch.float64, device=device)
        if any(x.flat.device != device for x in inputs):
            raise CaptureError(f"it uses a tensor that changes, and is not on {device}")
        written = [x.flat for x in inputs if x.is_written]

        def run(answers: list[Any]) -> Tensor:
            # Whatever was learned of the inputs' values, and kept by their version, is forgotten.
            for x in (x for own in inputs for x in own.tensors.values()):
                torch.autograd.graph.increment_version(x)
            saved = [x.clone() for x in written]
            with _Rehearsed(answers) as mode:
                results = [x.detach().double() for x in function(self._point).values()]
            holds = torch.stack(mode.verdicts).all()
            for x, old in zip(written, saved, strict=True):
                x.copy_(x.where(holds, old))
            return torch.stack([holds.double(), *results])

        stream, usual = torch.cuda.Stream(device), torch.cuda.get_sync_debug_mode()
        generator = generators(device)[-1]
        spare, answers = generator.clone_state(), list[Any]()
        torch.cuda.synchronize(device)
        try:
            with torch.cuda.stream(stream):
                run([])  # which fills caches, and lets libraries set themselves up
                run(answers)
                # A wait in a capture spoils the stream, so a rehearsal looks for one first. Its
                # survey keeps alive the tensors whose addresses the graph will hold.
                torch.cuda.set_sync_debug_mode("error")
                with Survey() as survey:
                    run(answers)
                self._kept = [x.flat for x in survey.storages.values()]
                torch.cuda.set_sync_debug_mode(usual)
                with torch.cuda.graph(self._graph, None, stream, "thread_local"):
                    self._output = run(answers)
        except RuntimeError as error:
            if generator.device.type == "cuda":  # which a failed capture leaves unable to draw
                generator.graphsafe_set_state(spare)
            cause = str(error).partition("\n")[0]
            raise CaptureError(f"CUDA cannot capture it {place_of(error)}: {cause}") from error
        finally:
            torch.cuda.set_sync_debug_mode(usual)
            torch.cuda.synchronize(device)

    def __call__(self, point: list[float]) -> np.ndarray | None:
        """Take the step, and give its results; None if a check has failed."""
        if point != self._numbers:
            self._numbers = point
            self._point.copy_(torch.tensor(point, dtype=torch.float64, device="cpu"))
        self._graph.replay()
        output = self._output.numpy(force=True)
        return output[1:] if output[0] else None
