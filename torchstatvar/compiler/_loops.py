"""Steps as LLVM functions.

Each takes a list of words. Addresses, tables and constants all arrive that way, so the code depends
on shapes alone, and the steps of a loop that Python unrolled share one function.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ._graph import Cells, compact
from ._schedule import Loop, aligned

# fmt: off
LIBRARY_FUNCTIONS = (
    "log1p", "expm1", "log2", "log10", "lgamma", "erf", "erfc", "hypot", "tan", "asin", "acos",
    "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh",
)
# fmt: on
_INTRINSICS = ("exp", "log", "sqrt", "sin", "cos", "floor", "ceil", "trunc", "pow")
# By ATen's name, the function that LLVM or the C library has for it.
_FUNCTIONS = {x: x for x in LIBRARY_FUNCTIONS} | {x: f"llvm.{x}.f64" for x in _INTRINSICS}
_FUNCTIONS["abs"] = "llvm.fabs.f64"
_BINARY = ("atan2", "hypot", "pow")
_COMPARISONS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge"}
_EXTREMES = {"maximum": "ogt", "minimum": "olt", "clamp_min": "ogt", "clamp_max": "olt"}
# By ATen's name too. {0}, {1} and {2} are the operands, and {r} the result.
PRIMITIVES = {
    **{x: f"{{r}} = f{x} {{flags}} double {{0}}, {{1}}" for x in ("add", "sub", "mul", "div")},
    **{
        name: f"{{r}}.c = fcmp {test} double {{0}}, {{1}}\n{{r}} = uitofp i1 {{r}}.c to double"
        for name, test in _COMPARISONS.items()
    },
    **{  # as in torch, NaN wins
        name: f"{{r}}.c = fcmp {test} double {{0}}, {{1}}\n"
        "{r}.n = fcmp uno double {0}, 0.0\n{r}.k = or i1 {r}.c, {r}.n\n"
        "{r} = select i1 {r}.k, double {0}, double {1}"
        for name, test in _EXTREMES.items()
    },
    **{
        name: f"{{r}} = call double @{symbol}(double {{0}}{', double {1}' * (name in _BINARY)})"
        for name, symbol in _FUNCTIONS.items()
    },
    "neg": "{r} = fneg double {0}",
    "copy": "{r} = bitcast double {0} to double",
    "where": "{r}.c = fcmp une double {0}, 0.0\n{r} = select i1 {r}.c, double {1}, double {2}",
}
_CASTS = {"double": ("bitcast", "bitcast"), "float": ("fpext", "fptrunc")}  # to a cell, and back
DECLARATIONS = "\n".join(
    f"declare double @{symbol}(double{', double' * (name in _BINARY)}) nounwind readnone willreturn"
    for name, symbol in _FUNCTIONS.items()
)


class Routine(NamedTuple):
    """The types of a function's parameters, and its body."""

    parameters: tuple[str, ...]
    body: str


def loop_routine(loop: Loop) -> list[Any]:
    """The function that runs ``loop``, and then its arguments: addresses of cells, and tables."""
    accesses: list[Cells] = []
    lines: list[str] = []
    held: dict[bytes, str] = {}

    def pointer(cells: Cells) -> str:
        accesses.append(cells)
        return f"%a{len(accesses) - 1}"

    def load(cells: Cells) -> str:
        if (key := cells.tobytes()) not in held:
            at = pointer(cells)
            held[key] = f"{at}.v"
            lines.append(f"{at}.v = load double, ptr {at}")
        return held[key]

    for number, node in enumerate(loop.nodes):
        operands, out = [load(aligned(x, node)) for x in node.operands], node.out.squeeze()
        result, target = f"%r{number}", node in loop.stored and pointer(out)
        if node.gathers:
            lines.append(f"{result}.old = load double, ptr {target}")
            operands.insert(0, f"{result}.old")
        else:
            held[out.tobytes()] = result
        # Only a sum may be taken in another order, as torch takes it too.
        flags = "contract reassoc nsz" if node.gathers else "contract"
        lines.append(PRIMITIVES[node.op].format(*operands, r=result, flags=flags))
        if target:
            lines.append(f"store double {result}, ptr {target}")

    patterns, strides = zip(*map(_pattern, accesses), strict=True)
    shape = list(loop.shape)
    for axis in range(len(shape) - 1, 0, -1):  # join those that every access runs through as one
        if all(steps[axis - 1] == steps[axis] * shape[axis] for steps in strides):
            shape[axis - 1] *= shape[axis]
            del shape[axis]
            for steps in strides:
                del steps[axis - 1]
    arguments: list[Any] = []
    header = []
    for number, (pattern, steps) in enumerate(zip(patterns, strides, strict=True)):
        header += _locate(f"%a{number}", len(arguments), steps, tabled=len(pattern) > 1)
        arguments += pattern
    # No cell that a loop writes is reached through another of its pointers.
    return [Routine(("ptr noalias",) * len(arguments), _nest(shape, header + lines)), *arguments]


