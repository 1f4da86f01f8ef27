"""Coordinates in which members are near standard normal, whatever the population and the spreads.

A guide pays for every member that is not, and pays more the wider the spread. Over many members
that adds up, so in rougher coordinates SVI shrinks any spread that the data hardly fix.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._evidence import MemberEstimates

_MAX_SIZE = 200  # of a member whose entries are tied: that takes two gradients for each of them
_MAX_TIES = 2**21  # in all the members, each of which costs a little in every step


class Coordinates(NamedTuple):
    """Each member's log likelihood as a quadratic. The model is the same whatever this says.

    Attributes:
        pull: ``(member, size)`` its slope in an entry, where that and the later ones are zero.
        precision: ``(member, size)`` minus its curvature in each entry.
        ties: ``(member, size, size)`` the same for pairs, above the diagonal; or None, if left out.
    """

    pull: Tensor
    precision: Tensor
    ties: Tensor | None = None

    @classmethod
    def near(cls, estimates: MemberEstimates, centre: Tensor, spread: Tensor) -> "Coordinates":
        """From the likelihoods' slopes over the region that ``estimates`` give each member."""
        rough = cls(estimates.precision * estimates.estimate, estimates.precision)
        (loc, scale), (count, size) = estimates.frame(centre, spread), rough.pull.shape
        if size > _MAX_SIZE or count * size**2 > _MAX_TIES:
            return rough
        # Hartley's rows are orthogonal, and each moves every entry by about one sd.
        angles = 2 * math.pi / size * torch.arange(size).to(loc)
        angles = angles[:, None] * torch.arange(size).to(loc)
        moves = angles.cos() + angles.sin()
        up, down = (
            torch.stack([estimates.slope(loc + scale * x) * scale for x in side], -1)
            for side in (moves, -moves)
        )
        known = (up + down).isfinite().all(2, keepdim=True).all(1, keepdim=True)
        curvature = ((down - up) @ moves / (2 * size)).where(known, 0)
        strengths, axes = torch.linalg.eigh((curvature + curvature.mT) / 2)
        axes = axes / scale[..., None]
        information = axes * strengths.relu()[:, None] @ axes.mT
        pull = (up + down).mean(-1) / (2 * scale) + (information.triu() @ loc[..., None])[..., 0]
        return cls(
            pull.where(known[..., 0], rough.pull),
            information.diagonal(0, 1, 2).where(known[..., 0], rough.precision),
            information.triu(1),
        )

    def deviations(self, centre: Tensor, spread: Tensor, raw: Tensor) -> tuple[Tensor, Tensor]:
        """The members less the ``centre``, and the log prior density of their ``raw`` coordinates.

        From the last entry to the first, each is placed by its posterior given those placed so far.
        """
        precision = self.precision + spread**-2
        pull = self.pull - self.precision * centre + raw * precision.sqrt()
        if self.ties is None:
            found = pull / precision
        else:
            system, pull = self.ties + precision.diag_embed(), pull - self.ties @ centre
            found = torch.linalg.solve_triangular(system, pull[..., None], upper=True)[..., 0]
        terms = (found / spread).square() + (self.precision * spread.square()).log1p()
        return found, -(terms.sum() + raw.numel() * math.log(2 * math.pi)) / 2
