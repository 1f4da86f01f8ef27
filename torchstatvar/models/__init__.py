"""The deep state-space model."""

from ._saving import rebuild
from ._state_space import DeepStateSpace

__all__ = ["DeepStateSpace"]
