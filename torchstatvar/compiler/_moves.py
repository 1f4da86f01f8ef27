"""Operators that move values without changing them. torch itself moves their addresses."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._graph import Cells, Graph, map_leaves

# fmt: off
MOVES = frozenset({
    "cat", "stack", "repeat", "flip", "roll", "tril", "triu", "diag_embed", "diagonal_copy",
    "block_diag", "constant_pad_nd", "index", "_unsafe_index", "index_select", "gather", "take",
    "masked_select", "index_put", "_index_put_impl", "index_copy", "index_fill", "scatter",
    "masked_scatter", "select_backward", "slice_backward", "diagonal_backward",
    "masked_scatter_backward", "select_scatter", "slice_scatter", "diagonal_scatter", "index_add",
    "scatter_add",
})
# fmt: on
_VALUES = frozenset({"self", "tensors", "src", "source", "values", "value", "grad_output"})


def move(graph: Graph, operator: Any, args: dict[str, Any], read: Callable[[Any], Cells]) -> Cells:
    """The result of ``operator``, for its positional ``args`` by name."""

    def addresses(x: Any) -> Any:
        cells = read(x).copy()
        return torch.from_numpy(cells) if isinstance(x, Tensor) else int(cells)

    name = operator.overloadpacket.__name__
    if not (name.endswith("_add") or args.get("accumulate")):
        moved = (map_leaves(addresses, x) if key in _VALUES else x for key, x in args.items())
        return operator.overloadpacket(*moved).numpy()
    start = read(args["self"])
    flat = torch.arange(start.size).view(start.shape)
    if name == "index_add":
        places, values = flat.index_select(args["dim"], args["index"]), args["source"]
    elif name == "scatter_add":
        places = flat.gather(args["dim"], args["index"])
        values = args["src"][tuple(map(slice, places.shape))]
    else:
        places, values = torch.ops.aten.index(flat, args["indices"]), args["values"]
    return graph.gather("add", start, places.numpy(), read(values))
