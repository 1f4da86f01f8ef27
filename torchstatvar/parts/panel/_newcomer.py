"""A new member's parameters given its rows, under each draw of the population."""

import torch
from torch import Tensor

from ..._device import deferred_checks
from .._likelihoods import likelihood_of
from .._members import Members
from .._part import Parameters
from .._spec import Spec
from ._each import sample_each
from ._evidence import MemberEstimates
from ._vector import Population


def draw_newcomer(
    spec: Spec, values: Parameters, member: Members, generator: torch.Generator
) -> tuple[Parameters, bool]:
    """One draw for each of the population's, by chains in coordinates of about unit sd.

    Args:
        spec: the panel's.
        values: draws of the population and of its spreads, on the fitted scale.
        member: the rows of the new one.
        generator: the source of randomness.

    Returns:
        The values that are the member's own, and whether the chains have mixed.
    """
    population, (y,), (x,) = Population(spec, values), member.readings, member.xs
    centre, spread = population.centre.join(), population.spreads(values)
    guess = Population(spec, {name: draws.mean(0) for name, draws in values.items()})
    loc, scale = MemberEstimates(member, guess).frame(centre, spread)
    if y.isnan().all():
        return population.member(torch.normal(loc, scale, generator=generator), member.floor), True
    likelihood = likelihood_of(y, x, spec, guess.centre.coef)
    sizes = [loc.shape[1], *(start.numel() for start in likelihood.latents.values())]

    def own_values(point: Tensor) -> tuple[Tensor, Parameters]:
        first, *others = point.split(sizes, -1)
        own = population.member(vector := loc + scale * first, member.floor, check=False)
        for (name, start), z in zip(likelihood.latents.items(), others, strict=True):
            own[name] = start + likelihood.units.get(name, 1) * z.unflatten(-1, start.shape)
        return vector, own | likelihood.place(values | own)

    @deferred_checks()  # so that a point beyond float64 gives NaN, and is rejected
    def log_density(point: Tensor) -> Tensor:
        vector, own = own_values(point)
        return likelihood(values | own) - ((vector - centre) / spread).square().sum(-1) / 2

    start = loc.new_empty(len(loc), sum(sizes)).normal_(generator=generator)
    point, mixed = sample_each(log_density, start, generator)
    return own_values(point)[1], mixed
