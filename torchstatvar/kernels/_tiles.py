"""Products and transposes of matrices that are padded to whole vectors, a tile at a time."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ._jit import kernel
from ._linalg import Array
from ._simd import LANES, WIDE, axpy, intrinsic, load, store, zeros

DENSE, LOWER, UPPER = np.arange(3)  # the shape of a left factor
_ROWS = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_WIDE = WIDE > LANES  # only AVX-512 has the registers for twelve sums


def padded(size: int) -> int:
    """``size``, rounded up to whole vectors."""
    return -(-size // LANES) * LANES


@intrinsic
def multiply_add(typing: Any, x: Any, y: Any, z: Any) -> Any:
    """``x * y + z``, of three vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = ["contract"]
        return builder.fadd(builder.fmul(*args[:2], flags=flags), args[2], flags=flags)

    return x(x, y, z), emit


@kernel
def _step(x: Any, row: Any, sums: Any) -> Any:
    first, second = axpy(x[0], row, sums[0]), axpy(x[1], row, sums[1])
    return first, second, axpy(x[2], row, sums[2]), axpy(x[3], row, sums[3])


@kernel
def _put(out: Array, base: Array, rows: Any, col: int, alpha: float, sums: Any) -> None:
    """All are loaded before any is stored, since the last row may be there more than once."""
    old0 = old1 = old2 = old3 = zeros()
    if len(base):
        old0, old1 = load(base, rows[0], col), load(base, rows[1], col)
        old2, old3 = load(base, rows[2], col), load(base, rows[3], col)
    store(out, rows[0], col, axpy(alpha, sums[0], old0))
    store(out, rows[1], col, axpy(alpha, sums[1], old1))
    store(out, rows[2], col, axpy(alpha, sums[2], old2))
    store(out, rows[3], col, axpy(alpha, sums[3], old3))


@kernel
def product(
    out: Array, base: Array, alpha: float, a: Array, shape: int, b: Array, end: int, whole: int
) -> None:
    """``out = base + alpha * a @ b``, in the vectors that hold the columns before ``end``.

    ``a`` may be a transposed view, and larger than needed. ``base`` may be ``out``, or have no
    rows. After the first ``whole`` rows, vectors that lie below the diagonal are left out.
    """
    last = len(out) - 1
    for i in range(0, len(out), _ROWS):
        rows = i, min(i + 1, last), min(i + 2, last), min(i + 3, last)
        i0, i1, i2, i3 = np.uintp(i), np.uintp(rows[1]), np.uintp(rows[2]), np.uintp(rows[3])
        first = np.uintp(i if shape == UPPER else 0)
        stop = np.uintp(rows[3] + 1 if shape == LOWER else len(b))
        col = 0 if i < whole else i - i % LANES
        while col < end:
            left = middle = right = zeros(), zeros(), zeros(), zeros()
            vectors = (end - col + LANES - 1) // LANES if _WIDE else 1
            if vectors == 3 or vectors > 4:
                for k in range(first, stop):
                    x = a[i0, k], a[i1, k], a[i2, k], a[i3, k]
                    left = _step(x, load(b, k, col), left)
                    middle = _step(x, load(b, k, col + LANES), middle)
                    right = _step(x, load(b, k, col + 2 * LANES), right)
                vectors = 3
                _put(out, base, rows, col + 2 * LANES, alpha, right)
            elif vectors > 1:
                for k in range(first, stop):
                    x = a[i0, k], a[i1, k], a[i2, k], a[i3, k]
                    left = _step(x, load(b, k, col), left)
                    middle = _step(x, load(b, k, col + LANES), middle)
                vectors = 2
            else:
                for k in range(first, stop):
                    left = _step((a[i0, k], a[i1, k], a[i2, k], a[i3, k]), load(b, k, col), left)
            _put(out, base, rows, col, alpha, left)
            if vectors > 1:
                _put(out, base, rows, col + LANES, alpha, middle)
            col += vectors * LANES


