"""Linear changes of variable that make a posterior round, so that NUTS takes few, long steps.

Any fixed, invertible matrix leaves the posterior exact. So a large one may be rounded, for as long
as it still makes the posterior round, since it is applied twice a step.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import dtrmv

from ..._settings import compiled_enabled
from ...kernels import rounded
from ..density import CapturedDensity, LogDensity, curvature, has_density
from ._trajectory import Particle

# Thirty series at four lags, where finding a dense factor takes each chain about 600 MB.
MAX_DENSE_SIZE = 4200
# The curvature averaged over the posterior exceeds that at its centre where the latter is small.
_RIDGES = (0.05, 0.15, 0.5, 1.5)
_FLATTEST = 1e-8  # a curvature that differences of gradients can still tell from none
_MAX_PLAIN_SIZE = 200  # up to here float64 stays in a core's cache, and one call to BLAS is best
_MAX_DISTORTION = 0.2  # by which rounding may stretch any one direction; most move far less
_POWER_STEPS = 10  # enough to find that stretch to a tenth


class Factor(NamedTuple):
    """The matrix of ``z = origin + factor @ u``, as its products with a vector.

    Unless it is rounded, ``band`` holds each of its rows from the diagonal on.
    """

    times: Callable[[np.ndarray], np.ndarray]
    transposed_times: Callable[[np.ndarray], np.ndarray]
    band: np.ndarray | None = None


class Whitened:
    """``density`` in the coordinates u of ``z = origin + factor @ u``.

    Attributes:
        graph: what ``kernels.nuts`` needs to compute it alone, if both parts are machine code.
    """

    def __init__(self, density: LogDensity, origin: np.ndarray, factor: Factor) -> None:
        self.density, self.origin, self.factor, self.graph = density, origin, factor, None
        if isinstance(density, CapturedDensity) and factor.band is not None:
            code, source, target = density.program.machine_code()
            self.graph = code, origin, factor.band, source, target

    def __call__(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = self.density(self.origin + self.factor.times(u))
        return value, self.factor.transposed_times(grad)


def diagonal_factor(scale: np.ndarray) -> Factor:
    """``diag(scale)``."""
    return Factor(scale.__mul__, scale.__mul__, scale[:, None].copy())


def diagonal_scale(points: np.ndarray, grads: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """``(var(z) / var(gradient))^(1/4)``, which is exact from two draws of independent normals."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(points.std(0) / grads.std(0))
    moved = np.ptp(points, axis=0) > 0
    return np.where(moved & np.isfinite(scale) & (scale > 0), scale, previous)


def dense_factor(
    density: LogDensity, centre: np.ndarray, scale: np.ndarray, *, probe: bool = False
) -> Factor | None:
    """The factor that whitens the curvature at ``centre``; None if that is far from a bowl.

    With ``probe``, a small posterior is searched for long, straight valleys, which get no ridge.
    """
    if (precision := curvature(density, centre, scale)) is None:
        return None

    def cholesky(ridge: float) -> tuple[np.ndarray, int]:
        shifted = precision.copy().T  # symmetric, and now in LAPACK's order
        np.fill_diagonal(shifted, precision.diagonal() + ridge)
        return lapack.dpotrf(shifted, overwrite_a=True)

    # With half the ridge to spare, no direction is left nearly flat.
    if not (ridge := next((x for x in _RIDGES if not cholesky(x / 2)[1]), None)):
        return None
    if probe and len(scale) <= _MAX_PLAIN_SIZE:
        for axis in _straight_valleys(density, centre, scale, precision, ridge):
            precision -= ridge * np.outer(axis, axis)
    root = cholesky(ridge)[0]
    upper = lapack.dtrtri(root)[0]
    for dtype in _integer_types(len(scale)):
        if _distortion(factor := _rounded(scale, upper, dtype), root, scale) < _MAX_DISTORTION:
            return factor
    matrix = np.asfortranarray(scale[:, None] * upper)
    band = np.array([np.roll(row, -i) for i, row in enumerate(matrix)])
    return Factor(partial(dtrmv, matrix), partial(dtrmv, matrix, trans=1), band)


def _straight_valleys(
    density: LogDensity, centre: np.ndarray, scale: np.ndarray, precision: np.ndarray, ridge: float
) -> list[np.ndarray]:
    """The axes that ``ridge`` would shorten, though they are as long as their curvature says.

    Collinear regressors make such axes. Two sds along one, a normal's log density has fallen by 2.
    """
    values, axes = np.linalg.eigh(precision)
    top, found = density(centre)[0], []
    for value, axis in zip(values, axes.T, strict=True):
        if _FLATTEST < value < 4 * ridge:
            ends = centre + np.outer([-2, 2], scale * axis / np.sqrt(value))
            is_finite = all(has_density(density, z) for z in ends)
            if is_finite and abs(top - np.mean([density(z)[0] for z in ends]) - 2) < 0.5:
                found.append(axis)
    return found


def load_kernels(size: int) -> None:
    """Compile what a chain of this size will need, so that no worker has to."""
    Particle(lambda u: (0.0, u), 1, 0).transition(1.0, 1)
    for dtype in _integer_types(size)[:1]:
        factor = _rounded(np.ones(1), np.eye(1), dtype)
        factor.transposed_times(factor.times(np.ones(1)))


def _integer_types(size: int) -> list[type]:
    return [np.int8, np.int16] if size > _MAX_PLAIN_SIZE and compiled_enabled() else []


def _rounded(scale: np.ndarray, upper: np.ndarray, dtype: type) -> Factor:
    """``diag(scale) @ upper``, with each column above the diagonal as integers times one unit.

    Sums are in float32, which moves a point by 1e-7 posterior sds. The density is still evaluated
    in float64, at the point that is reported.
    """
    columns = np.tril(upper.T.astype(np.float32), -1)
    unit = np.abs(columns).max(1).clip(np.finfo(np.float32).eps) / np.iinfo(dtype).max
    columns /= unit[:, None]
    integers: np.ndarray = np.pad(columns.round().astype(dtype), (0, -len(scale) % rounded.PADDING))
    packed, vectors = rounded.pack(integers), np.stack([scale, upper.diagonal(), unit])
    padded = len(integers)

    def run(kernel: Callable[..., None], x: np.ndarray) -> np.ndarray:
        work, out = np.zeros((2, padded), np.float32), np.empty(len(x))
        kernel(packed, vectors, work, x, out)  # new arrays: nutpie has its own thread
        return out

    return Factor(partial(run, rounded.times), partial(run, rounded.transposed_times))


def _distortion(factor: Factor, inverse: np.ndarray, scale: np.ndarray) -> float:
    """The norm of ``inverse @ diag(1 / scale) @ factor - I``, by the power method."""
    u = np.random.default_rng(0).standard_normal(len(inverse))
    for _ in range(_POWER_STEPS):
        u /= np.linalg.norm(u) or 1.0
        error = dtrmv(inverse, factor.times(u) / scale) - u
        u = factor.transposed_times(dtrmv(inverse, error, trans=1) / scale) - error
    return float(np.linalg.norm(error))
