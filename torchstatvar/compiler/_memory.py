"""Which cells of the graph each tensor of the run stands for."""

import numpy as np
import torch
from torch import Tensor

from ._graph import Cells, Graph


def as_real(x: Tensor) -> Tensor:
    """``x``, with one more axis, of length two, if it is complex."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


class Memory:
    """Beside every storage that depends on the input, an array of addresses laid out as it is.

    So each view of a tensor, and each write through one, is followed without a rule of its own. A
    complex tensor has one more axis, of length two.

    Attributes:
        rounding: the sum of the largest errors that rounding can have left in each number that was
            computed in less than float64.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self.rounding = graph, 0.0
        # Held here, a storage cannot be freed and have its identity pass to another.
        self._shadows: dict[int, tuple[torch.UntypedStorage, Cells]] = {}

    def is_live(self, x: object) -> bool:
        """Whether ``x`` is a tensor that depends on the input."""
        if not isinstance(x, Tensor) or not torch._C._has_storage(x):
            return False
        return x.untyped_storage()._cdata in self._shadows and bool(x.numel())

    def read(self, x: Tensor | float) -> Cells:
        """The cells that hold ``x`` now."""
        if not isinstance(x, Tensor):
            return self.graph.constant(x)
        distinct = tuple(slice(None if stride else 1) for stride in x.stride())
        cells = (
            np.array(self._view(x)[distinct]) if self.is_live(x) else self._constant(x[distinct])
        )
        return np.broadcast_to(cells, (*x.shape, *cells.shape[x.dim() :]))

    def write(self, x: Tensor, cells: Cells) -> None:
        """Let ``x`` stand for ``cells``. What else its storage holds is constant, if it was."""
        if not x.numel():
            return
        if x.is_floating_point() and x.dtype != torch.float64:
            info, size = torch.finfo(x.dtype), x.detach().nan_to_num(0, 0, 0).abs().sum()
            self.rounding += info.eps * float(size) + info.tiny
        storage = x.untyped_storage()
        if storage._cdata not in self._shadows:
            count = storage.nbytes() // x.element_size()
            if count > x.numel():
                shadow = self._constant(x.as_strided((count,), (1,), 0)).flatten()
            else:
                shadow = np.zeros(count * (1 + x.is_complex()), np.int64)
            self._shadows[storage._cdata] = storage, shadow
        self._view(x)[...] = cells

    def _constant(self, x: Tensor) -> Cells:
        return self.graph.constant(as_real(x).detach().double().numpy(force=True))

    def _view(self, x: Tensor) -> Cells:
        storage, shadow = self._shadows[x.untyped_storage()._cdata]
        width = 1 + x.is_complex()
        if x.is_neg() or len(shadow) * x.element_size() != storage.nbytes() * width:
            raise NotImplementedError("a tensor is resized, or its bits are read as another type")
        entry = np.dtype((np.int64, (2,) * x.is_complex()))
        offset, *strides = (entry.itemsize * n for n in (x.storage_offset(), *x.stride()))
        return np.ndarray(x.shape, entry, shadow, offset, strides)
