"""Symmetric square roots of a batch of matrices. Mirrors ``maps._roots.matrix_root``.

Every array has one leading batch dimension, but for the scratch space.
"""

from ._jit import entry
from ._linalg import Array, copy, mul, mul_add, set_diagonal
from ._roots import RECORD as RECORD
from ._roots import root, root_adjoint

SCRATCH = 2


@entry
def symmetric_roots(x: Array, symmetric: bool, records: Array, scratch: Array) -> None:
    """Fill each matrix's record, which begins with its root and the root's inverse."""
    for n in range(len(x)):
        copy(scratch[0], x[n])
        root(records[n], scratch[0], symmetric)


@entry
def symmetric_roots_adjoint(
    records: Array, symmetric: bool, bars: Array, x_bar: Array, scratch: Array
) -> None:
    """Set ``x_bar``, given in ``bars`` the adjoints of each root and of its inverse."""
    total, t = scratch[0], scratch[1]
    for n in range(len(records)):
        copy(total, bars[n, 0])
        mul(t, records[n, 1].T, bars[n, 1])
        mul_add(total, t, records[n, 1], -1.0)
        set_diagonal(x_bar[n], 0.0)
        root_adjoint(x_bar[n], records[n], total, symmetric, t)
