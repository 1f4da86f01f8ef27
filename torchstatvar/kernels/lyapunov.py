"""``V = F V F' + Q`` by doubling. Mirrors ``maps._companion.solve_lyapunov``."""

from ._jit import entry, kernel
from ._linalg import Array, add, copy, mul, mul_t_add, set_diagonal, symmetrize

SCRATCH = 3
_DOUBLINGS = 60
_NEGLIGIBLE = 1e-20  # a power enters twice, and this leaves room for series in unlike units


@kernel
def _vanishes(x: Array) -> bool:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            if not abs(x[i, j]) < _NEGLIGIBLE:
                return False
    return True


@entry
def solve(transition: Array, noise: Array, out: Array, scratch: Array) -> None:
    """Fill ``out`` for ``(batch, n, n)`` matrices, stopping once the powers of F vanish."""
    power, step, t = scratch[0], scratch[1], scratch[2]
    for b in range(len(out)):
        f, q, v = transition[b], noise[b], out[b]
        set_diagonal(v, 0.0)
        for _ in range(2):  # the second round solves for what the first left over
            for i in range(len(v)):
                for j in range(len(v)):
                    step[i, j] = q[i, j] - v[i, j]
            mul(t, f, v)
            mul_t_add(step, t, f, 1.0)
            copy(power, f)
            for _ in range(_DOUBLINGS):
                mul(t, power, step)
                mul_t_add(step, t, power, 1.0)
                mul(t, power, power)
                if _vanishes(t):
                    break
                copy(power, t)
            symmetrize(step)
            add(v, step)
