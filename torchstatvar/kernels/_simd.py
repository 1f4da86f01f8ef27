"""Explicit vectors of eight doubles, or of sixteen for products under AVX-512.

Rows of 3 to 50 entries are too short for the automatic vectoriser, whose scalar remainder loop
would do most of the work. Under AVX-512 a masked load or store has no remainder. Elsewhere it is
slow (AVX2 on AMD) or a branch for every lane (ARM), so a row's end is moved by plain loads and
stores of four, two and one.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import models, register_model
from numba.np.arrayobj import populate_array

# Callers pass no typing context, which numba's own annotations do not know.
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic

_HAS_MASKS = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")
LANES = 8
WIDE = 2 * LANES if _HAS_MASKS else LANES  # other processors have too few registers for more
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


def padded(*shape: int) -> np.ndarray:
    """Zeroed rows of whole vectors, each on a cache line, since a load across two costs double."""
    shape = (*shape[:-1], shape[-1] + -shape[-1] % LANES)
    memory = np.zeros((size := math.prod(shape)) + LANES)
    return memory[-memory.ctypes.data // 8 % LANES :][:size].reshape(shape)


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"torchstatvar.Lanes{count}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _doubles(numba_type.count))


_lanes, _wide = _Lanes(LANES), _Lanes(WIDE)


def _doubles(count: int) -> Any:
    return ir.VectorType(ir.DoubleType(), count)


def _repeat(builder: Any, scalar: Any, count: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), None)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, count), None))


def _call(builder: Any, name: str, result: Any, args: list[Any]) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _locate(context: Any, builder: Any, matrix_type: Any, args: Any) -> tuple[Any, Any]:
    """The address of ``matrix[row, col]``, and how many entries are left in its row."""
    matrix, row, col = args[:3]
    array = context.make_array(matrix_type)(context, builder, matrix)
    address = cgutils.get_item_pointer(context, builder, matrix_type, array, [row, col])
    return address, builder.sub(builder.extract_value(array.shape, 1), col)


def _masked(builder: Any, address: Any, left: Any, count: int) -> list[Any]:
    """Address, alignment and mask."""
    offsets = ir.Constant(ir.VectorType(left.type, count), list(range(count)))
    mask = builder.icmp_signed("<", offsets, _repeat(builder, left, count))
    return [builder.bitcast(address, _doubles(count).as_pointer()), _INT32(8), mask]


def _each_width(builder: Any, address: Any, left: Any) -> Iterator[tuple[Any, int]]:
    """Open a branch for each number of lanes that may be left, and give a pointer to that many."""
    after = builder.append_basic_block()
    for width in range(LANES, 0, -1):
        fits = builder.icmp_signed(">=", left, left.type(width))
        with builder.if_then(fits):
            yield (
                builder.bitcast(address, ir.VectorType(ir.DoubleType(), width).as_pointer()),
                width,
            )
            builder.branch(after)
    builder.branch(after)
    builder.position_at_end(after)


def _resize(builder: Any, values: Any, width: int) -> Any:
    """The first ``width`` lanes, padded with zeros."""
    lanes = [min(lane, values.type.count) for lane in range(width)]
    order = ir.Constant(ir.VectorType(_INT32, width), lanes)
    return builder.shuffle_vector(values, ir.Constant(values.type, None), order)


def _emit_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    place, count = _locate(context, builder, signature.args[0], args), signature.return_type.count
    padding = ir.Constant(_doubles(count), None)
    if _HAS_MASKS:
        operands = [*_masked(builder, *place, count), padding]
        return _call(builder, f"llvm.masked.load.v{count}f64.p0", padding.type, operands)
    result = cgutils.alloca_once_value(builder, padding)
    for pointer, _ in _each_width(builder, *place):
        builder.store(_resize(builder, builder.load(pointer, align=8), LANES), result)
    return builder.load(result)


@intrinsic
def load(typing: Any, matrix: Any, row: Any, col: Any) -> Any:
    """``matrix[row, col:col + LANES]``, padded with zeros. Rows must be contiguous."""
    return _lanes(matrix, types.intp, types.intp), _emit_load


@intrinsic
def load_like(typing: Any, matrix: Any, row: Any, col: Any, like: Any) -> Any:
    """The same, of as many entries as the vector ``like``."""
    return like(matrix, types.intp, types.intp, like), _emit_load


@intrinsic
def load_columns(typing: Any, matrix: Any, row: Any, col: Any) -> Any:
    """The ``LANES`` columns of the square at ``matrix[row, col]``. Its last row pads it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        height = builder.extract_value(
            context.make_array(matrix)(context, builder, args[0]).shape, 0
        )
        rows, at, one_row = [], args[1], _lanes(*signature.args)
        for _ in range(LANES):
            rows.append(_emit_load(context, builder, one_row, (args[0], at, args[2])))
            below = builder.add(at, at.type(1))
            at = builder.select(builder.icmp_signed("<", below, height), below, at)
        # Three perfect shuffles transpose a square of eight.
        order, half = [i + side for i in range(LANES) for side in (0, LANES)], LANES // 2
        ends = [
            ir.Constant(ir.VectorType(_INT32, LANES), x) for x in (order[:LANES], order[LANES:])
        ]
        for _ in range(3):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(x, y, end) for x, y in pairs for end in ends]
        return context.make_tuple(builder, signature.return_type, rows)

    return types.UniTuple(_lanes, LANES)(matrix, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, matrix: Any, row: Any, col: Any, values: Any) -> Any:
    """``matrix[row, col:col + len(values)] = values``, as far as the row goes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _locate(context, builder, signature.args[0], args)
        if _HAS_MASKS:
            operands = [args[3], *_masked(builder, *place, values.count)]
            _call(builder, f"llvm.masked.store.v{values.count}f64.p0", ir.VoidType(), operands)
        else:
            for pointer, width in _each_width(builder, *place):
                builder.store(_resize(builder, args[3], width), pointer, align=8)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, values), emit


def _entries(context: Any, matrix_type: Any) -> Any:
    return ir.VectorType(context.get_data_type(matrix_type.dtype), LANES)


def _whole(context: Any, builder: Any, matrix_type: Any, args: Any) -> Any:
    """A pointer to ``LANES`` entries from ``matrix[row, col]`` on, in the matrix's precision."""
    address = _locate(context, builder, matrix_type, args)[0]
    return builder.bitcast(address, _entries(context, matrix_type).as_pointer())


