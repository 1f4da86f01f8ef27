"""A user's own Pyro program, as a model that the engines can take."""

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
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_factor, site_is_subsample
from torch import Tensor
from torch.distributions import Transform

from ...models import Model, Site, Values
from ._density import Density, Substitute
from ._supports import bijection, bounds

_MEDIAN_OF = 101  # prior draws
_JITTER = 0.1  # at the very origin a product of sites is zero, and a variance may be singular
Start = Callable[[Any], Tensor | None]
"""From a site to a value for it, as Pyro's ``init_to_median`` is."""


def _near_origin(site: Any) -> Tensor:
    """A value whose unconstrained coordinates are small."""
    law = site["fn"]
    try:
        like = law.sample()
    except NotImplementedError:  # as for ImproperUniform
        like = torch.empty(law.shape())
    if law.support.is_discrete:
        return like
    try:
        transform = bijection(law.support)
    except NotImplementedError:
        raise ValueError(
            f"The site {site['name']!r} has the support {law.support}, which has no unconstrained "
            "coordinates. Give it a reparameteriser from pyro.infer.reparam."
        ) from None
    return transform(like.new_empty(transform.inverse_shape(like.shape)).normal_(0, _JITTER))


def _at_median(site: Any) -> Tensor:
    """The value whose unconstrained coordinates are the medians of those of the prior's draws."""
    origin, law = _near_origin(site), site["fn"]
    if law.support.is_discrete:
        return origin
    transform = bijection(law.support)
    try:
        free = transform.inv(law.sample((_MEDIAN_OF,))).median(0).values
    except NotImplementedError:
        return origin
    return transform(free.nan_to_num(0.0, 0.0, 0.0))


class _Start(Messenger):
    """Gives a value to each site that a sampler sees: after any reparameteriser, not before."""

    def __init__(self, start: Start) -> None:
        super().__init__()
        self.start = start

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and not site_is_subsample(msg):
            msg["value"] = self.start(msg)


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
        # With validation as the user has it, so that data outside a support are refused.
        with poutine.block(), poutine.trace() as traced, _Start(_near_origin):
            self.program()
        traced.trace.compute_log_prob(lambda name, site: site["is_observed"])
        self._parameters = pyro.get_param_store().get_state()
        sites = _sample_sites(traced.trace)
        unseen = {name: site for name, site in sites.items() if not site["is_observed"]}
        self.summed = [name for name, site in unseen.items() if site["fn"].support.is_discrete]
        self.latent = {name: site for name, site in unseen.items() if name not in self.summed}
        _check_sites(traced.trace, self.latent, self.summed)
        seen = {name: site for name, site in sites.items() if name not in unseen}
        self.derived = [name for name, site in seen.items() if _is_derived(site)]
        self.observed = self._data({k: x for k, x in seen.items() if k not in self.derived})
        self.device = next(iter(self.latent.values()))["value"].device
        self.size = sum(site["value"].numel() for site in self.latent.values())
        if self.summed:
            self._enumerate(traced.trace)

    def __getstate__(self) -> dict[str, Any]:
        for x in self._parameters["params"].values():
            vars(x).pop("unconstrained", None)  # a weak reference, which Pyro makes again
        return vars(self)

    def _data(self, sites: dict[str, Any]) -> Values:
        """The values of observed ``sites``; but not residuals and the like, which are no data."""
        again = self.trace(_Start(_near_origin), summed=False).nodes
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
        spread = self.trace(poutine.condition(data={k: x["value"] for k, x in self.latent.items()}))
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
        return {name: sites[name] for name in (*self.latent, *self.derived)}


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


class _Feed(Substitute):
    """Also gives each site its own dtype, and insists that every run has the same sites."""

    def __init__(self, density: "UserDensity", z: Tensor, *, scored: bool) -> None:
        super().__init__(density.sites, z, scored=scored)
        self.model, self.unmet = density.model, set(density.sites)

    def free(self, name: str) -> Tensor:
        self.unmet.discard(name)
        return super().free(name).to(self.model.latent[name]["value"].dtype)

    def score(self, msg: Any) -> None:
        if not self.model.summed:  # or the trace is scored as a whole
            super().score(msg)

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and msg["name"] not in self.sites and not site_is_subsample(msg):
            raise _changing(msg["name"])
        super()._pyro_sample(msg)

    def __exit__(self, kind: Any, *details: Any) -> None:
        super().__exit__(kind, *details)
        if kind is None and self.unmet:
            raise _changing(min(self.unmet))


