"""The errors and warnings that callers may want to catch."""

import sys

MODEL_ERRORS = (ValueError, RuntimeError, IndexError)
"""What torch and Pyro raise at a point that a model does not suit."""


class DomainError(ValueError):
    """A value lies outside the model's domain, or beyond what its precision can hold.

    Inside Pyro's HMC and NUTS it counts as a divergence.

    Args:
        *args: the message, as for any exception.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        # Told at the last moment, Pyro need not be imported before this package, or at all.
        if integrator := sys.modules.get("pyro.ops.integrator"):
            integrator.register_exception_handler(
                "torchstatvar", _is_domain_error, warn_on_overwrite=False
            )


def _is_domain_error(error: Exception) -> bool:
    return isinstance(error, DomainError)


class ConvergenceWarning(UserWarning):
    """A fit ended, but its diagnostics say that it should not be trusted as it stands."""


class RangeWarning(RuntimeWarning):
    """A forward draw lies beyond what its precision can hold."""
