"""A user's own Pyro program, as a model that the engines can take."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.util import site_is_factor, site_is_subsample
from torch import Tensor

from ...parts import Model, Values
from ._starts import try_starts


def _is_derived(site: Any) -> bool:
    """Whether it is deterministic, or has been made so by a reparameteriser."""
    law = site["fn"]
    while hasattr(law, "base_dist"):
        law = law.base_dist
    return isinstance(law, pyro.distributions.Delta)


def _sample_sites(trace: poutine.Trace) -> dict[str, Any]:
    sites = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
    return {k: x for k, x in sites.items() if not (site_is_subsample(x) or site_is_factor(x))}


class UserModel(Model):
    """``program(*args, **kwargs)``, under the default dtype and the parameters that it was given.

    A discrete site with finitely many values is summed out, as Pyro's NUTS does.

    Attributes:
        latent: Pyro's record of each continuous latent site.
        derived: the names of the deterministic sites.
        observed: the data.
        shapes: of the latent and deterministic sites, which are what a draw holds.
        summed: the names of the discrete latent sites.
    """

    def __init__(
        self,
        program: Callable[..., Any],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(program):
            raise TypeError(f"model must be a function or a PyroModule, not {program!r}.")
        self._plain = self.program = functools.partial(program, *args, **(kwargs or {}))
        self._dtype = torch.get_default_dtype()
        first = try_starts(self._run_unchecked)
        self._parameters = pyro.get_param_store().get_state()
        sites = _sample_sites(first)
        unseen = {name: site for name, site in sites.items() if not site["is_observed"]}
        self.summed = [name for name, site in unseen.items() if site["fn"].support.is_discrete]
        self.latent = {name: site for name, site in unseen.items() if name not in self.summed}
        _check_sites(first, self.latent, self.summed)
        seen = {name: site for name, site in sites.items() if name not in unseen}
        self.derived = [name for name, site in seen.items() if _is_derived(site)]
        self.observed = self._data({k: x for k, x in seen.items() if k not in self.derived})
        self.device = next(iter(self.latent.values()))["value"].device
        self.size = sum(site["value"].numel() for site in self.latent.values())
        if self.summed:
            self._enumerate(first)
        self.shapes = {name: sites[name]["value"].shape for name in (*self.latent, *self.derived)}

    def __getstate__(self) -> dict[str, Any]:
        for x in self._parameters["params"].values():
            vars(x).pop("unconstrained", None)  # a weak reference, which Pyro makes again
        return vars(self)

    def _run_unchecked(self, feed: Any) -> Any:
        """Pyro's record of a run without validation, which would take a bad start for bad data."""
        with pyro.validation_enabled(False), poutine.block(), poutine.trace() as traced, feed:
            self._plain()
        return traced.trace

    def validate(self, feed: Any) -> None:
        """Run with validation as the user has it, so that Pyro refuses data that no point suits."""
        self.trace(feed).compute_log_prob(lambda name, site: site["is_observed"])

    def _data(self, sites: dict[str, Any]) -> Values:
        """The values of observed ``sites``; but not residuals and the like, which are no data."""
        again = try_starts(self._run_unchecked).nodes
        first = {k: torch.as_tensor(site["value"]) for k, site in sites.items() if k in again}
        return {
            name: x
            for name, x in first.items()
            if torch.equal(x.nan_to_num(), torch.as_tensor(again[name]["value"]).nan_to_num())
        }

    def _enumerate(self, trace: Any) -> None:
        warnings.warn(
            f"The discrete site {self.summed[0]!r} cannot be sampled by NUTS: it is summed out, "
            "and has no draws. pyro.infer.infer_discrete can draw it afterwards.",
            RuntimeWarning,
            stacklevel=4,
        )
        stacks = (site.get("cond_indep_stack", ()) for site in trace.nodes.values())
        depth = -min((x.dim for stack in stacks for x in stack if x.vectorized), default=0)
        self.program = poutine.enum(config_enumerate(self._plain), first_available_dim=-1 - depth)
        with pyro.validation_enabled(False):
            values = {name: site["value"] for name, site in self.latent.items()}
            spread = self.trace(poutine.condition(data=values))
        self.sum_out = TraceEinsumEvaluator(spread, True, depth).log_prob
        same = {
            k
            for k in self.derived
            if spread.nodes[k]["value"].shape == trace.nodes[k]["value"].shape
        }
        self.derived = [name for name in self.derived if name in same]

    @contextlib.contextmanager
    def as_given(self) -> Iterator[None]:
        """Engines and their workers run with float64 as the default, and with no parameters."""
        previous = torch.get_default_dtype()
        torch.set_default_dtype(self._dtype)
        try:
            with pyro.get_param_store().scope(self._parameters):
                yield
        finally:
            torch.set_default_dtype(previous)

    def trace(self, feed: Any, *, summed: bool = True) -> Any:
        """Pyro's record of a run whose sites the handler ``feed`` sets."""
        with self.as_given(), poutine.block(), poutine.trace() as traced, feed:
            (self.program if summed else self._plain)()
        return traced.trace

    def sample_parameters(self) -> None:
        with self.as_given():
            self.program()

    def log_likelihood(self, parameters: None) -> Tensor:
        """Zero: the program scores its own data."""
        return torch.zeros((), dtype=torch.float64, device=self.device)

    def describe(self, parameters: None, sites: Values) -> Values:
        return {name: sites[name] for name in self.shapes}


def _check_sites(trace: Any, latent: Mapping[str, Any], discrete: list[str]) -> None:
    for name, site in trace.nodes.items():
        if site["type"] == "sample" and site_is_subsample(site):
            law = site["fn"]
            if law.subsample_size is not None and law.subsample_size < law.size:
                raise ValueError(
                    f"The plate {name!r} draws a subsample, which makes the density random. "
                    "NUTS needs all the data: leave subsample_size out."
                )
        elif name in discrete and not site["fn"].has_enumerate_support:
            raise ValueError(
                f"The site {name!r} is discrete, and has too many values to be summed out. "
                "NUTS moves only continuous sites: observe it, or give it a continuous law."
            )
    if not latent:
        raise ValueError("The model has no continuous latent site, so there is nothing to sample.")
