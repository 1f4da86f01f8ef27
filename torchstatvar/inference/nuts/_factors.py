"""A triangular change of variable, in the form that is cheapest to apply twice a step.

Any fixed, invertible matrix leaves the posterior exact. So a large one may be rounded, for as long
as it still makes the posterior round.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrmv

from ..._settings import compiled_enabled

_MAX_PLAIN_SIZE = 200  # up to here float64 stays in a core's cache, and one call to BLAS is best
_MAX_DISTORTION = 0.2  # by which rounding may stretch any one direction; most move far less
_POWER_STEPS = 10  # enough to find that stretch to a tenth


class Plain:
    """``diag(scale) @ upper``, in float64."""

    def __init__(self, scale: np.ndarray, upper: np.ndarray) -> None:
        self.matrix = np.asfortranarray(scale[:, None] * upper)

    def times(self, u: np.ndarray) -> np.ndarray:
        return dtrmv(self.matrix, u)

    def transposed_times(self, grad: np.ndarray) -> np.ndarray:
        return dtrmv(self.matrix, grad, trans=1)


class Rounded:
    """The same, with each column above the diagonal as integers of ``dtype`` times one unit.

    Sums are in float32, which moves a point by 1e-7 posterior sds. The density is still evaluated
    in float64, at the point that is reported.
    """

    def __init__(self, scale: np.ndarray, upper: np.ndarray, dtype: type[np.integer]) -> None:
        from ...kernels import rounded

        columns = np.tril(upper.T.astype(np.float32), -1)
        unit = np.abs(columns).max(1).clip(np.finfo(np.float32).eps) / np.iinfo(dtype).max
        columns /= unit[:, None]
        integers = np.pad(columns.round().astype(dtype), (0, -len(scale) % rounded.PADDING))
        self.kernels, self.scale, self.work_shape = rounded, scale, (2, len(integers))
        self.packed, self.vectors = (
            rounded.pack(integers),
            np.stack([scale, upper.diagonal(), unit]),
        )

    def _run(self, kernel: Callable[..., None], x: np.ndarray) -> np.ndarray:
        work, out = np.zeros(self.work_shape, np.float32), np.empty(len(x))
        kernel(self.packed, self.vectors, work, x, out)  # new arrays: nutpie has its own thread
        return out

    def times(self, u: np.ndarray) -> np.ndarray:
        return self._run(self.kernels.times, u)

    def transposed_times(self, grad: np.ndarray) -> np.ndarray:
        return self._run(self.kernels.transposed_times, grad)


Factor = Plain | Rounded


def _is_rounded(size: int) -> bool:
    return size > _MAX_PLAIN_SIZE and compiled_enabled()


def load_kernels(size: int) -> None:
    """Compile what a factor of this size will need, so that no worker has to."""
    if _is_rounded(size):
        one = np.ones(1)
        factor = Rounded(one, np.eye(1), np.int8)
        factor.transposed_times(factor.times(one))


def cheapest(scale: np.ndarray, upper: np.ndarray, inverse: np.ndarray) -> Factor:
    """``diag(scale) @ upper``, rounded as far as is harmless. ``inverse`` is that of ``upper``."""
    if _is_rounded(len(scale)):
        for dtype in (np.int8, np.int16):
            if _distortion(factor := Rounded(scale, upper, dtype), inverse) < _MAX_DISTORTION:
                return factor
    return Plain(scale, upper)


def _distortion(factor: Rounded, inverse: np.ndarray) -> float:
    """The norm of ``inverse @ rounded - I``, by the power method."""
    u = np.random.default_rng(0).standard_normal(len(inverse))
    for _ in range(_POWER_STEPS):
        u /= np.linalg.norm(u) or 1.0
        error = dtrmv(inverse, factor.times(u) / factor.scale) - u
        u = factor.transposed_times(dtrmv(inverse, error, trans=1) / factor.scale) - error
    return float(np.linalg.norm(error))
