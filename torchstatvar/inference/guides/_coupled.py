"""The Kronecker factor, with the further ties that the reverse map puts between A's entries."""

import math

import torch
from torch import Tensor

from ...maps import eye_like, side_by_side, split_blocks
from ._factors import zeros
from ._structured import Kronecker, Unmix
from ._tuning import Tuning


class Coupled(Kronecker):
    """The Kronecker noise ``X_1 ... X_p``, passed through three triangular maps.

    1. Each entry below the diagonal takes a share of the one opposite.
    2. ``X_s`` becomes ``(I + u_s F) X_s (I + v_s F)``: the roots act on the noise too, not only on
       the mean of A.
    3. ``X_s`` gains ``G X_r' + X_r' H + L X_r`` from each later lag r, since the backward recursion
       works with P', and the root at lag s depends on the later A's.

    The last has ``3 p^2 m^2`` parameters and takes p passes to undo, so large models go without.
    """

    later: Tensor

    def __init__(
        self, loc: Tensor, scale: Tensor, is_hyper: Tensor, tuning: Tuning, order: Tensor
    ) -> None:
        super().__init__(loc, scale, is_hyper, tuning, order)
        m, p = len(order), order.shape[1] // len(order)
        self.transpose_weight, self.root_weight = zeros(loc, p, m, m), zeros(loc, 2, p, 1, 1)
        self.lag_weights = zeros(loc, 3, p * m, p * m)
        later = torch.kron(loc.new_ones(p, p).triu(1), loc.new_ones(m, m))
        self.register_buffer(
            "later", later * (self.tuning.spread_rate / math.sqrt(m)), persistent=False
        )

    def _mix(self, wide: Tensor, root_change: Tensor | None) -> tuple[Tensor, Unmix]:
        x, dtype = split_blocks(wide), wide.dtype
        root_change = torch.zeros_like(x[0]) if root_change is None else root_change
        share = self.tuning.spread_rate * self.transpose_weight.tril(-1).to(dtype)
        turn, ties = self.root_weight.to(dtype), (self.lag_weights * self.later).to(dtype)
        sides = torch.addcmul(eye_like(x), turn, root_change, value=self.tuning.root_rate)
        left, right = sides
        turned = left @ torch.addcmul(x, share, x.mT) @ right

        def unmix(descent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            inverses = torch.linalg.inv_ex(sides).inverse.mT
            own = split_blocks(descent)
            own = inverses[0] @ (own - (share * own).mT) @ inverses[1]
            m, total = len(wide), own
            for _ in range(len(x) - 1):  # each pass puts one more lag right
                terms = ties.mT @ torch.stack([total, total, total.mT]).flatten(1, 2)
                flipped, straight, other = terms.view(3, *x.shape)
                total = own - flipped.mT - straight - other
            # A side moves the noise that a given draw implies, and has a log determinant.
            moved = (own @ turned.mT) @ inverses[0], inverses[1] @ (turned.mT @ own)
            through = (torch.stack(moved).sub(inverses, alpha=m) * turn).sum((0, 1))
            log_det = m * torch.linalg.slogdet(sides).logabsdet.sum()
            return side_by_side(total), log_det, through * -self.tuning.root_rate

        terms = ties @ torch.stack([turned.mT, turned, turned]).flatten(1, 2)
        flipped, straight, other = terms.view(3, *x.shape)
        return side_by_side(turned + flipped + straight + other.mT), unmix
