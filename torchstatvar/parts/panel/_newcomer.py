"""A new member's parameters given its rows, under each draw of the population."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...data import Scaling
from ...maps import Dynamics, Root, to_var
from .._law import Rows, as_float64
from ._evidence import weigh_rows
from ._law import PanelLaw, member_in_data_units
from ._rows import MemberRows, least_variances
from ._vector import Centre, Parts


class Newcomer:
    """One posterior for each draw of ``law``, in coordinates where it is near standard normal.

    Args:
        law: draws of the population.
        rows: the new member's.
        others: the ``(n, m)`` series of the members that were fitted.
        scaling: the panel's.
        root: and its root.

    Attributes:
        shape: ``(draw, size)``, that of a point.
    """

    def __init__(
        self, law: PanelLaw, rows: Rows, others: Sequence[np.ndarray], scaling: Scaling, root: Root
    ) -> None:
        self.scaling, self.root, self.mean = scaling, root, "mean_spread" in law.arrays
        origin, unit, exog_centre, exog_scale = map(as_float64, scaling)
        x = (as_float64(rows.exog) - exog_centre) / exog_scale
        x = torch.cat([x.new_ones(len(x), int(self.mean)), x], 1)
        a, sigma = law.read("a"), law.read("sigma") / unit / unit[:, None]
        least = least_variances([(as_float64(y) - origin) / unit for y in others])
        self.rows = MemberRows([(as_float64(rows.values) - origin) / unit], [x], a.shape[1], least)

        def read(name: str, *shape: int) -> Tensor:
            return law.read(name) if name in law.arrays else a.new_zeros(len(a), *shape)

        def as_coef(level: Tensor, slopes: Tensor) -> Tensor:
            level = level[:, None][:, : int(self.mean)]
            return torch.cat([level, slopes * exog_scale[:, None]], 1) / unit

        m = len(unit)
        beta = read("beta", 0, m)
        coef = as_coef(law.read("mean") + exog_centre @ beta - origin, beta)
        self.centre = Centre.of(a, coef, sigma)
        self.spread = Parts(
            law.read("spread"),
            as_coef(read("mean_spread", m), read("beta_spread", 0, m)),
            law.read("noise_spread"),
            read("correlation_spread")[:, None].expand_as(self.centre.parts.links),
        ).join()
        evidence = weigh_rows(
            self.rows, a.mean(0), coef.mean(0), sigma.mean(0), root, mean=self.mean
        )
        self.loc, self.scale = evidence.frame(self.centre.parts.join(), self.spread)
        self.shape = self.loc.shape

    def _member(self, z: Tensor) -> tuple[Parts, Dynamics]:
        """With an axis of one member after that of the draws."""
        own = self.centre.parts.split(self.loc + self.scale * z)
        sigma = self.centre.sigma(own, self.rows.floor)
        return own, to_var(own.a[:, None], sigma[:, None], root=self.root, check=False)

    def log_density(self, z: Tensor) -> Tensor:
        """``(draw,)`` log posterior densities, each up to a constant."""
        own, dyn = self._member(z)
        prior = -((own.join() - self.centre.parts.join()) / self.spread).square().sum(-1) / 2
        return prior + self.rows.log_likelihood(dyn, own.coef[:, None])

    def describe(self, z: Tensor) -> dict[str, np.ndarray]:
        """What a panel keeps of a member, in the data's units."""
        own, dyn = self._member(z)
        values = {"a": own.a, "coef": own.coef, "phi": dyn.phi[:, 0], "sigma": dyn.sigma[:, 0]}
        arrays = {name: x.numpy(force=True) for name, x in values.items()}
        return member_in_data_units(arrays, self.scaling, mean=self.mean)
