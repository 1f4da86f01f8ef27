"""The one switch: whether CPU tensors may take the compiled path."""

import os

_compiled = os.environ.get("TORCHSTATVAR_COMPILED", "1").lower() not in ("0", "false", "no", "off")


def compiled_enabled() -> bool:
    """Whether the compiled path is switched on."""
    return _compiled


class use_compiled:
    """Switch the compiled CPU path on or off, for good or as a context manager.

    It starts on, unless the environment has ``TORCHSTATVAR_COMPILED=0``.

    Args:
        enabled: True for the compiled kernels, and False for plain torch. The switch is thrown
            at once, and leaving a ``with`` block puts it back.

    >>> import torch, torchstatvar as tsv
    >>> with tsv.use_compiled(False):
    ...     dyn = tsv.to_var(torch.zeros(1, 2, 2), torch.eye(2))
    """

    def __init__(self, enabled: bool) -> None:
        global _compiled
        self._previous, _compiled = _compiled, bool(enabled)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        use_compiled(self._previous)
