"""The Kronecker factor, with the further ties that the reverse map puts between A's entries."""

import math

import torch
from torch import Tensor

from ...maps import eye_like, side_by_side, split_blocks
from ._factors import SPREAD_RATE, zeros
from ._structured import Kronecker

_TURN_RATE = 0.03  # the tilt is of norm sqrt(m), and turns the noise by a small fraction of that


class Coupled(Kronecker):
    """The Kronecker noise ``X_1 ... X_p``, passed through three triangular maps.

    1. Each entry below the diagonal takes a share of its mirror image.
    2. ``X_s`` becomes ``(I + u_s F) X_s (I + v_s F)``: the roots turn the noise too, not only the
       mean of A.
    3. ``X_s`` gains ``G X_r' + X_r' H + L X_r`` from each later lag r, since the backward recursion
       works with P', and the root at lag s depends on the later A's.

    The last has ``3 p^2 m^2`` parameters and takes p passes to undo, so large models go without.
    """

    later: Tensor

    def __init__(self, loc: Tensor, scale: Tensor, roaming: Tensor, order: Tensor) -> None:
        super().__init__(loc, scale, roaming, order)
        m, p = len(order), order.shape[1] // len(order)
        self.mirror, self.turn = zeros(loc, p, m, m), zeros(loc, 2, p, 1, 1)
        self.ties = zeros(loc, 3, p * m, p * m)
        later = torch.kron(loc.new_ones(p, p).triu(1), loc.new_ones(m, m))
        self.register_buffer("later", later * (SPREAD_RATE / math.sqrt(m)), persistent=False)

    def _maps(self, tilt: Tensor | None, *, learn: bool) -> tuple[Tensor, Tensor, Tensor]:
        own = self.mirror, self.turn, self.ties
        mirror, turn, ties = own if learn else (x.detach() for x in own)
        tilt = torch.zeros_like(mirror[0]) if tilt is None else tilt
        turns = eye_like(tilt) + _TURN_RATE * turn * tilt
        return SPREAD_RATE * mirror.tril(-1), turns, ties * self.later

    def _mix(self, wide: Tensor, tilt: Tensor | None) -> Tensor:
        mirror, turns, ties = self._maps(tilt, learn=True)
        x = split_blocks(wide)
        x = turns[0] @ (x + mirror * x.mT) @ turns[1]
        return side_by_side(x + _from_later(ties, x))

    def _unmix(self, wide: Tensor, tilt: Tensor | None) -> tuple[Tensor, Tensor | float]:
        mirror, turns, ties = self._maps(tilt, learn=False)
        x = mixed = split_blocks(wide)
        for _ in range(len(x) - 1):  # each pass puts one more lag right
            x = mixed - _from_later(ties, x)
        inverses = torch.linalg.inv_ex(turns).inverse
        x = inverses[0] @ x @ inverses[1]
        log_det = len(wide) * torch.linalg.slogdet(turns).logabsdet.sum()
        return side_by_side(x - mirror * x.mT), log_det


def _from_later(ties: Tensor, x: Tensor) -> Tensor:
    flipped, straight, other = (ties @ torch.stack([x.mT, x, x]).flatten(1, 2)).view(3, *x.shape)
    return flipped + straight + other.mT
