"""The model behind ``fit``, for a minibatch of windows or of a panel's members."""

import pyro
import torch
from torch import Tensor

from ..._device import checks_are_deferred, defer
from ...distributions import VAR
from ...parts import SeriesModel
from ._elbo import PLATE


class WindowedModel:
    """Sequences that share the VAR and the mean of ``model``, and are otherwise independent.

    A window's first ``overlap`` rows belong to the one before, so their density is divided out.
    With at least p complete ones, the windows' densities multiply to that of the whole series.

    Args:
        model: the prior, and all the rows on the fitted scale.
        centre: ``(m,)`` what to subtract from a batch, to put it on that scale.
        scale: ``(m,)`` what to divide it by.
    """

    def __init__(self, model: SeriesModel, centre: Tensor, scale: Tensor) -> None:
        self.model, self.centre, self.scale = model, centre, scale

    def __call__(self, y: Tensor, overlap: int = 0) -> None:
        y = ((y - self.centre) / self.scale).reshape(-1, *y.shape[-2:])
        if not overlap and self._is_all_the_data(y):
            density = self.model.sample_and_score()  # whose cost need not grow with n
        else:
            values = self.model.sample_parameters()
            dyn, loc = values["dyn"], values["coef"][0] if "coef" in values else None
            density = VAR(dyn, y.shape[-2], loc).log_prob(y)
            if overlap:
                density = density - VAR(dyn, overlap, loc).log_prob(y[..., :overlap, :])
        with pyro.plate(PLATE, len(y)):
            pyro.factor("y", density)

    def _is_all_the_data(self, y: Tensor) -> bool:
        own = self.model.y[None]
        if y.shape != own.shape:
            return False
        same = torch.isclose(y, own, rtol=0, atol=0, equal_nan=True).all()
        if checks_are_deferred():  # in training, a batch of that shape can be nothing else
            defer(same)
            return True
        return bool(same)
