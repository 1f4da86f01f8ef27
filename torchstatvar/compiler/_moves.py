"""Operators that move values without changing them. torch itself moves their addresses."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._graph import Cells, Graph, map_leaves

# fmt: off
MOVES = frozenset({
    "cat", "stack", "repeat", "flip", "roll", "tril", "triu", "diag_embed", "block_diag",
    "constant_pad_nd", "index", "_unsafe_index", "index_select", "gather", "take", "masked_select",
    "index_put", "_index_put_impl", "index_copy", "index_fill", "scatter", "masked_scatter",
    "select_backward", "slice_backward", "diagonal_backward", "masked_scatter_backward",
    "select_scatter", "slice_scatter", "diagonal_scatter", "index_add", "scatter_add",
})
# fmt: on
PLACES = frozenset({"index", "indices", "mask"})
"""The arguments that say where values go. They must be the same at every run."""

_VALUES = frozenset({"self", "tensors", "src", "source", "values", "value", "grad_output"})


def move(
    graph: Graph, operator: Any, name: str, args: dict[str, Any], read: Callable[[Any], Cells]
) -> Cells | None:
    """The result of ``operator``, for its ``args`` by name; None if it does more than move."""
    if "reduce" in args or args.get("alpha", 1) != 1:
        return None
    if name in ("index_add", "scatter_add") or args.get("accumulate"):
        return _add_into(graph, name, args, read)

    def addresses(x: Any) -> Any:
        cells = read(x).copy()
        return torch.from_numpy(cells) if isinstance(x, Tensor) else int(cells)

    moved = {key: map_leaves(addresses, x) if key in _VALUES else x for key, x in args.items()}
    return operator(*moved.values()).numpy()


def _add_into(graph: Graph, name: str, args: dict[str, Any], read: Callable[[Any], Cells]) -> Cells:
    start = read(args["self"])
    flat = torch.from_numpy(np.arange(start.size).reshape(start.shape))
    if name == "index_add":
        places, values = flat.index_select(args["dim"], args["index"]), read(args["source"])
    elif name == "scatter_add":
        places = flat.gather(args["dim"], args["index"])
        values = np.asarray(read(args["src"])[tuple(map(slice, places.shape))])
    else:
        places, values = torch.ops.aten.index(flat, args["indices"]), read(args["values"])
    return graph.gather("add", start, places.numpy(), values)
