"""A model as a log density of one flat, unconstrained vector."""

import functools
import math
from collections.abc import Callable

import numpy as np
import pyro
import torch
from pyro.distributions.util import scale_and_mask
from pyro.infer.autoguide import init_to_median
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._device import deferred_checks, reads_freely
from ..._errors import MODEL_ERRORS, DomainError
from ...distributions import constrain
from ...parts import Model, Site, Values, record_draw, typical_sites
from ._supports import bijection, log_prob

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From a point to its log density and a fresh gradient. Outside the domain the value is -inf."""

_DRAWS_AT_ONCE = 256  # enough to hide the cost of running the program
# torch rounds a tensor's last entries otherwise. With these after it, a draw is the same to the
# last bit however many were kept.
_SPARE = 16
_MEDIAN_OF = 101  # prior draws, for a site that the model gives no start


class Substitute(Messenger):
    """Feeds a model its latent sites from a vector, and keeps the terms of its log density."""

    def __init__(self, sites: dict[str, Site], z: Tensor, *, scored: bool) -> None:
        super().__init__()
        self.sites, self.z, self.scored = sites, z, scored
        self.terms: list[Tensor] = []

    def free(self, name: str) -> Tensor:
        """A site's unconstrained coordinates."""
        return self._pieces[name].reshape((*self.z.shape[:-1], *self.sites[name].shape))

    @functools.cached_property
    def _pieces(self) -> dict[str, Tensor]:
        """One split has a cheaper gradient than a slice for each site."""
        sizes = [site.shape.numel() for site in self.sites.values()]
        return dict(zip(self.sites, self.z.split(sizes, -1), strict=True))

    def score(self, msg: Message) -> None:
        """Keep the log density of a site that has its value."""
        density = log_prob(msg["fn"], msg["value"], observed=msg["is_observed"])
        self.terms.append(scale_and_mask(density, msg["scale"], msg["mask"]).sum())

    def _pyro_sample(self, msg: Message) -> None:
        fn, name = msg["fn"], msg["name"]
        if name in self.sites:
            free, support = self.free(name), fn.support  # type: ignore[attr-defined]
            msg["value"], terms = constrain(support, free, stretch=self.scored, biject=bijection)
            self.terms += terms
        elif site_is_subsample(msg) or (msg["infer"] or {}).get("_deterministic"):
            return
        if self.scored:
            self.score(msg)


class Density:
    """The log posterior density of any model, by running it.

    Attributes:
        sites: where each latent site sits in the vector.
        start: a point near the mode.
        units: the size of a large move in each coordinate.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.sites, self._supports = model, dict[str, Site](), {}
        typical = typical_sites(model, model.start(), init_to_median(num_samples=_MEDIAN_OF))
        size = 0
        for name, site in typical.items():
            if not site["is_observed"]:
                self._supports[name] = site["fn"].support
                shape = torch.Size(bijection(site["fn"].support).inverse_shape(site["value"].shape))
                self.sites[name] = Site(slice(size, size := size + shape.numel()), shape)
        self.start = np.empty(size)
        self.start = self.point({name: typical[name]["value"] for name in self.sites})
        self.units = np.ones(size)
        for name, unit in model.units().items():
            if name in self.sites:
                self.units[self.sites[name].span] = unit.numpy(force=True).ravel()

    def point(self, values: Values) -> np.ndarray:
        """``start``, with the sites that ``values`` names moved to them."""
        z = self.start.copy()
        for name in values.keys() & self.sites.keys():
            free = bijection(self._supports[name]).inv(values[name].detach().double())
            z[self.sites[name].span] = free.numpy(force=True).ravel()
        return z

    def feed(self, point: Tensor, *, scored: bool) -> Substitute:
        """The Pyro handler that puts the model at ``point``."""
        return Substitute(self.sites, point, scored=scored)

    def evaluate(self, point: Tensor) -> Tensor:
        """The log density, in torch."""
        with self.feed(point, scored=True) as run:
            self.model()
        return torch.stack(run.terms).sum()

    def draw(self, point: Tensor) -> Values:
        """What a posterior holds of ``point``."""
        return record_draw(self.model, self.feed(point, scored=False))

    @torch.inference_mode(False)
    @torch.enable_grad()
    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(z, device=self.model.device, requires_grad=True)
        try:
            with pyro.validation_enabled(False):
                if not reads_freely(point.device) and (found := self._in_one_wait(point)):
                    return found
                total = self.evaluate(point)
        except (DomainError, torch.linalg.LinAlgError):
            return -math.inf, np.zeros_like(z)
        grad = torch.autograd.grad(total, point)[0].numpy(force=True)
        return finite_or_rejected(total.item(), grad)

    def _in_one_wait(self, point: Tensor) -> tuple[float, np.ndarray] | None:
        """The value, the gradient and every check in one download; None if any is in doubt."""
        with deferred_checks(ranges=True) as verdicts:
            total = self.evaluate(point)
        parts = torch.stack([total.detach(), *verdicts]), torch.autograd.grad(total, point)[0]
        both = torch.cat(parts).numpy(force=True)
        value, passed, grad = np.split(both, [1, 1 + len(verdicts)])
        return (
            finite_or_rejected(value.item(), grad) if passed.all() and np.isfinite(value) else None
        )

    def constrain(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        """What a posterior holds of each of ``(draw, size)`` points."""
        values: dict[str, np.ndarray] = {}
        batched = self.model.broadcasts
        points = torch.tensor(np.vstack([zs, *[zs[-1]] * _SPARE]), device=self.model.device)
        for i in range(0, len(zs), _DRAWS_AT_ONCE if batched else 1):
            count = min(_DRAWS_AT_ONCE, len(zs) - i) if batched else 1
            chunk = points[i : i + count + _SPARE] if batched else points[i]
            for name, value in self.draw(chunk).items():
                found = (value if batched else value[None]).numpy(force=True)
                if name not in values:
                    values[name] = np.empty((len(zs), *found.shape[1:]))
                values[name][i : i + count] = found[:count]
        return values


class Likelihood(Density):
    """The log likelihood alone, in the same coordinates."""

    def evaluate(self, point: Tensor) -> Tensor:
        with self.feed(point, scored=False):
            parameters = self.model.sample_parameters()
        return self.model.log_likelihood(parameters)


def has_density(density: LogDensity, z: np.ndarray) -> bool:
    """Whether the log density is finite at a point picked at random, where a model may fail."""
    try:
        return math.isfinite(density(z)[0])
    except MODEL_ERRORS:
        return False


def finite_or_rejected(value: float, grad: np.ndarray) -> tuple[float, np.ndarray]:
    """A NaN gradient would leave a chain stuck in silence; minus infinity is a divergence."""
    if math.isfinite(value + np.vdot(grad, grad)):
        return value, grad
    return -math.inf, np.zeros_like(grad)