@intrinsic
def load_whole(typing: Any, matrix: Any, row: Any, col: Any) -> Any:
    """``load`` from a row that has ``LANES`` entries left, which may be float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.load(_whole(context, builder, matrix, args), align=4)
        return builder.fpext(values, _DOUBLES)  # which leaves doubles as they are

    return _lanes(matrix, types.intp, types.intp), emit


@intrinsic
def store_whole(typing: Any, matrix: Any, row: Any, col: Any, values: Any) -> Any:
    """``store`` to a row that has ``LANES`` entries left, which may be float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _whole(context, builder, matrix, args)
        rounded = builder.fptrunc(args[3], _entries(context, matrix))
        builder.store(rounded, pointer, align=4)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, values), emit


@intrinsic
def flush(typing: Any, x: Any, tiny: Any) -> Any:
    """A vector with zero for each entry that is smaller than ``tiny``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = _call(builder, f"llvm.fabs.v{x.count}f64", args[0].type, [args[0]])
        small = builder.fcmp_ordered("<", size, _repeat(builder, args[1], x.count))
        return builder.select(small, ir.Constant(size.type, None), args[0])

    return x(x, types.float64), emit


@intrinsic
def prefetch(typing: Any, matrix: Any, row: Any, col: Any) -> Any:
    """Have ``matrix[row, col]`` brought to the second cache while other work goes on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _locate(context, builder, matrix, args)[0]
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, *map(_INT32, (0, 2, 1))])
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp), emit


@intrinsic
def keep_loops_plain(typing: Any) -> Any:
    """Have the caller's loops left as written. They are short, so unrolling would only cost."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def zeros(typing: Any) -> Any:
    """A vector of zeros."""
    return _lanes(), lambda context, builder, signature, args: ir.Constant(_DOUBLES, None)


@intrinsic
def wide_zeros(typing: Any) -> Any:
    """A vector of ``WIDE`` zeros."""
    return _wide(), lambda *_: ir.Constant(_doubles(WIDE), None)


@intrinsic
def axpy(typing: Any, a: Any, x: Any, y: Any) -> Any:
    """``a * x + y``, where ``a`` is a number or a third vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = args[0] if a == x else _repeat(builder, args[0], x.count)
        return _call(builder, f"llvm.fmuladd.v{x.count}f64", first.type, [first, *args[1:]])

    return x(a if a == x else types.float64, x, x), emit


@intrinsic
def rsqrt(typing: Any, x: Any) -> Any:
    """``1 / sqrt(x)`` for each of a vector's entries."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        root = _call(builder, f"llvm.sqrt.v{x.count}f64", args[0].type, [*args])
        return builder.fdiv(ir.Constant(root.type, [1.0] * x.count), root)

    return x(x), emit


@intrinsic
def add_lanes(typing: Any, x: Any) -> Any:
    """The sum of a vector's entries."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name, zero = f"llvm.vector.reduce.fadd.v{x.count}f64", ir.DoubleType()(0.0)
        return _call(builder, name, zero.type, [zero, *args])

    return types.float64(x), emit


@intrinsic
def stack_matrix(typing: Any, capacity: Any, rows: Any, cols: Any) -> Any:
    """An empty matrix on the stack, of at most a constant ``capacity`` of entries."""
    if not isinstance(capacity, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        matrix = context.make_array(signature.return_type)(context, builder)
        data = cgutils.alloca_once(builder, ir.DoubleType(), size=capacity.literal_value)
        size = context.get_constant(types.intp, 8)
        populate_array(matrix, data, list(args[1:]), [builder.mul(args[2], size), size], size, None)
        return matrix._getvalue()

    return types.float64[:, ::1](capacity, types.intp, types.intp), emit
