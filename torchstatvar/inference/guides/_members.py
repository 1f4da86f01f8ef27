"""The factor for a panel's members, which are independent of each other but not within."""

import torch
from torch import Tensor

from ._factors import Diagonal, Noise, Score, zeros
from ._triangles import solve_triangle, times_triangle
from ._tuning import Tuning


class Members(Diagonal):
    """``z[i] = loc[i] + scale[i] * (L @ noise[i])`` for each of ``count`` members.

    The unit lower triangle L is shared, so every step sees as many draws of it as there are
    members. Without it, the means of correlated series would come out too sure.
    """

    def __init__(
        self, loc: Tensor, scale: Tensor, is_hyper: Tensor, tuning: Tuning, count: int
    ) -> None:
        super().__init__(loc, scale, is_hyper, tuning)
        self.shape = count, len(loc) // count
        self.column_factor = zeros(loc, self.shape[1], self.shape[1])

    def draw(self, noise: Noise, *, scored: bool) -> tuple[Tensor, Score | None]:
        (loc, scale), white = self.current(), noise(*self.shape)
        mixed, lower = times_triangle(white, self.column_factor, self.triangle_rate(self.shape[1]))
        z = torch.addcmul(loc, scale, mixed.flatten())
        if not scored:
            return z, None
        with torch.no_grad():
            descent = solve_triangle(white, lower).flatten() / scale
            return z, Score(white.square().sum(), scale.log().sum(), len(z), descent)
