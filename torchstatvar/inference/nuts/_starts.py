"""Where a chain starts, and whether it is stuck far below a better place."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._errors import MODEL_ERRORS, DomainError
from ..density import BOX, Climb, Density, LogDensity, has_density

_DISPERSAL = 0.5  # of a start near a model's own estimate, in its units: several posterior sds
_MAX_CLIMBS, _COORDINATES = 8, 200  # in a search for the mode, and in all of its starts together
_GRADIENTS = 300  # for a search by L-BFGS: a few hundredths of what a chain takes
_FAR = 10.0  # a place with e^-10 of another's probability would get hardly a draw in a whole run
_PROBES, _PROBE_STEP = 8, 1e-3  # directions in which the curvature is measured, and how far
_FLAT = 1e-18  # so that an axis with no curvature counts as a thousand wide, and not as endless


def narrow_start(density: Density, rng: np.random.Generator) -> np.ndarray:
    """A model's own estimate, moved at random so that R-hat means something."""
    return _drawn_in(density, lambda size: _DISPERSAL * rng.standard_normal(size))


def wide_start(density: Density, rng: np.random.Generator) -> np.ndarray:
    """A start in Stan's box, brought up the slope that it lies on.

    With many parameters the box is so far below the posterior that NUTS would spend its warm-up on
    the way, where L-BFGS takes a few gradients. It stops a little above the centre of the box,
    since the very top may be the neck of a funnel.
    """
    enough = density(density.start)[0] + len(density.start)
    return _climb(density, _in_box(density, rng), enough).z


def highest_point(density: Density, rng: np.random.Generator) -> np.ndarray:
    """The best mode that a short search finds, from ``density.start`` and from around it."""
    count = np.clip(_COORDINATES // len(density.start), 2, _MAX_CLIMBS)
    starts = [density.start, *(_in_box(density, rng) for _ in range(count - 1))]
    climbs = (_climb(density, z) for z in starts)
    return max(climbs, key=lambda climb: climb.value).z


def _in_box(density: Density, rng: np.random.Generator) -> np.ndarray:
    return _drawn_in(density, lambda size: rng.uniform(-BOX, BOX, size))


def _drawn_in(density: Density, move: Callable[[int], np.ndarray]) -> np.ndarray:
    """``density.start`` plus a random ``move``, which shrinks until the density is finite."""
    for shrink in [*0.7 ** np.arange(20), 0.0]:
        z = density.start + shrink * density.units * move(len(density.start))
        if has_density(density, z):
            return z
    density(z)  # an error of the model's own says more than the one below
    raise DomainError(
        "No starting point has a finite log density and gradient. Check that the prior allows "
        "series with little persistence, and keep standardize=True unless they are of order one."
    )


def _climb(density: LogDensity, z: np.ndarray, enough: float = math.inf) -> Climb:
    """L-BFGS, for a few hundred gradients or until the log density is ``enough``."""
    climb = Climb(density, z)

    def look() -> None:
        if climb.value >= enough:
            raise StopIteration

    # The search may step where no chain would, and the model may fail there.
    with contextlib.suppress(StopIteration, *MODEL_ERRORS), np.errstate(all="ignore"):
        look()
        climb.run(look, maxfun=_GRADIENTS, ftol=1e-6)
    return climb


def is_far_below(
    density: LogDensity, points: Sequence[np.ndarray], rival: np.ndarray, *, is_mode: bool
) -> bool:
    """Whether a chain's last ``points`` have next to no probability beside the point ``rival``.

    In n dimensions a draw lies up to n below its mode, and two draws differ by about sqrt(n). A low
    place can also be a wide one, as the mouth of a funnel is, so what is left of the gap must
    survive a comparison of the two volumes.
    """
    size = len(rival)
    usual = size * is_mode + 3 * math.sqrt(size)
    height = max((density(z)[0] for z in points[-_PROBES:]), default=math.inf)
    if not (gap := density(rival)[0] - height - usual) > _FAR:
        return False
    steps = _PROBE_STEP * np.random.default_rng(0).standard_normal((_PROBES, size))

    def log_volume(z: np.ndarray) -> float:
        """Up to a constant, the sum of the log widths of the density at ``z`` along its axes."""
        if not (grads := [density(x)[1] for x in z + steps if has_density(density, x)]):
            return -math.inf
        return -np.log(np.square(grads - density(z)[1]).mean(0) + _FLAT).sum() / 4

    return gap + log_volume(rival) - log_volume(points[-1]) > _FAR
