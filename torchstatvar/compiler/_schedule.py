"""Drops the steps that no result needs, and fuses elementwise steps into loops."""

from dataclasses import dataclass, field

import numpy as np

from ._graph import CaptureError, Cells, Graph, Map, Node, Unknown

_MAX_FUSED = 32  # steps in a loop; more would spill registers, and compile slowly


@dataclass(eq=False)
class Loop:
    """Steps over one shape. Those in ``stored`` have results that are read outside it."""

    shape: tuple[int, ...]
    nodes: list[Map] = field(default_factory=list)
    stored: set[Node] = field(default_factory=set)


def aligned(cells: Cells, node: Map) -> Cells:
    """``cells`` at each turn of the loop that runs ``node``."""
    return np.broadcast_to(cells, node.out.shape).squeeze()


def passes_on(source: Node, node: Map) -> bool:
    """Whether ``node`` reads of ``source`` only the cell that the same turn has just computed."""
    if not isinstance(source, Map) or source.gathers:
        return False
    made, (first, last) = source.out.squeeze(), source.out.flat[[0, -1]]
    reads = [x for x in node.operands if ((first <= x) & (x <= last)).any()]
    return bool(reads) and all(np.array_equal(aligned(x, node), made) for x in reads)


def schedule(graph: Graph, results: Cells) -> list[Loop | Node]:
    """What must run, in order, to set ``results``."""
    last = graph.writers(results).union(graph.draws)
    nodes = _needed(graph, last)
    steps: list[Loop | Node] = []
    position: dict[Node, int] = {}
    newest: dict[tuple[int, ...], int] = {}
    # Steps that wait for nothing go first, where they part no other from its source.
    for node in sorted(nodes, key=lambda node: bool(node.needs)):
        if not isinstance(node, Map):
            position[node] = len(steps)
            steps.append(node)
            continue
        shape = node.out.squeeze().shape
        ready = max((position[x] + (not passes_on(x, node)) for x in node.needs), default=0)
        for at in (ready, newest.get(shape, -1), len(steps)):
            if at == len(steps) and at > newest.get(shape, -1):
                newest[shape] = at
                steps.append(Loop(shape))
            loop = steps[at] if at >= ready else None
            if isinstance(loop, Loop) and loop.shape == shape and len(loop.nodes) < _MAX_FUSED:
                loop.nodes.append(node)
                position[node] = at
                break
    shared = last | {x for node in nodes for x in node.needs if position[x] != position[node]}
    for step in steps:
        if isinstance(step, Loop):
            step.stored = shared.intersection(step.nodes)
        else:
            step.needs = set()  # done with, and too deep a chain to pickle
    return steps


def _needed(graph: Graph, last: set[Node]) -> list[Node]:
    needed = set(last)
    for node in reversed(graph.nodes):
        if node in needed:
            needed |= node.needs
            if isinstance(node, Unknown):
                raise CaptureError(node.reason)
    return [node for node in graph.nodes if node in needed]