def _changing(name: str) -> ValueError:
    return ValueError(
        f"The site {name!r} is sampled in some runs of the model and not in others. NUTS needs the "
        "same sites every time: sample them all, and choose between them with torch.where."
    )


class UserDensity(Density):
    """The log density of a ``UserModel``, by running it."""

    model: UserModel

    def __init__(self, model: UserModel) -> None:
        self.model, self.sites, size = model, {}, 0
        for name, site in model.latent.items():
            shape = torch.Size(bijection(site["fn"].support).inverse_shape(site["value"].shape))
            self.sites[name] = Site(slice(size, size := size + shape.numel()), shape)
        self.units, self.start = np.ones(size), self._point_of(_Start(_near_origin))
        # A vague prior's median may be absurd, and the origin may be far from a precise prior.
        with (
            contextlib.suppress(ValueError, RuntimeError),
            warnings.catch_warnings(action="ignore"),
        ):
            median = self._point_of(_Start(_at_median))
            self.start = max(median, self.start, key=lambda z: self(z)[0])

    def _point_of(self, feed: Any) -> np.ndarray:
        with torch.no_grad(), pyro.validation_enabled(False):
            sites: Any = self.model.trace(feed, summed=False).nodes
        if missing := self.sites.keys() - sites.keys():
            raise _changing(min(missing))
        free = (bijection(sites[k]["fn"].support).inv(sites[k]["value"]) for k in self.sites)
        return np.concatenate([x.double().numpy(force=True) for x in free], axis=None)

    def point(self, values: Values) -> np.ndarray:
        """The vector for ``values``, with any other site at the median of its prior."""
        return self._point_of(
            _Start(lambda x: values[x["name"]] if x["name"] in values else _at_median(x))
        )

    def point_by(self, strategy: Start, tries: int = 100) -> np.ndarray:
        """A point of finite density from one of Pyro's ``init_to_*`` strategies."""
        for _ in range(tries):
            if math.isfinite(self(z := self._point_of(InitMessenger(strategy)))[0]):
                return z
        raise ValueError("init_strategy gives no point with a finite log density and gradient.")

    def point_at(self, params: Values, transforms: Mapping[str, Transform]) -> np.ndarray:
        """The vector for unconstrained ``params``, of which some are under other ``transforms``."""
        if missing := self.sites.keys() - params.keys():
            raise ValueError(f"initial_params has no value for the site {min(missing)!r}.")

        def value(site: Any) -> Tensor:
            if (name := site["name"]) not in self.sites:
                return _near_origin(site)
            back = transforms[name].inv if name in transforms else bijection(site["fn"].support)
            like, found = self.model.latent[name]["value"], back(params[name].detach())
            if found.shape != like.shape:
                raise ValueError(
                    f"initial_params gives {name!r} the shape {tuple(found.shape)}, "
                    f"but the site has {tuple(like.shape)}."
                )
            return found.to(like)

        return self._point_of(_Start(value))

    @torch.inference_mode(False)
    @torch.enable_grad()
    def fixed_transforms(self) -> dict[str, Transform]:
        """From each site's coordinates to its values, unless another site moves its support."""
        runs = []
        for z in (self.start, self.start + 0.1):
            point = torch.tensor(z, device=self.model.device, requires_grad=True)
            with pyro.validation_enabled(False):
                nodes = self.model.trace(self.feed(point, scored=False)).nodes
            runs.append({name: nodes[name]["fn"].support for name in self.sites})

        def is_fixed(name: str) -> bool:
            pairs = zip(bounds(runs[0][name]), bounds(runs[1][name]), strict=True)
            return all(not x.requires_grad and torch.equal(x, y) for x, y in pairs)

        return {name: bijection(x) for name, x in runs[0].items() if is_fixed(name)}

    def feed(self, point: Tensor, *, scored: bool) -> Substitute:
        return _Feed(self, point, scored=scored)

    def evaluate(self, point: Tensor) -> Tensor:
        feed = self.feed(point, scored=True)
        with self.model.as_given():  # the densities are computed here too
            if self.model.summed:
                feed.terms.append(self.model.sum_out(self.model.trace(feed)))
            else:
                with poutine.block(), feed:
                    self.model.program()
        return torch.stack([x.double() for x in feed.terms]).sum()
