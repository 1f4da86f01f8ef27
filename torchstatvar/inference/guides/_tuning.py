"""The constants that give a guide's parameters their meaning, and so are saved with them."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Tuning(NamedTuple):
    """How a guide is laid out, and the units in which its parameters move.

    Attributes:
        spread_rate: the unit of every parameter of spread. Spreads move more slowly than
            locations, as their gradients say less.
        root_rate: the unit of the weights by which Sigma's root acts on A's noise. The root's
            change is of norm sqrt(m), and turns the noise by a small fraction of that.
        dense_rate: a factor on the correlations of a dense factor, before it is slowed for its
            length; it is one at a length of 16.
        min_coupled_series: with fewer series, the ties between lags gain nothing.
        max_coupled_state: above this m p they cost too much.
        max_dense_hyper: the hyperparameters that share a full covariance. One draw a step cannot
            teach a larger one.
        max_dense_other: likewise for the other sites, whose posterior is nearer to normal.
        max_shift: the sds that a location may move in a step, at a learning rate of one.
        rebase_every: the steps between moves of the frame, each of which costs an SVD.
    """

    spread_rate: float
    root_rate: float
    dense_rate: float
    min_coupled_series: int
    max_coupled_state: int
    max_dense_hyper: int
    max_dense_other: int
    max_shift: float
    rebase_every: int


# What a file means if it does not say. Never change a value here. A new constant gets the value
# under which guides behave as they did before it existed.
WHEN_ABSENT = Tuning(
    spread_rate=0.3,
    root_rate=0.03,
    dense_rate=2,
    min_coupled_series=8,
    max_coupled_state=160,
    max_dense_hyper=48,
    max_dense_other=1000,
    max_shift=6,
    rebase_every=10,
)

# What a new guide gets. To retune, write ``WHEN_ABSENT._replace(spread_rate=...)``.
TUNING = WHEN_ABSENT


def read_tuning(saved: Mapping[str, Any]) -> Tuning:
    """The tuning that a file holds, completed with what was added since."""
    if unknown := saved.keys() - Tuning._fields:
        raise ValueError(
            f"The guide was saved with {sorted(unknown)}, which this release does not know. "
            "Upgrade torchstatvar."
        )
    return WHEN_ABSENT._replace(**saved)