def _square(context: Any, builder: Any, kind: Any, args: Any) -> list[Any]:
    """Pointers to the vectors of the square that begins at ``matrix[row, col]``."""
    matrix, row, col = args[:3]
    array, vector = context.make_array(kind)(context, builder, matrix), _VECTOR.as_pointer()
    rows = [builder.add(row, row.type(i)) for i in range(LANES)]
    cells = [cgutils.get_item_pointer(context, builder, kind, array, [i, col]) for i in rows]
    return [builder.bitcast(cell, vector) for cell in cells]


def _turned(builder: Any, rows: list[Any]) -> list[Any]:
    """The transpose of a square, which three perfect shuffles make."""
    order = [lane + side for lane in range(LANES) for side in (0, LANES)]
    kind, half = ir.VectorType(ir.IntType(32), LANES), LANES // 2
    ends = ir.Constant(kind, order[:LANES]), ir.Constant(kind, order[LANES:])
    for _ in range(half.bit_length()):
        pairs = zip(rows[:half], rows[half:], strict=True)
        rows = [builder.shuffle_vector(x, y, end) for x, y in pairs for end in ends]
    return rows


@intrinsic
def _turn(typing: Any, out: Any, x: Any, row: Any, col: Any) -> Any:
    """Write the transpose of the square at ``x[row, col]`` to ``out[col, row]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = _square(context, builder, x, args[1:])
        target = _square(context, builder, out, (args[0], args[3], args[2]))
        columns = _turned(builder, [builder.load(pointer, align=8) for pointer in source])
        for column, pointer in zip(columns, target, strict=True):
            builder.store(column, pointer, align=8)
        return context.get_dummy_value()

    return types.none(out, x, types.intp, types.intp), emit


@intrinsic
def _average(typing: Any, x: Any, row: Any, col: Any) -> Any:
    """Average the square at ``x[row, col]`` with the transpose of that at ``x[col, row]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = _square(context, builder, x, (args[0], args[2], args[1]))
        columns = _turned(builder, [builder.load(pointer, align=8) for pointer in source])
        for column, pointer in zip(columns, _square(context, builder, x, args), strict=True):
            total = builder.fadd(column, builder.load(pointer, align=8))
            builder.store(
                builder.fmul(total, ir.Constant(_VECTOR, [0.5] * LANES)), pointer, align=8
            )
        return context.get_dummy_value()

    return types.none(x, types.intp, types.intp), emit


@kernel
def transpose(out: Array, x: Array, rows: int, cols: int) -> None:
    """``out = x.T``, in the squares that hold ``x[:rows, :cols]``."""
    for col in range(0, cols, LANES):
        for row in range(0, rows, LANES):
            _turn(out, x, row, col)


@kernel
def symmetrize(x: Array) -> None:
    """``x = (x + x.T) / 2``."""
    for row in range(0, len(x), LANES):
        _average(x, row, row)
        for col in range(row + LANES, len(x), LANES):
            _average(x, row, col)
            _turn(x, x, row, col)


@kernel
def mirror(x: Array, rows: int) -> None:
    """Copy the first ``rows``, from the diagonal on, to their columns."""
    for row in range(0, rows, LANES):
        for i in range(row, row + LANES):
            for j in range(i + 1, row + LANES):
                x[np.uintp(j), np.uintp(i)] = x[np.uintp(i), np.uintp(j)]
        for col in range(row + LANES, len(x), LANES):
            _turn(x, x, row, col)


@intrinsic
def _fetch(typing: Any, x: Any, row: Any, col: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cell, word = _square(context, builder, x, args)[0], ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cell.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [cell, word(0), word(2), word(1)])  # data, to read, into L2
        return context.get_dummy_value()

    return types.none(x, types.intp, types.intp), emit


@kernel
def prefetch(x: Array) -> None:
    """Have ``x`` brought to the cache while other work goes on."""
    for row in range(len(x)):
        for col in range(0, x.shape[1], LANES):
            _fetch(x, row, col)
