"""``load``: whatever was saved, without running any code from the file."""

import os
from typing import Any

from ..results import Fit, as_result, files


def load(path: str | os.PathLike[str], **parts: Any) -> Any:
    """Open a fit, a panel or a deep model that this release or an earlier one saved.

    No code is run, so a deep model's file holds the weights of your own networks, but not the
    networks. Build them again, with any weights, and pass them.

    Args:
        path: the file, or a folder that holds ``fit.nc``.
        **parts: those of ``decoder``, ``encoder``, ``drive``, ``dynamics_net``, ``observations``
            and ``prior`` that were your own, as they were given to the deep model.

    Returns:
        A :class:`Fit`, a :class:`Panel` or a ``DeepStateSpace``, on the CPU.
    """
    saved: Any = files.read(path)
    if isinstance(saved, files.Network):
        from ..models import DeepStateSpace, rebuild

        return rebuild(DeepStateSpace, saved, parts, str(path))
    if parts:
        raise TypeError(f"{path} is a fit, and not a deep model: leave out {', '.join(parts)}.")
    if saved.guide is not None:
        from ..inference.guides import rebuild_guide

        saved.guide = rebuild_guide(*saved.guide)
    return as_result(Fit(**vars(saved)))
