"""Sampling a VAR's path through its innovations."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.reparam.reparam import Reparam
from torch import Tensor

from ..maps import Dynamics
from ..process import innovations, simulate
from ._stand_ins import Whitening, stand_ins
from ._var import VAR


class InnovationReparam(Reparam):
    """Sample a latent :class:`VAR` site through its standardised errors.

    The site ``x`` becomes a function of ``x_innovations``, and the model stays the same. With no
    argument these are the one-step errors, which are independent standard normal whatever the
    dynamics. That removes the funnel between a path and its dynamics, and suits observations that
    say very little of the path. Told of the observations, it standardises the path given them,
    which suits small and large counts alike.

    Args:
        counts: ``(..., duration, m)`` counts whose rates are about ``exposure * exp(x)``, with NaN
            where there is none.
        exposure: positive numbers that broadcast with the counts.
        readings: for any other likelihood, in place of ``counts``: a ``Normal`` that resembles it
            as a function of each cell of x. Its sd is infinite where a cell was not observed.

    >>> import torchstatvar as tsv
    >>> @pyro.poutine.reparam(config={"x": InnovationReparam(torch.ones(5, 2))})
    ... def model():
    ...     pyro.sample("x", VAR(tsv.to_var(torch.zeros(1, 2, 2), torch.eye(2)), duration=5))
    >>> pyro.poutine.trace(model).get_trace().nodes["x_innovations"]["value"].shape
    torch.Size([5, 2])
    """

    readings: torch.distributions.Normal | None = None

    def __init__(
        self,
        counts: Tensor | None = None,
        exposure: Tensor | float = 1.0,
        *,
        readings: torch.distributions.Normal | None = None,
    ) -> None:
        if counts is None:
            self.readings = readings
            return
        counts = torch.as_tensor(counts).double()
        if readings is not None or counts.dim() < 2:
            raise ValueError("Give counts of shape (..., duration, m), or readings, but not both.")
        for at in ((counts < 0) | (counts.frac() > 0) | counts.isinf()).nonzero().tolist():
            raise ValueError(
                f"counts{at} is {counts[*at]:.15g}, which is no count. Use NaN for a gap."
            )
        if not (counts.isnan() | (torch.as_tensor(exposure) > 0)).all():
            raise ValueError("exposure must be positive wherever there is a count.")
        self.readings = stand_ins(counts, exposure)[1]

    def apply(self, msg: Any) -> Any:
        """Replace a site by its innovations. ``pyro.poutine.reparam`` calls this.

        Args:
            msg: Pyro's message for a latent site whose distribution is a :class:`VAR`.

        Returns:
            The site's new "fn", "value" and "is_observed", which make it a deterministic one.
        """
        name, value, given = msg["name"], msg["value"], self.readings
        law, event_dim = self._unwrap(msg["fn"])
        if not isinstance(law, VAR):
            raise ValueError(
                f"InnovationReparam is for a VAR, but the site {name!r} is a {type(law).__name__}."
            )
        if msg["is_observed"]:
            raise ValueError(f"InnovationReparam is for latent sites, but {name!r} is observed.")
        standard: Any
        if given is None:
            standard = dist.Normal(law.dyn.phi.new_zeros(()), 1.0, validate_args=False)
            standard = standard.expand(law.shape()).to_event(2)
            to_noise = lambda x: innovations(law.dyn, law._shift(x, -1))  # noqa: E731
            to_path = lambda x: law._shift(simulate(law.dyn, x))  # noqa: E731
        elif isinstance(law.dyn, Dynamics) and given.batch_shape[-2:] == law.event_shape:
            readings, weights = (x.to(law.dyn.phi) for x in (given.loc, given.scale**-2))
            loc = 0.0 if law.loc is None else law.loc
            to_noise = Whitening(law.dyn, loc, readings.where(weights > 0, 0.0), weights)
            to_path = to_noise.inv
            standard = dist.TransformedDistribution(law, [to_noise], validate_args=False)
        else:
            raise ValueError(
                f"With observations of shape {tuple(given.batch_shape)}, the site {name!r} needs "
                f"constant dynamics and as many rows and series, but has {type(law.dyn).__name__} "
                f"and {tuple(law.event_shape)}. Use InnovationReparam() with no arguments."
            )
        # An initialiser's value for the path becomes one for its innovations.
        noise = pyro.sample(
            f"{name}_innovations",
            self._wrap(standard, event_dim),
            obs=None if value is None else to_noise(value),
            infer={"is_observed": False},
        )
        value = to_path(noise) if value is None else value
        point = dist.Delta(value, event_dim=event_dim, validate_args=False).mask(False)
        return {"fn": point, "value": value, "is_observed": True}
