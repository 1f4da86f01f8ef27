"""What a part of a model is, and how it names and scales its draws."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..data import Scaling
from ..maps import Root
from ._data import Data
from ._model import GuidePlan, Values
from ._spec import Spec

Parameters = dict[str, Any]
"""What the parts have sampled so far: tensors by name, and the VAR's dynamics as "dyn"."""

Arrays = dict[str, np.ndarray]
_OF_THE_VAR = ("row", "col", "state")


class Array(NamedTuple):
    """How a posterior holds one quantity.

    Attributes:
        axes: their names. "row", "col" and "state" run over the VAR's variables, which are the
            series unless there are factors.
        powers: for each axis, the power of a series' unit that the quantity has along it.
        internal: whether a summary leaves it out.
        derived: whether it follows from others, and so says nothing more of convergence.
    """

    axes: tuple[str, ...] = ()
    powers: tuple[int, ...] = ()
    internal: bool = False
    derived: bool = False

    def under(self, spec: Spec) -> "Array":
        """With the axis "state" given its name. Factors have no units."""
        state = "factor" if spec.factors else "series"
        plain = spec.factors and set(self.axes) & set(_OF_THE_VAR)
        axes = tuple(state if axis == "state" else axis for axis in self.axes)
        return self._replace(axes=axes, powers=() if plain else self.powers)

    def unit(self, scale: np.ndarray) -> np.ndarray:
        """What takes it from the fitted scale to the data's units, given each series' ``scale``."""
        unit = np.ones(())
        for power in self.powers:
            unit = unit[..., None] * (scale**power if power else 1)
        return unit


class Part:
    """One part of a model: its sites, their starts, and what a posterior keeps of them.

    Only ``sample`` must be written. It must take tensors with any leading axes of draws.

    Args:
        data: the table.

    Attributes:
        arrays: what it adds to a posterior.
        sites: the names of its Pyro sites, where they are not those of its arrays.
        size: about how many numbers it adds for the data to determine.
        peaks: from how many starts an optimiser should seek the maximum.
    """

    arrays: ClassVar[dict[str, Array]] = {}
    sites: ClassVar[tuple[str, ...]] = ()
    size = 0.0
    peaks = 1

    def __init__(self, data: Data) -> None:
        self.data, self.spec = data, data.spec

    @classmethod
    def check_size(cls, shape: tuple[int, int], spec: Spec, engine: str, draws: int) -> None:
        """Refuse a fit to ``(rows, series)`` that is too large, before anything is allocated."""

    def sample(self, values: Parameters) -> Parameters:
        """Sample the part's sites, given the ``values`` of earlier parts, and give its own."""
        return {}

    def start(self, guess: Values) -> Values:
        """Its sites near the mode, beside the ``guess`` of earlier parts; by default, medians."""
        return {}

    def units(self) -> Values:
        """The size of a large move in a site's unconstrained coordinates, where it is not one."""
        return {}

    def prepare_guide(self, plan: GuidePlan) -> None:
        """Add where a guide begins for its sites."""
        plan.guess |= self.start(plan.guess)

    def describe(self, found: Values, values: Parameters, sites: Values) -> Values:
        """What a posterior holds of a draw. ``found`` has the ``values`` that ``arrays`` name."""
        return found

    def complete(self, arrays: Arrays, scaling: Scaling) -> Arrays:
        """The ``arrays`` of some draws, which are in the data's units, with any that follow."""
        return arrays

    def coordinates(self) -> Mapping[str, Any]:
        """The labels of its axes that are not the table's."""
        return {}

    def without_prior(self, root: Root) -> "Part":
        """The part in the coordinates that suit an optimiser, which ignores every prior."""
        return self

    def restart(self, guess: Values, attempt: int, rng: np.random.Generator) -> Values:
        """As ``start``, for the optimiser's start of this number."""
        return self.start(guess)

    def problems(self, maximum: Values, *, converged: bool) -> list[str]:
        """What is wrong with a maximum of the likelihood, in words, each with its remedy."""
        return []


def sample_flat(name: str, like: Tensor) -> Tensor:
    """A real site of this shape that has no density of its own."""
    flat = dist.Normal(torch.zeros_like(like), like.new_ones(())).mask(False)
    return pyro.sample(name, flat.to_event(like.dim()))
