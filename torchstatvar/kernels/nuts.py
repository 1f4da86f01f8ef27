"""One transition of multinomial NUTS (Betancourt 2017), with the identity as the mass matrix.

A small model's gradient takes less time than a line of Python, so the whole trajectory is built
here. ``move`` runs a compiled density itself. For any other gradient it returns to its caller, who
supplies one and calls again. All that it must remember meanwhile is in its arrays:

- ``trees`` is a stack of stretches of the trajectory, of which the first is all that is finished,
  and ``facts`` has their scalars. Two stretches of one length are joined as soon as they meet.
- ``ends`` has the position, momentum and gradient at the end that moves, and then at the other.
- ``state`` has the scalars of the whole transition.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types

from ._jit import entry, kernel, merged
from ._linalg import Array, add_scaled, dot
from ._simd import intrinsic

# A stretch has the point that it proposes, the momenta at its two ends, and the sum of all of them.
POSITION, MOMENTUM, GRADIENT, LAST, SUM = range(5)
# The log density and the energy at that point, and the logarithm of the stretch's weight.
VALUE, ENERGY, WEIGHT = range(3)
# After the log density at the moving end and the first energy. STEP has the direction as its sign.
STEP, STEPS, ACCEPTED, DIVERGED, STAGE, TOP = range(2, 8)
_MAX_ERROR = 1000.0  # of the energy; beyond it a trajectory has diverged, as in Pyro and Stan
_AT_ONCE = 32  # gradients, after which Python gets its turn to notice Ctrl-C


@intrinsic
def _call(context: Any, function: Any, argument: Any) -> Any:
    """Call the C function at an address with a pointer, and take any double that it returns."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [args[1].type]).as_pointer()
        return builder.call(builder.inttoptr(args[0], kind), [args[1]])

    return types.float64(function, argument), build


@kernel
def _copy(out: Array, x: Array) -> None:
    for i in range(len(out)):
        out[i] = x[i]


@kernel
def _turns(first: Array, last: Array, some: Array, rest: Array) -> bool:
    """Whether the momentum at either end opposes the sum of all, which comes in two parts."""
    return dot(first, some) + dot(first, rest) <= 0 or dot(last, some) + dot(last, rest) <= 0


@kernel
def _turns_when_joined(old: Array, new: Array, single: bool) -> bool:
    """A round posterior can hide a whole orbit from the ends, so the halves are compared too.

    Stan's two tests across the seam leave a band of step sizes at which a tree circles until it
    reaches its greatest depth. Halves that travel over 120 degrees apart close that band. On a
    round orbit that is no sooner than the ends of four points turn.
    """
    if _turns(old[MOMENTUM], new[LAST], old[SUM], new[SUM]):
        return True
    if single:
        return False
    overlap = dot(old[SUM], new[SUM])
    return (
        (overlap < 0 and 4 * overlap**2 > dot(old[SUM], old[SUM]) * dot(new[SUM], new[SUM]))
        or _turns(old[MOMENTUM], new[MOMENTUM], old[SUM], new[MOMENTUM])
        or _turns(old[LAST], new[LAST], old[LAST], new[SUM])
    )


@kernel
def _join(trees: Array, facts: Array, top: int, single: bool, chance: float) -> bool:
    """Join the stretch ``top`` to the one before, and say whether the two make a U-turn.

    They are ``single`` if each is one point. ``chance`` is a uniform draw.
    """
    old, new, before, weight = trees[top - 1], trees[top], facts[top - 1], facts[top, WEIGHT]
    both = max(before[WEIGHT], weight) + math.log1p(math.exp(-abs(before[WEIGHT] - weight)))
    # The whole trajectory favours its newer half, which carries a draw further from the last.
    if chance < math.exp(weight - (both if top > 1 else before[WEIGHT])):
        _copy(old[POSITION], new[POSITION])
        _copy(old[GRADIENT], new[GRADIENT])
        _copy(before, facts[top])
    before[WEIGHT], turns = both, _turns_when_joined(old, new, single)
    _copy(old[LAST], new[LAST])
    add_scaled(old[SUM], 1.0, new[SUM])
    return turns


@kernel
def _push(tree: Array, point: Array) -> None:
    """Make ``tree`` a stretch of one point."""
    for row in range(len(tree)):
        _copy(tree[row], point[row if row < LAST else MOMENTUM])


@kernel
def _reverse(whole: Array, ends: Array, state: Array) -> None:
    """Go on from the other end."""
    state[STEP] = -state[STEP]
    for row in range(LAST):
        for i in range(ends.shape[2]):
            ends[0, row, i], ends[1, row, i] = ends[1, row, i], ends[0, row, i]
    _copy(whole[LAST], ends[0, MOMENTUM])
    _copy(whole[MOMENTUM], ends[1, MOMENTUM])


@merged
def _grow(trees: Array, facts: Array, ends: Array, state: Array, rng: Array) -> bool:
    """Add the moving end to the trajectory, and say whether that may go on."""
    energy = 0.5 * dot(ends[0, MOMENTUM], ends[0, MOMENTUM]) - state[VALUE]
    error, top = energy - state[ENERGY], int(state[TOP]) + 1
    state[STEPS] += 1
    if not error <= _MAX_ERROR:
        state[DIVERGED] = 1
        return False
    state[ACCEPTED] += math.exp(min(-error, 0.0))
    _push(trees[top], ends[0])
    facts[top, VALUE], facts[top, ENERGY], facts[top, WEIGHT] = state[VALUE], energy, -error
    points = int(state[STEPS]) + 1
    while points % 2 == 0:
        if _join(trees, facts, top, points > state[STEPS], _call(rng[0], rng[1])):
            return False
        top, points = top - 1, points // 2
    state[TOP] = top
    if not top and _call(rng[0], rng[1]) < 0.5:
        _reverse(trees[0], ends, state)
    return True


@merged
def _evaluate(end: Array, state: Array, graph: tuple[Array, ...]) -> bool:
    """Set the log density and the gradient at ``end``, if there is a graph and it holds there."""
    code, origin, band, source, target = graph
    if not len(code):
        return False
    u, grad = end[POSITION], end[GRADIENT]
    for i in range(len(u)):
        source[i], grad[i] = origin[i] + dot(band[i, : len(u) - i], u[i:]), 0.0
    _call(code[0], code[1])
    for i in range(len(u)):
        add_scaled(grad[i:], target[2 + i], band[i])
    state[VALUE] = target[1]
    return target[0] == 0 and abs(target[1] + dot(target[2:], target[2:])) < math.inf


@entry
def move(
    trees: Array,
    facts: Array,
    ends: Array,
    state: Array,
    rng: Array,
    graph: tuple[Array, ...],
    integrator: Array,
    most: int,
    step: float,
) -> bool:
    """Go on with a transition, and say whether it needs the density at the moving end.

    Args:
        trees: the first holds the last draw and a new momentum, and in the end the next draw.
        facts: of those trees.
        ends: of the trajectory.
        state: of the transition.
        rng: the addresses of a function that draws a uniform number, and of its state.
        graph: the addresses of a compiled density and of its steps, or none; the ``origin`` and the
            ``band`` that lead to its coordinates; and its input and output.
        integrator: the kick and the drift before each gradient of a step.
        most: the most steps that a trajectory may take.
        step: the step size, to begin a transition; zero to go on with one.
    """
    end = ends[0]
    if step:  # a momentum is as likely as its opposite, so the first step may always go forward
        for i in range(len(state)):
            state[i] = 0.0
        _push(trees[0], trees[0])
        _push(end, trees[0])
        _push(ends[1], trees[0])
        state[ENERGY] = 0.5 * dot(end[MOMENTUM], end[MOMENTUM]) - facts[0, VALUE]
        state[STEP], facts[0, ENERGY], facts[0, WEIGHT] = step, state[ENERGY], 0.0
    for count in range(_AT_ONCE):
        if state[STAGE] == len(integrator):
            add_scaled(end[MOMENTUM], integrator[0, 0] * state[STEP], end[GRADIENT])
            if not _grow(trees, facts, ends, state, rng) or state[STEPS] == most:
                return False
            state[STAGE] = 0
        stage = int(state[STAGE])
        add_scaled(end[MOMENTUM], integrator[stage, 0] * state[STEP], end[GRADIENT])
        add_scaled(end[POSITION], integrator[stage, 1] * state[STEP], end[MOMENTUM])
        state[STAGE] += 1
        if count == _AT_ONCE - 1 or not _evaluate(end, state, graph):
            break
    return True
