"""Ready Pyro models and guides."""

from ._deep import DeepStateSpace

__all__ = ["DeepStateSpace"]
