"""Where a guide begins: at the data's own estimate, with hyperparameters that agree with it."""

import contextlib
from typing import Any

import pyro
import torch
from pyro.infer.autoguide import init_to_median
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from ...parts import GuidePlan, Model, typical_sites
from ._factors import Start
from ._guide import Guide

_ENTRIES = ("matrices", "diagonal", "off_diagonal", "entries")
_MEDIAN_OF = 15  # prior draws, for a site that the model has no guess at
_SETTLING_STEPS = 120  # enough for a scale to cross several orders of magnitude
_SETTLING_RATES = (0.5, 0.02)  # the first and the last: fast to arrive, and then slow to stay


def starts_from_data(model: Model, *, settle: bool = True) -> dict[str, Start]:
    """A start for every latent site, by the model's plan.

    Without ``settle`` hyperparameters stay at their medians, which is enough for a guide whose
    values are about to be loaded.
    """
    plan = model.guide_plan()

    def typical(site: Any) -> Tensor:
        median = init_to_median(site, num_samples=_MEDIAN_OF)
        # The noise in so many medians would add up to a process far beyond float64.
        role = plan.role(site["name"], site["fn"].support, median)
        return torch.zeros_like(median) if role in _ENTRIES else median

    starts, targets = {}, {}
    for name, site in typical_sites(model, plan.guess, typical).items():
        value = site["value"].detach().double()
        if name in plan.targets and plan.targets[name].shape == value.shape:
            targets[name] = plan.targets[name]
        if not site["is_observed"]:
            support = site["fn"].support
            loc = biject_to(support).inv(value)
            sd = torch.zeros_like(loc) + plan.sd(name, support, value)
            starts[name] = Start(support, loc, sd, plan.role(name, support, value), plan.rows)
    if settle and targets and any(start.role == "hyper" for start in starts.values()):
        with pyro.validation_enabled(False):
            return _settle(model, starts, targets, plan)
    return starts


class _Enough(Exception):
    """The prior has given its matrices, and the costly map that follows is not needed."""


class _Surrogate(Messenger):
    """Sums the prior's log density at ``values``, and a normal one that holds A near a target.

    It stops the program once it has seen the targets and the sites in ``also``.
    """

    def __init__(
        self, values: dict[str, Tensor], targets: dict[str, Tensor], sd: float, also: list[str]
    ) -> None:
        super().__init__()
        self.values, self.targets, self.sd = values, targets, sd
        self.awaited = {*targets, *also}
        self.terms: list[Tensor] = []
        self.seen: list[str] = []

    def _pyro_sample(self, msg: Any) -> None:
        if (name := msg["name"]) in self.values:
            msg["value"] = self.values[name]
            self.terms.append(msg["fn"].log_prob(msg["value"]).sum())
        if not (msg["is_observed"] or site_is_subsample(msg)):
            self.seen.append(name)
        if name in self.targets and (value := msg["value"]) is not None:
            self.terms.append(-((value - self.targets[name]) / self.sd).square().sum() / 2)
        self.awaited.discard(name)
        if not self.awaited:
            raise _Enough


def _settle(
    model: Model, starts: dict[str, Start], targets: dict[str, Tensor], plan: GuidePlan
) -> dict[str, Start]:
    """Fit the prior's sites to the estimate of A, as if that were an observation of it.

    This serves centred and non-centred priors alike, and costs little, since it needs no map.
    """
    fixed = {name: biject_to(start.support)(start.loc) for name, start in starts.items()}
    covariances = [name for name, start in starts.items() if start.role == "covariance"]

    def run(values: dict[str, Tensor]) -> _Surrogate:
        surrogate = _Surrogate(fixed | values, targets, plan.target_sd, covariances)
        with contextlib.suppress(_Enough), surrogate:
            model.sample_parameters()
        return surrogate

    names = [name for name in run({}).seen if starts[name].role in ("hyper", *_ENTRIES)]
    if not (names := [name for name in names if name not in plan.settled]):
        return starts
    guide = Guide({name: starts[name] for name in names}, "mean_field")
    optimizer = torch.optim.Adam(guide.parameters(), betas=(0.8, 0.9))
    first, last = _SETTLING_RATES
    for step in range(_SETTLING_STEPS):
        optimizer.param_groups[0]["lr"] = first * (last / first) ** (step / _SETTLING_STEPS) ** 2
        optimizer.zero_grad()
        values, log_density = guide.rsample_with_log_prob()
        (log_density - torch.stack(run(values).terms).sum()).backward()
        if all(x.grad.isfinite().all() for x in guide.parameters() if x.grad is not None):
            optimizer.step()
        guide.rebase()
    locs, scales = (guide.split(names, x.detach()) for x in guide.factors[0].current())
    return starts | {n: starts[n]._replace(loc=locs[n], scale=scales[n]) for n in names}
