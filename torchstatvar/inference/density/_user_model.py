"""A user's own Pyro program, as a model that the engines can take, and its log density."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._errors import MODEL_ERRORS, DomainError
from ...parts import Model, Values
from ._density import Density, changing_site, flatten
from ._sites import has_value, is_derived, plate_axes, pointwise
from ._starts import StartAt, near_origin, near_prior, try_starts

TERMS = "log likelihood of "
"""Before a site's name, in a draw: that of its pointwise log likelihood."""

_TRIES = 100  # of a start that the user gave, which may be random, for a point with a density


def _trace(program: Callable[[], Any], feed: Any) -> Any:
    """Pyro's record of a run whose sites the handler ``feed`` sets."""
    with poutine.block(), poutine.trace() as traced, feed:
        program()
    return traced.trace


class UserModel(Model):
    """``program(*args, **kwargs)``, under the default dtype and the parameters that it was given.

    A discrete site with finitely many values is summed out, as Pyro's NUTS does.

    Attributes:
        latent: Pyro's record of each continuous latent site.
        observed: the data: the observed values but residuals and the like, which move.
        shapes: of what a draw holds: the latent and deterministic sites, and any ``TERMS``.
        axes: of each site's value, their lengths and the plates that run along them.
        given_starts: handlers that put the model where the user wants chains to start.
    """

    _sum: Callable[[Any], Tensor] | None = None  # over the discrete sites of a trace

    def __init__(
        self,
        program: Callable[..., Any],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        starts: Sequence[Messenger] = (),
    ) -> None:
        if not callable(program):
            raise TypeError(f"model must be a function or a PyroModule, not {program!r}.")
        self._plain = self._program = functools.partial(program, *args, **(kwargs or {}))
        self.given_starts, run = starts, functools.partial(_trace, self._plain)
        with pyro.validation_enabled(False):  # which would take a bad start for bad data
            first, again = (try_starts(run, *starts) for _ in range(2))
        self._dtype = torch.get_default_dtype()
        self._parameters = pyro.get_param_store().get_state()
        self.latent, self.observed, self.axes, derived, discrete = {}, {}, {}, {}, []
        for name, site in first.nodes.items():
            if site["type"] == "sample" and not site["is_observed"]:
                _check_latent(name, site)
            if not has_value(site):
                continue
            value = torch.as_tensor(site["value"])
            self.axes[name] = list(zip(value.shape, plate_axes(site), strict=True))
            if not site["is_observed"]:
                if site["fn"].support.is_discrete:
                    discrete.append(name)
                else:
                    self.latent[name] = site
            elif is_derived(site["fn"]):
                derived[name] = site
            elif name in again and _is_same(value, again.nodes[name]["value"]):
                self.observed[name] = value
        if not self.latent:
            raise ValueError(
                "The model has no continuous latent site, so there is nothing to sample."
            )
        self.shapes = {name: site["value"].shape for name, site in (self.latent | derived).items()}
        self.device = next(iter(self.latent.values()))["value"].device
        self.size = sum(site["value"].numel() for site in self.latent.values())
        if discrete:
            self._enumerate(first, discrete[0])

    def _enumerate(self, trace: Any, name: str) -> None:
        warnings.warn(
            f"The discrete site {name!r} cannot be sampled by NUTS: it is summed out, "
            "and has no draws. pyro.infer.infer_discrete can draw it afterwards.",
            RuntimeWarning,
            stacklevel=4,
        )
        stacks = (site.get("cond_indep_stack", ()) for site in trace.nodes.values())
        depth = -min((x.dim for stack in stacks for x in stack if x.vectorized), default=0)
        self._program = poutine.enum(config_enumerate(self._plain), first_available_dim=-1 - depth)
        with pyro.validation_enabled(False):
            spread = self.trace(StartAt(lambda site: self.latent[site["name"]]["value"]))
            self._sum = TraceEinsumEvaluator(spread, True, depth).log_prob
        # What depends on a discrete site has no one value either.
        self.shapes = {k: x for k, x in self.shapes.items() if spread.nodes[k]["value"].shape == x}

    def __getstate__(self) -> dict[str, Any]:
        for x in self._parameters["params"].values():
            vars(x).pop("unconstrained", None)  # a weak reference, which Pyro makes again
        return vars(self)

    @contextlib.contextmanager
    def _as_given(self) -> Iterator[None]:
        """Engines and their workers run with float64 as the default, and with no parameters."""
        with pyro.get_param_store().scope(self._parameters), contextlib.ExitStack() as stack:
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(self._dtype)
            yield

    def trace(self, feed: Any, *, summed: bool = True) -> Any:
        """Pyro's record of a run whose sites the handler ``feed`` sets."""
        with self._as_given():
            return _trace(self._program if summed else self._plain, feed)

    def sample_parameters(self) -> None:
        with self._as_given():
            self._program()

    def log_likelihood(self, parameters: None) -> Tensor:
        """Zero: the program scores its own data."""
        return torch.zeros(())

    def __call__(self) -> None:
        if self._sum is None:
            return self.sample_parameters()
        mark: Any = {"_summed": True}
        with poutine.trace() as traced, poutine.infer_config(config_fn=lambda _: mark):
            self.sample_parameters()
        with self._as_given():
            pyro.factor("sum over discrete sites", self._sum(traced.trace))

    def term_shapes(self) -> dict[str, torch.Size]:
        """Those of the observed sites' ``TERMS``. One that reads a discrete site has none."""

        def shapes(feed: Messenger, summed: bool) -> dict[str, torch.Size]:
            with pyro.validation_enabled(False), torch.no_grad(), self._as_given():
                return {
                    TERMS + name: pointwise(site).shape
                    for name, site in self.trace(feed, summed=summed).nodes.items()
                    if has_value(site) and site["is_observed"] and not is_derived(site["fn"])
                }

        plain, spread = (
            try_starts(functools.partial(shapes, summed=summed), *self.given_starts)
            for summed in (False, True)
        )
        return {name: shape for name, shape in plain.items() if spread[name] == shape}

    def draw(self, feed: Messenger) -> Values:
        """What ``shapes`` names, where the handler ``feed`` sets the latent sites."""
        with pyro.validation_enabled(False), torch.no_grad(), self._as_given():
            sites = self.trace(feed).nodes
            return {
                name: sites[name]["value"]
                if name in sites
                else pointwise(sites[name.removeprefix(TERMS)])
                for name in self.shapes
            }


