"""Explicit vectors of eight doubles.

Rows of 3 to 50 entries are too short for the automatic vectoriser, whose scalar remainder loop
would do most of the work. Masked loads and stores have no remainder, and LLVM lowers them for
any processor.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model
from numba.np.arrayobj import populate_array

# Callers pass no typing context, which numba's own annotations do not know.
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic

LANES = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="torchstatvar.Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


_lanes = _Lanes()


def _repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), None)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), None))


def _call(builder: Any, name: str, result: Any, args: list[Any]) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _locate(context: Any, builder: Any, matrix_type: Any, args: Any) -> list[Any]:
    """Address, alignment and mask of ``matrix[row, col:col + LANES]``, cut at the row's end."""
    matrix, row, col = args[:3]
    array = context.make_array(matrix_type)(context, builder, matrix)
    address = cgutils.get_item_pointer(context, builder, matrix_type, array, [row, col])
    left = builder.sub(builder.extract_value(array.shape, 1), col)
    offsets = ir.Constant(ir.VectorType(left.type, LANES), list(range(LANES)))
    mask = builder.icmp_signed("<", offsets, _repeat(builder, left))
    return [builder.bitcast(address, _DOUBLES.as_pointer()), _INT32(8), mask]


@intrinsic
def load(typing: Any, matrix: Any, row: Any, col: Any) -> Any:
    """``matrix[row, col:col + LANES]``, padded with zeros. Rows must be contiguous."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _locate(context, builder, signature.args[0], args)
        padding = ir.Constant(_DOUBLES, None)
        return _call(builder, "llvm.masked.load.v8f64.p0", _DOUBLES, [*place, padding])

    return _lanes(matrix, types.intp, types.intp), emit


@intrinsic
def load_column(typing: Any, matrix: Any, row: Any, col: Any) -> Any:
    """``matrix[row:row + LANES, col]``, padded with the last row's entry."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = signature.args[0]
        array = context.make_array(kind)(context, builder, args[0])
        last = builder.sub(builder.extract_value(array.shape, 0), args[1].type(1))
        values = ir.Constant(_DOUBLES, None)
        for lane in range(LANES):
            i = builder.add(args[1], last.type(lane))
            i = builder.select(builder.icmp_signed("<", i, last), i, last)
            address = cgutils.get_item_pointer(context, builder, kind, array, [i, args[2]])
            values = builder.insert_element(values, builder.load(address), _INT32(lane))
        return values

    return _lanes(matrix, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, matrix: Any, row: Any, col: Any, values: Any) -> Any:
    """``matrix[row, col:col + LANES] = values``, as far as the row goes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _locate(context, builder, signature.args[0], args)
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), [args[3], *place])
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, _lanes), emit


@intrinsic
def zeros(typing: Any) -> Any:
    """A vector of zeros."""
    return _lanes(), lambda context, builder, signature, args: ir.Constant(_DOUBLES, None)


@intrinsic
def axpy(typing: Any, scalar: Any, x: Any, y: Any) -> Any:
    """``scalar * x + y``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [_repeat(builder, args[0]), args[1], args[2]]
        return _call(builder, "llvm.fmuladd.v8f64", _DOUBLES, operands)

    return _lanes(types.float64, _lanes, _lanes), emit


@intrinsic
def reciprocal_of_sum(typing: Any, scalar: Any, x: Any) -> Any:
    """``1 / (scalar + x)``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        ones = ir.Constant(_DOUBLES, [1.0] * LANES)
        return builder.fdiv(ones, builder.fadd(_repeat(builder, args[0]), args[1]))

    return _lanes(types.float64, _lanes), emit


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
