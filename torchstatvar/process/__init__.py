"""What given dynamics imply: batched, differentiable functions of tensors."""

from ._likelihood import log_likelihood
from ._simulate import innovations, simulate

__all__ = ["innovations", "log_likelihood", "simulate"]
