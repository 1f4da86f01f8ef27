"""Standard errors from the observed information, carried to any result by the delta method."""

import numpy as np

from ..density import Likelihood, LogDensity, curvature

_STEP = 1e-4  # of a difference, in coordinates whose unit is about one standard error
# Differences of gradients are central, and this many times longer: where a series has next to no
# error, a gradient has only six digits.
_WIDE = 100.0
_FLAT = 1e-4  # curvature below this is an error of the differences, or a hundred such units
_MOVES = 1e-2  # a result that moves this many of its errors along a flat unit is not identified

Results = dict[str, np.ndarray]


def one_error_away(likelihood: Likelihood, surface: LogDensity, z: np.ndarray) -> Results | None:
    """The results, to first order, one standard error from ``z`` along each principal axis.

    Any linear function of them has as its variance the sum of its squared changes. Entries that the
    likelihood does not determine are NaN. If ``z`` is no maximum there is no answer.
    ``surface`` is the likelihood, perhaps compiled.
    """
    blocks = _blocks(likelihood)
    above, below = (curvature(surface, z, np.full(len(z), x), blocks) for x in (_WIDE, -_WIDE))
    if above is None or below is None:
        return None
    strengths, axes = np.linalg.eigh((above + below) / (2 * _WIDE**2))
    if strengths[0] < -100 * _FLAT:
        return None
    flat = strengths < _FLAT
    errors = np.where(flat, 1, strengths) ** -0.5
    moved = likelihood.constrain(np.vstack([z, z + _STEP * axes.T]))
    results = {}
    for name, x in moved.items():
        changes = ((x[1:] - x[0]).T / _STEP * errors).T
        spread = np.sqrt(np.square(changes[~flat]).sum(0))
        free = (np.abs(changes[flat]) > _MOVES * spread).any(0)
        results[name] = np.where(free, np.nan, x[0] + changes[~flat])
    return results


def _blocks(likelihood: Likelihood) -> np.ndarray:
    """The coordinates of each series, one series a row, if nothing links the series."""
    places, blocks = np.arange(len(likelihood.start)), []
    for name, axis in likelihood.model.unlinked_axes().items():
        if site := likelihood.sites.get(name):
            own = places[site.span].reshape(site.shape).swapaxes(0, axis)
            blocks.append(own.reshape(len(own), -1))
    return np.hstack(blocks or [np.empty((0, 0), int)])
