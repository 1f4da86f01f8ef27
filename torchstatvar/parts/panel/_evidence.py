"""Rough estimates of each member's parameters, from its own rows, as if its noise were Gaussian.

They only choose coordinates. The model is the same whatever they say.
"""

import torch
from torch import Tensor

from .._members import Members
from ._rows import members_likelihood
from ._vector import Pieces, Population, dynamics_from

_MAX_STEP = 0.5  # in an entry of A or of Z: one step of scoring is not to be trusted further


class MemberEstimates:
    """Moments for the means and the sds, and one step of scoring from a guess for the rest.

    A is a whitened coefficient: near zero, every pair of rows adds one to each entry's precision.

    Args:
        members: their rows.
        guess: at the population, with no axis of draws.

    Attributes:
        estimate: ``(member, size)``.
        precision: of each entry of that.
    """

    def __init__(self, members: Members, guess: Population) -> None:
        self.floor, self.guess, spec = members.floor, guess, guess.spec
        (a, coef, log_sd, links), count = guess.centre, len(members.ys)
        self.likelihood = members_likelihood(
            members, spec.of_rates._replace(noise="gaussian"), coef
        )
        levels, deviations, variance = members.around(coef, mean=spec.mean)
        usual, rho = self._moments()
        variance, known = variance.where(variance == variance, usual), variance == variance

        seen = [(y == y).to(y) for y in members.ys]
        squares = torch.stack([x.square().mT @ w for x, w in zip(members.xs, seen, strict=True)])
        products = torch.stack(
            [x.mT @ e.nan_to_num() for x, e in zip(members.xs, deviations, strict=True)]
        )
        coefs, coef_precision = coef.repeat(count, 1, 1), squares / variance[:, None]
        if spec.mean:
            independent = members.counts.clamp(max=1) + (members.counts - 1).relu() * (1 - rho) / (
                1 + rho
            )
            coefs[:, 0], coef_precision[:, 0] = coef[0] + levels, independent / variance

        if spec.factors:
            seen = [w.amax(1, keepdim=True).expand(-1, spec.factors) for w in seen]
        pairs = torch.stack(
            [
                torch.stack([w[s:].mT @ w[: max(len(w) - s, 0)] for s in range(len(a) + 1)])
                for w in seen
            ]
        )
        room = 1 + a.diagonal(0, -2, -1).square()
        row, col = torch.tril_indices(a.shape[1], a.shape[1], -1, device=a.device)[:, : len(links)]
        precision = Pieces(
            pairs[:, 1:] / (room[..., None] * room[..., None, :]),
            coef_precision,
            2 * (members.counts - 1) * known,
            4 * pairs[:, 0, row, col],
        )

        log_sd = log_sd + (variance / usual).log() / 2
        own = Pieces(a.repeat(count, 1, 1, 1), coefs, log_sd, links.repeat(count, 1))
        slopes = own.split(self.slope(own.join()))

        def step(slope: Tensor, information: Tensor) -> Tensor:
            return (slope / information.clamp(min=1)).clamp(-_MAX_STEP, _MAX_STEP)

        estimate = Pieces(
            a + step(slopes.a, precision.a),
            coefs + products / squares.clamp(min=1),
            log_sd,
            links + step(slopes.links, precision.links),
        )
        self.estimate, self.precision = estimate.join(), precision.join()

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Each series' variance and first autocorrelation, but for any modes or moving average."""
        values = self.guess.values
        gamma = dynamics_from(self.guess.spec, values["a"], None, values["sigma"]).gamma[:2]  # type: ignore[union-attr]
        if (loadings := values.get("loadings")) is None:
            now, later = gamma.diagonal(0, -2, -1)
        else:
            now, later = (loadings @ gamma * loadings).sum(-1)
        variance = now + values.get("measurement_sd", 0) ** 2
        return variance, later / variance

    @torch.enable_grad()
    def slope(self, vectors: Tensor) -> Tensor:
        """The gradient of each member's log likelihood, at its row of ``vectors``."""
        own = self.guess.member(
            vectors := vectors.detach().requires_grad_(), self.floor, check=False
        )
        total = (
            self.likelihood(self.guess.values | own).sum() + 0 * vectors.sum()
        )  # even with no rows
        return torch.autograd.grad(total, vectors)[0]

    def frame(self, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """About the mean and the sd of each entry, given the population and the member's rows.

        In these units members are nearly independent of the population, be they long or short.
        """
        weight = self.precision * spread.square()
        return (centre + weight * self.estimate) / (1 + weight), spread / (1 + weight).sqrt()
