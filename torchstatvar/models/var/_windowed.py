"""The model behind ``fit``, for a minibatch of windows or of a panel's members."""

import pyro
from torch import Tensor

from ...distributions import VAR
from ...maps import Dynamics
from ._gaussian import GaussianVAR

PLATE = "sequences"


class WindowedModel:
    """Sequences that share the VAR and the mean of ``model``, and are otherwise independent.

    A window's first ``overlap`` rows belong to the one before, so their density is divided out.
    With at least p complete ones, the windows' densities multiply to that of the whole series.

    Args:
        model: the prior, and all the rows on the fitted scale.
        centre: ``(m,)`` what to subtract from a batch, to put it on that scale.
        scale: ``(m,)`` what to divide it by.
        whole: whether every batch is just the one series that ``model`` holds.
    """

    def __init__(self, model: GaussianVAR, centre: Tensor, scale: Tensor, *, whole: bool) -> None:
        self.model, self.centre, self.scale, self.whole = model, centre, scale, whole

    def __call__(self, y: Tensor, overlap: int = 0) -> None:
        if self.whole:
            self.model()
            return
        dyn, coef, _ = self.model.sample_parameters()
        assert isinstance(dyn, Dynamics)
        y, loc = (y - self.centre) / self.scale, None if coef is None else coef[0]
        density = VAR(dyn, y.shape[-2], loc).log_prob(y)
        if overlap:
            density = density - VAR(dyn, overlap, loc).log_prob(y[..., :overlap, :])
        with pyro.plate(PLATE, len(y)):
            pyro.factor("y", density)
