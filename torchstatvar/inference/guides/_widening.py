"""Giving a fitted guide back the variance that the ELBO takes from it.

Where the posterior ties coordinates together in ways that the guide cannot, the ELBO settles on
their variances given the others, which are too small. In the guide's own standard coordinates, let
the posterior's precision be I + E. The optimum leaves E no diagonal, so to second order a true
variance is ``1 + (E E)[i, i]``. That is one plus the variance of the gradient of ``log p - log q``,
which a few draws measure well when it is averaged over all the entries of A.
"""

import contextlib
import math

import pyro
import torch

from ..._errors import DomainError
from ...parts import Model, isolated
from ._guide import Guide
from ._structured import Kronecker

_ENTRIES = 20_000  # gradients of single entries, whose mean square is then known to a few percent
_DRAWS = (8, 64)  # the fewest and the most
_MAX_STATE = 160  # m p; a larger guide omits more ties, and no exact posterior has checked it
_MAX_EXCESS = 1.0  # of the variance, beyond which the second order says only that it is large


def widen(model: Model, guide: Guide, seed: int) -> list[float]:
    """Scale the noise of each set of coefficient matrices in ``guide``, and return the factors."""
    parts = [
        (factor, span)
        for factor, span in guide.coefficient_spans()
        if not isinstance(factor, Kronecker) or len(factor.column_factor) <= _MAX_STATE
    ]
    if not parts:
        return []
    shifts, squares = [factor.shift.requires_grad_() for factor, _ in parts], []
    with isolated(seed, model.device), pyro.validation_enabled(False):
        for _ in range(min(max(_ENTRIES // len(shifts[0]), _DRAWS[0]), _DRAWS[1])):
            # As in training, a draw may be beyond the model's range.
            with contextlib.suppress(DomainError, torch.linalg.LinAlgError):
                grads = zip(torch.autograd.grad(guide.loss(model), shifts), parts, strict=True)
                squares.append(torch.stack([x[span].square().mean() for x, (_, span) in grads]))
    if not squares:
        return []
    excess = torch.stack(squares).nanmedian(0).values  # lest one draw from the far tail decide
    widths = (1 + excess.nan_to_num().clamp(max=_MAX_EXCESS)).sqrt().tolist()
    with torch.no_grad():
        for (factor, span), width in zip(parts, widths, strict=True):
            if isinstance(factor, Kronecker):  # whose noise is mixed, and so has one width
                factor.widen(width)
            else:
                factor.log_scale[span] += math.log(width) / guide.tuning.spread_rate
    return widths
