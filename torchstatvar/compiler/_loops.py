"""Steps as LLVM functions.

Each takes a list of words. Addresses, tables and constants all arrive that way, so the code depends
on shapes alone, and the steps of a loop that Python unrolled share one function.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ._graph import Cells, compact
from ._schedule import Loop, aligned

# By ATen's name, the function that LLVM or the C library has for it.
FUNCTIONS = {
    **{x: f"llvm.{x}.f64" for x in ("exp", "log", "sqrt", "sin", "cos", "floor", "ceil", "trunc")},
    **{x: x for x in ("log1p", "expm1", "lgamma", "erf", "erfc", "tan", "asin", "acos", "atan")},
    **{x: x for x in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "log2", "log10")},
    "abs": "llvm.fabs.f64",
    **{x: x for x in ("atan2", "hypot")},
    "pow": "llvm.pow.f64",
}
_BINARY = ("atan2", "hypot", "pow")
_COMPARISONS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole"}
# {0}, {1} and {2} are the operands, and {r} the result. As in torch, NaN wins a maximum.
_PRIMITIVES = {
    **{x: f"{{r}} = f{x} {{flags}} double {{0}}, {{1}}" for x in ("add", "sub", "mul", "div")},
    **{
        name: f"{{r}}.c = fcmp {test} double {{0}}, {{1}}\n{{r}} = uitofp i1 {{r}}.c to double"
        for name, test in _COMPARISONS.items()
    },
    **{
        name: f"{{r}}.c = fcmp {test} double {{0}}, {{1}}\n"
        "{r}.n = fcmp uno double {0}, 0.0\n{r}.k = or i1 {r}.c, {r}.n\n"
        "{r} = select i1 {r}.k, double {0}, double {1}"
        for name, test in (("maximum", "ogt"), ("minimum", "olt"))
    },
    **{
        name: f"{{r}} = call double @{symbol}(double {{0}}{', double {1}' * (name in _BINARY)})"
        for name, symbol in FUNCTIONS.items()
    },
    "neg": "{r} = fneg double {0}",
    "copy": "{r} = bitcast double {0} to double",
    "where": "{r}.c = fcmp une double {0}, 0.0\n{r} = select i1 {r}.c, double {1}, double {2}",
}
DECLARATIONS = "\n".join(
    f"declare double @{symbol}(double{', double' * (name in _BINARY)}) nounwind readnone willreturn"
    for name, symbol in FUNCTIONS.items()
)


class Routine(NamedTuple):
    """The types of a function's parameters, and its body."""

    parameters: tuple[str, ...]
    body: str


class _Access(NamedTuple):
    """Cells at ``start`` plus strides times indices; or at what a ``table`` holds there."""

    start: int
    strides: list[int]
    table: Cells | None

    @classmethod
    def of(cls, cells: Cells) -> "_Access":
        cells = compact(cells)
        start, corners = int(cells.flat[0]), np.eye(cells.ndim, dtype=int)
        strides = [
            int(cells[tuple(corner)]) - start if length > 1 else 0
            for corner, length in zip(corners, cells.shape, strict=True)
        ]
        indices: Any = np.indices(cells.shape, sparse=True)
        if np.all(cells == start + sum(s * i for s, i in zip(strides, indices, strict=True))):
            return cls(start, strides, None)
        table = np.ascontiguousarray(cells, np.int32)
        steps = zip(table.strides, table.shape, strict=True)
        return cls(0, [s // table.itemsize * (n > 1) for s, n in steps], table)


def loop_routine(loop: Loop) -> tuple[Routine, list[int | np.ndarray]]:
    """The function that runs ``loop``, and its arguments: addresses of cells, and tables."""
    accesses: list[_Access] = []
    lines: list[str] = []
    held: dict[bytes, str] = {}

    def pointer(cells: Cells) -> str:
        accesses.append(_Access.of(cells))
        return f"%a{len(accesses) - 1}"

    def load(cells: Cells) -> str:
        if (key := cells.tobytes()) not in held:
            at = pointer(cells)
            held[key] = f"{at}.v"
            lines.append(f"{at}.v = load double, ptr {at}")
        return held[key]

    for number, node in enumerate(loop.nodes):
        operands, out = [load(aligned(x, node)) for x in node.operands], node.out.squeeze()
        result, target = f"%r{number}", pointer(out) if node in loop.stored else None
        if node.gathers:
            lines.append(f"{result}.old = load double, ptr {target}")
            operands.insert(0, f"{result}.old")
        else:
            held[out.tobytes()] = result
        # Only a sum may be taken in another order, as torch takes it too.
        flags = "contract reassoc nsz" if node.gathers else "contract"
        lines.append(_PRIMITIVES[node.op].format(*operands, r=result, flags=flags))
        if target:
            lines.append(f"store double {result}, ptr {target}")

    shape, strides = _merge_axes(loop.shape, [x.strides for x in accesses])
    arguments: list[int | np.ndarray] = []
    header = []
    for number, (access, steps) in enumerate(zip(accesses, strides, strict=True)):
        header += _locate(f"%a{number}", len(arguments), steps, tabled=access.table is not None)
        arguments += [access.start] if access.table is None else [access.start, access.table]
    # No cell that a loop writes is reached through another of its pointers.
    return Routine(("ptr noalias",) * len(arguments), _nest(shape, header + lines)), arguments


def _merge_axes(shape: Sequence[int], strides: list[list[int]]) -> tuple[list[int], list[Any]]:
    """Join the neighbouring axes that every access runs through as one."""
    shape, strides = list(shape), [list(steps) for steps in strides]
    for axis in range(len(shape) - 1, 0, -1):
        if all(steps[axis - 1] == steps[axis] * shape[axis] for steps in strides):
            shape[axis - 1 : axis + 1] = [shape[axis - 1] * shape[axis]]
            for steps in strides:
                del steps[axis - 1]
    return shape, strides


def _locate(name: str, parameter: int, strides: list[int], *, tabled: bool) -> list[str]:
    lines, offset = [], "0"
    for axis, stride in enumerate(strides):
        if stride:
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


def call_routine(types: Sequence[str]) -> Routine:
    """The function that calls its first argument with the others, of these LLVM ``types``."""
    passed = ", ".join(f"{kind} %p{i}" for i, kind in enumerate(types, 1))
    return Routine(("ptr", *types), f"%status = call i32 %p0({passed})")
