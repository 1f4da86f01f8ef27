"""The Kronecker factor, with the further ties that the reverse map puts between A's entries."""

import math

import torch
from torch import Tensor

from ...maps import eye_like, side_by_side, split_blocks
from ._factors import zeros
from ._structured import Kronecker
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

    def _maps(self, root_change: Tensor | None, *, learn: bool) -> tuple[Tensor, Tensor, Tensor]:
        own = self.transpose_weight, self.root_weight, self.lag_weights
        transpose_weight, root_weight, lag_weights = own if learn else (x.detach() for x in own)
        root_change = torch.zeros_like(transpose_weight[0]) if root_change is None else root_change
        sides = eye_like(root_change) + self.tuning.root_rate * root_weight * root_change
        return self.tuning.spread_rate * transpose_weight.tril(-1), sides, lag_weights * self.later

    def _mix(self, wide: Tensor, root_change: Tensor | None) -> Tensor:
        transpose_weight, sides, lag_weights = self._maps(root_change, learn=True)
        x = split_blocks(wide)
        x = sides[0] @ (x + transpose_weight * x.mT) @ sides[1]
        return side_by_side(x + _from_later(lag_weights, x))

    def _unmix(self, wide: Tensor, root_change: Tensor | None) -> tuple[Tensor, Tensor | float]:
        transpose_weight, sides, lag_weights = self._maps(root_change, learn=False)
        x = mixed = split_blocks(wide)
        for _ in range(len(x) - 1):  # each pass puts one more lag right
            x = mixed - _from_later(lag_weights, x)
        inverses = torch.linalg.inv_ex(sides).inverse
        x = inverses[0] @ x @ inverses[1]
        log_det = len(wide) * torch.linalg.slogdet(sides).logabsdet.sum()
        return side_by_side(x - transpose_weight * x.mT), log_det


def _from_later(lag_weights: Tensor, x: Tensor) -> Tensor:
    terms = lag_weights @ torch.stack([x.mT, x, x]).flatten(1, 2)
    flipped, straight, other = terms.view(3, *x.shape)
    return flipped + straight + other.mT
