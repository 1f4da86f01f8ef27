"""The model contract: all that NUTS, SVI and maximum likelihood know of what they fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.util import site_is_factor, site_is_subsample
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..maps import Root

Values = dict[str, Tensor]
"""Tensors, by the names of their sites."""


class Site(NamedTuple):
    """Where a latent site sits in the flat, unconstrained vector, and its shape there."""

    span: slice
    shape: torch.Size


class GuidePlan:
    """Where a guide begins, and what each site is to it. This plain one knows no structure.

    Attributes:
        guess: values to begin at; other sites begin at their medians.
        targets: estimates of sites, latent or not, for the sites behind them to be fitted to.
        target_sd: how closely.
        settled: sites whose guesses are already fitted, and stay as they are meanwhile.
        rows: about how many rows the guess at Sigma stands for.
        roles: of the sites that have a special one.
        sds: of the sites that do not begin at the ``usual_sd``.
    """

    def __init__(self, guess: Values) -> None:
        self.guess = guess
        self.targets: Values = {}
        self.target_sd = 0.1
        self.settled: set[str] = set()
        self.rows = 0
        self.roles: dict[str, str] = {}
        self.sds: dict[str, Tensor | float] = {}
        self.usual_sd = 0.1

    def role(self, name: str, support: Constraint, value: Tensor) -> str:
        """One of the roles that ``inference.guides.Start`` lists."""
        return self.roles.get(name, "other")

    def sd(self, name: str, support: Constraint, value: Tensor) -> Tensor | float:
        """The sd to begin with, on the unconstrained scale."""
        return self.sds.get(name, self.usual_sd)


class Model(ABC):
    """A Pyro program. Only its two halves must be written: all else is there to help an engine.

    Engines call it where new tensors are float64 and on ``device``.

    Attributes:
        device: where its data are.
        size: about how many numbers the data must determine.
        broadcasts: whether ``sample_parameters`` takes many draws at once, along a first axis.
        has_kernels: whether compiled kernels would do most of its work, were its data on the CPU.
        needs_small_steps: whether NUTS is known to diverge at its usual acceptance rate.
        settles_quickly: whether a guide begins so near its optimum that nothing has far to go.
    """

    device = torch.device("cpu")
    size = 0.0
    broadcasts = False
    has_kernels = False
    needs_small_steps = False
    settles_quickly = False

    @abstractmethod
    def sample_parameters(self) -> Any:
        """Sample every latent site, and return what ``log_likelihood`` needs."""

    @abstractmethod
    def log_likelihood(self, parameters: Any) -> Tensor:
        """The log density of the data."""

    def __call__(self) -> None:
        pyro.factor("y", self.log_likelihood(self.sample_parameters()))

    def start(self) -> Values:
        """Values near the mode, for any of the sites. The others start at their medians."""
        return {}

    def units(self) -> Values:
        """The size of a large move in a site's unconstrained coordinates, where it is not one."""
        return {}

    def describe(self, parameters: Any, sites: Values) -> Values:
        """What a posterior holds of a draw."""
        return sites

    def guide_plan(self) -> GuidePlan:
        """How SVI should begin."""
        return GuidePlan(self.start())

    def without_prior(self, root: Root) -> "Model":
        """The same likelihood, in the coordinates that suit an optimiser."""
        return self

    def unlinked_axes(self) -> dict[str, int]:
        """By site, an axis of series whose likelihoods are apart, given the other sites."""
        return {}

    def starts(self, count: int | None, rng: np.random.Generator) -> list[Values]:
        """Up to ``count`` places to seek the maximum from; for None, as many as are needed."""
        return [self.start()]

    def problems(self, maximum: Values, *, converged: bool) -> list[str]:
        """What is wrong with a maximum of the likelihood, in words, each with its remedy."""
        return []


def record_draw(model: Model, feed: AbstractContextManager) -> Values:
    """What a posterior holds of the draw whose sites the Pyro handler ``feed`` sets."""
    with torch.no_grad(), pyro.validation_enabled(False):
        with pyro.poutine.trace() as traced, feed:
            parameters = model.sample_parameters()
        sites = _sample_sites(traced.trace)
        values = {name: site["value"] for name, site in sites.items() if not site_is_factor(site)}
        return model.describe(parameters, values)


def typical_sites(
    model: Model, guess: Values, otherwise: Callable[[Any], Tensor]
) -> dict[str, Any]:
    """Pyro's record of each site, at its ``guess`` or else at ``otherwise(site)``."""

    def initial(site: Any) -> Tensor:
        name, law = site["name"], site["fn"]
        if law.support.is_discrete:
            raise ValueError(
                f"The prior's site {name!r} is discrete, and has no gradient. "
                "Sum it out, as with MixtureSameFamily."
            )
        return (
            guess[name] if name in guess and guess[name].shape == law.shape() else otherwise(site)
        )

    trace = pyro.poutine.trace(InitMessenger(initial)(model.sample_parameters)).get_trace()
    sites = _sample_sites(trace)
    if all(site["is_observed"] for site in sites.values()):
        raise ValueError("The prior samples no site, so there is nothing to infer.")
    return sites


def _sample_sites(trace: pyro.poutine.Trace) -> dict[str, Any]:
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }
