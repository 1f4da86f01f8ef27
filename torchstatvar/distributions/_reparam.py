"""Sampling a VAR's path through its innovations."""

from typing import Any

import pyro
import pyro.distributions as dist
from pyro.infer.reparam.reparam import Reparam

from ..process import innovations, simulate
from ._var import VAR


class InnovationReparam(Reparam):
    """Sample a latent :class:`VAR` site through its standardised one-step errors.

    The site ``x`` becomes a function of ``x_innovations``, whose entries are independent standard
    normal whatever the dynamics. That removes the funnel between a path and its dynamics, so NUTS
    mixes when each observation says little about the path, as small counts do.

    >>> import torch, torchstatvar as tsv
    >>> @pyro.poutine.reparam(config={"x": InnovationReparam()})
    ... def model():
    ...     pyro.sample("x", VAR(tsv.to_var(torch.zeros(1, 2, 2), torch.eye(2)), duration=5))
    >>> pyro.poutine.trace(model).get_trace().nodes["x_innovations"]["value"].shape
    torch.Size([5, 2])
    """

    def apply(self, msg: Any) -> Any:
        """Replace a site by its innovations. ``pyro.poutine.reparam`` calls this.

        Args:
            msg: Pyro's message for a latent site whose distribution is a :class:`VAR`.

        Returns:
            The site's new "fn", "value" and "is_observed", which make it a deterministic one.
        """
        name, value = msg["name"], msg["value"]
        law, event_dim = self._unwrap(msg["fn"])
        if not isinstance(law, VAR):
            raise ValueError(
                f"InnovationReparam is for a VAR, but the site {name!r} is a {type(law).__name__}."
            )
        if msg["is_observed"]:
            raise ValueError(f"InnovationReparam is for latent sites, but {name!r} is observed.")
        standard = dist.Normal(law.dyn.phi.new_zeros(()), 1.0, validate_args=False)
        # An initialiser's value for the path becomes one for its innovations.
        noise = pyro.sample(
            f"{name}_innovations",
            standard.expand(law.shape()).to_event(event_dim),
            obs=None if value is None else innovations(law.dyn, law._shift(value, -1)),
            infer={"is_observed": False},
        )
        if value is None:
            value = law._shift(simulate(law.dyn, noise))
        point = dist.Delta(value, event_dim=event_dim, validate_args=False).mask(False)
        return {"fn": point, "value": value, "is_observed": True}