def _is_same(*values: Any) -> bool:
    return torch.equal(*(torch.as_tensor(x).nan_to_num() for x in values))


def _check_latent(name: str, site: Any) -> None:
    law = site["fn"]
    if site_is_subsample(site):
        if (law.subsample_size or law.size) < law.size:
            raise ValueError(
                f"The plate {name!r} draws a subsample, which makes the density random. "
                "NUTS needs all the data: leave subsample_size out."
            )
    elif law.support.is_discrete and not law.has_enumerate_support:
        raise ValueError(
            f"The site {name!r} is discrete, and has too many values to be summed out. "
            "NUTS moves only continuous sites: observe it, or give it a continuous law."
        )


class UserDensity(Density):
    """The density of a model that has no start of its own, and so must be searched for one."""

    model: UserModel

    def __init__(self, model: UserModel) -> None:
        super().__init__(model, model.latent)
        try:
            found = [try_starts(self.point_under, *model.given_starts)]
        except DomainError:
            self._validate(StartAt(near_origin))  # whose error names the site at fault
            raise
        # A vague prior's median may be absurd, and the origin may be far from a precise prior.
        with contextlib.suppress(*MODEL_ERRORS), warnings.catch_warnings(action="ignore"):
            found.append(self.point_under(StartAt(near_prior)))
        self.start = max(found, key=lambda z: self(z)[0])
        self._validate(self.feed(torch.tensor(self.start, device=model.device), scored=False))

    def _validate(self, feed: Any) -> None:
        """Run with validation as the user has it, so that Pyro refuses data that no point suits."""
        self.model.trace(feed).compute_log_prob(lambda name, site: site["is_observed"])

    def point_under(self, feed: Any, *, finite: bool = True) -> np.ndarray:
        """The point at which the handler ``feed`` puts the model.

        Raises:
            DomainError: the log density must be ``finite`` there, and is not.
        """
        with torch.no_grad(), pyro.validation_enabled(False):
            sites = self.model.trace(feed, summed=False).nodes
        if missing := self.sites.keys() - sites.keys():
            raise changing_site(min(missing))
        supports = {name: sites[name]["fn"].support for name in self.sites}
        z = flatten(supports, {name: sites[name]["value"] for name in self.sites})
        if finite and self(z)[0] == -math.inf:
            raise DomainError(
                "No starting point has a finite log density and gradient. Check that the data are "
                "finite, and that some values of the latent sites put them within their supports."
            )
        return z

    def start_under(self, feed: Messenger, argument: str) -> np.ndarray:
        """A point with a density, from a handler that the user's ``argument`` describes."""
        for _ in range(_TRIES):
            with contextlib.suppress(DomainError):
                return self.point_under(feed)
        raise ValueError(
            f"{argument} gives no point with a finite log density and gradient. Put each value "
            "inside its site's support, where the data are possible."
        )

    def draw(self, point: Tensor) -> Values:
        """What a posterior holds of ``point``; NaN if the model fails there, to keep the rest."""
        try:
            return self.model.draw(self.feed(point, scored=False))
        except Exception as error:
            message = f"At a draw the model raised {error!r}, so that draw is NaN."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return {name: torch.full(x, math.nan) for name, x in self.model.shapes.items()}