def _pattern(cells: Cells) -> tuple[list[Any], list[int]]:
    """The first address and the strides of ``cells``; or if those are uneven, of their table."""
    cells = compact(cells)
    steps = [np.diff(cells, axis=axis).ravel() for axis in range(cells.ndim)]
    if all((x == x[:1]).all() for x in steps):
        return [cells.item(0)], [int(x[:1].sum()) for x in steps]
    table = np.ascontiguousarray(cells - cells.min(), np.int32)
    return [int(cells.min()), table], _pattern(np.arange(table.size).reshape(table.shape))[1]


def _locate(name: str, parameter: int, strides: list[int], *, tabled: bool) -> list[str]:
    lines, offset = [], "0"
    for axis, stride in enumerate(strides):
        lines.append(f"{name}.m{axis} = mul nsw i64 %i{axis}, {stride}")
        lines.append(f"{name}.s{axis} = add nsw i64 {offset}, {name}.m{axis}")
        offset = f"{name}.s{axis}"
    if tabled:
        lines.append(f"{name}.t = getelementptr inbounds i32, ptr %p{parameter + 1}, i64 {offset}")
        lines.append(f"{name}.k = load i32, ptr {name}.t\n{name}.w = sext i32 {name}.k to i64")
        offset = f"{name}.w"
    return [*lines, f"{name} = getelementptr inbounds double, ptr %p{parameter}, i64 {offset}"]


def _nest(shape: list[int], lines: list[str]) -> str:
    for axis in reversed(range(len(shape))):
        before = f"%head{axis - 1}" if axis else "%entry"
        lines = [
            f"br label %head{axis}\nhead{axis}:",
            f"%i{axis} = phi i64 [0, {before}], [%next{axis}, %tail{axis}]",
            *lines,
            f"br label %tail{axis}\ntail{axis}:",
            f"%next{axis} = add nuw nsw i64 %i{axis}, 1",
            f"%more{axis} = icmp ult i64 %next{axis}, {shape[axis]}",
            f"br i1 %more{axis}, label %head{axis}, label %done{axis}, !llvm.loop !0\ndone{axis}:",
        ]
    return "\n".join(lines)


def transfer_routine(kind: str, count: int, *, inward: bool) -> Routine:
    """The function that copies ``count`` numbers of an LLVM type to cells, or back from them.

    It takes their address and that of the cells. Copying back, it also takes a cell, and leaves
    them as they are unless that is zero.
    """
    widen, narrow = _CASTS.get(kind, ("sitofp", "fptosi"))
    lines = [
        f"%own = getelementptr inbounds {kind}, ptr %p0, i64 %i0\n%old = load {kind}, ptr %own",
        "%cell = getelementptr inbounds double, ptr %p1, i64 %i0",
    ]
    if inward:
        lines.append(f"%new = {widen} {kind} %old to double\nstore double %new, ptr %cell")
    else:
        lines += [
            f"%wide = load double, ptr %cell\n%new = {narrow} double %wide to {kind}",
            "%faults = load double, ptr %p2\n%holds = fcmp oeq double %faults, 0.0",
            f"%kept = select i1 %holds, {kind} %new, {kind} %old\nstore {kind} %kept, ptr %own",
        ]
    return Routine(("ptr noalias",) * (3 - inward), _nest([count], lines))


def call_routine(types: Sequence[str]) -> Routine:
    """The function that calls its first argument with the others, of these LLVM ``types``."""
    passed = ", ".join(f"{kind} %p{i}" for i, kind in enumerate(types, 1))
    return Routine(("ptr", *types), f"%status = call i32 %p0({passed})")
