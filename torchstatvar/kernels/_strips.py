"""Strips of a row: three AVX-512 vectors, of either precision, that stay in registers.

Eight strips fill three quarters of the registers, and three independent chains hide the latency of
one. A panel is a matrix one strip wide, which for 200 rows fits the first cache. Elsewhere than
under AVX-512 this is right, but slow.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from ._simd import _INT32, _call, _locate, _repeat, intrinsic

_PARTS, _VECTOR_BYTES = 3, 64
STRIP_BYTES = _PARTS * _VECTOR_BYTES


class _Strip(types.Type):
    def __init__(self, dtype: Any) -> None:
        super().__init__(name=f"torchstatvar.Strip({dtype})")
        self.dtype, self.lanes = dtype, 8 * _VECTOR_BYTES // dtype.bitwidth
        entry = ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType()
        self.vector, self.suffix = (
            ir.VectorType(entry, self.lanes),
            f"v{self.lanes}f{dtype.bitwidth}",
        )

    def of(self, builder: Any, parts: Any) -> Any:
        return cgutils.pack_array(builder, list(parts))

    def places(self, builder: Any, address: Any, left: Any) -> Iterator[list[Any]]:
        """Each part's address, alignment and mask, with ``left`` entries to go in the row."""
        left = _repeat(builder, builder.trunc(left, _INT32), self.lanes)
        for start in range(0, _PARTS * self.lanes, self.lanes):
            offsets = ir.Constant(left.type, list(range(start, start + self.lanes)))
            part = builder.bitcast(builder.gep(address, [_INT32(start)]), self.vector.as_pointer())
            yield [part, _INT32(4), builder.icmp_signed("<", offsets, left)]


@register_model(_Strip)
class _StripModel(models.PrimitiveModel):
    def __init__(self, manager: Any, strip: _Strip) -> None:
        super().__init__(manager, strip, ir.ArrayType(strip.vector, _PARTS))


@intrinsic
def load(typing: Any, matrix: Any, row: Any, col: Any) -> Any:
    """The strip from ``matrix[row, col]`` on, padded with zeros. Rows must be contiguous."""
    strip = _Strip(matrix.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = strip.places(builder, *_locate(context, builder, matrix, args))
        name, zero = f"llvm.masked.load.{strip.suffix}.p0", ir.Constant(strip.vector, None)
        return strip.of(builder, (_call(builder, name, strip.vector, [*x, zero]) for x in places))

    return strip(matrix, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, matrix: Any, row: Any, col: Any, strip: Any) -> Any:
    """The reverse, as far as the row goes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = strip.places(builder, *_locate(context, builder, matrix, args))
        for part, place in zip(cgutils.unpack_tuple(builder, args[3]), places, strict=True):
            _call(builder, f"llvm.masked.store.{strip.suffix}.p0", ir.VoidType(), [part, *place])
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, strip), emit


@intrinsic
def prefetch(typing: Any, matrix: Any, row: Any, col: Any) -> Any:
    """Ask for the cache lines that a strip touches. Any address will do, even past the end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, _ = _locate(context, builder, matrix, args)
        first = builder.bitcast(address, ir.IntType(8).as_pointer())
        for offset in range(0, STRIP_BYTES + 1, _VECTOR_BYTES):
            operands = [builder.gep(first, [_INT32(offset)]), *map(_INT32, (0, 3, 1))]
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), operands)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp), emit


def _row(context: Any, builder: Any, panel: Any, args: Any) -> list[Any]:
    data = context.make_array(panel)(context, builder, args[0]).data
    first = builder.bitcast(data, _Strip(panel.dtype).vector.as_pointer())
    start = builder.gep(first, [builder.mul(args[1], args[1].type(_PARTS))])
    return [builder.gep(start, [_INT32(part)]) for part in range(_PARTS)]


@intrinsic
def get(typing: Any, panel: Any, row: Any) -> Any:
    """A whole row of a contiguous panel."""
    strip = _Strip(panel.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = _row(context, builder, panel, args)
        return strip.of(builder, (builder.load(x, align=4) for x in parts))

    return strip(panel, types.intp), emit


@intrinsic
def put(typing: Any, panel: Any, row: Any, strip: Any) -> Any:
    """The reverse."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, args[2])
        for part, place in zip(parts, _row(context, builder, panel, args), strict=True):
            builder.store(part, place, align=4)
        return context.get_dummy_value()

    return types.none(panel, types.intp, strip), emit


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    """Zeros, in the precision of the array ``like``."""
    strip = _Strip(like.dtype)
    return strip(like), lambda *_: ir.Constant(ir.ArrayType(strip.vector, _PARTS), None)


def _part_by_part(strip: _Strip, operation: Callable[..., Any]) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = _repeat(builder, args[0], strip.lanes)
        parts = zip(*(cgutils.unpack_tuple(builder, x) for x in args[1:]), strict=True)
        return strip.of(builder, (operation(builder, scalar, *x) for x in parts))

    return emit


@intrinsic
def scale(typing: Any, scalar: Any, x: Any) -> Any:
    """``scalar * x``."""
    return x(x.dtype, x), _part_by_part(x, ir.IRBuilder.fmul)


@intrinsic
def axpy(typing: Any, scalar: Any, x: Any, y: Any) -> Any:
    """``scalar * x + y``."""

    def fused(builder: Any, *operands: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{x.suffix}", x.vector, list(operands))

    return x(x.dtype, x, y), _part_by_part(x, fused)
