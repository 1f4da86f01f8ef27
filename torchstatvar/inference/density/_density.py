"""A model as a log density of one flat, unconstrained vector."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions.util import scale_and_mask
from pyro.infer.autoguide import init_to_median
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._device import deferred_checks, needs_no_sync
from ..._errors import MODEL_ERRORS, DomainError
from ...distributions import constrain
from ...parts import Model, Site, Values, record_draw, typical_sites
from ._starts import MEDIAN_OF
from ._supports import bijection, log_prob

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From a point to its log density and a fresh gradient. Outside the domain the value is -inf."""

_DRAWS_AT_ONCE = 256  # enough to hide the cost of running the program
# torch rounds a tensor's last entries otherwise. With these after it, a draw is the same to the
# last bit however many were kept.
_SPARE = 16


class Feed(Messenger):
    """Feeds a model its latent sites from a vector, and keeps the terms of its log density.

    Each site's density is also left in Pyro's record of it. One that is marked "_summed" is no
    term, since the model scores it as part of a whole.
    """

    def __init__(self, density: "Density", z: Tensor, scored: bool) -> None:
        super().__init__()
        self.density, self.scored, self.terms = density, scored, list[Tensor]()
        # One split has a cheaper gradient than a slice for each site.
        pieces = z.split([site.shape.numel() for site in density.sites.values()], -1)
        self.pieces, self.unmet = dict(zip(density.sites, pieces, strict=True)), set(density.sites)

    def _pyro_sample(self, msg: Any) -> None:
        name, law = msg["name"], msg["fn"]
        if name in self.pieces:
            self.unmet.discard(name)
            piece, shape = self.pieces[name], self.density.sites[name].shape
            free = piece.reshape(piece.shape[:-1] + shape).to(self.density.values[name].dtype)
            msg["value"], terms = constrain(
                law.support, free, stretch=self.scored, biject=bijection
            )
            self.terms += terms
        elif site_is_subsample(msg) or msg["infer"].get("_deterministic"):
            return
        elif msg["value"] is None:
            raise changing_site(name)
        if self.scored:
            msg["unscaled_log_prob"] = found = log_prob(law, msg["value"], msg["is_observed"])
            msg["log_prob"] = scale_and_mask(found, msg["scale"], msg["mask"])
            if "_summed" not in msg["infer"]:
                self.terms.append(msg["log_prob"].sum())


def changing_site(name: str) -> ValueError:
    """The error for a site that comes and goes."""
    return ValueError(
        f"The site {name!r} is sampled in some runs of the model and not in others. NUTS needs the "
        "same sites every time: sample them all, and choose between them with torch.where."
    )


def flatten(supports: Mapping[str, Any], values: Values) -> np.ndarray:
    """The unconstrained vector of ``values``, in the order of their ``supports``."""
    free = (bijection(x).inv(values[name].detach().double()) for name, x in supports.items())
    return np.concatenate([x.numpy(force=True) for x in free], axis=None)


class Density:
    """The log posterior density of any model, by running it.

    Attributes:
        sites: where each latent site sits in the vector.
        values: a typical value of each.
        supports: that of each, at those values.
        start: a point near the mode.
        units: the size of a large move in each coordinate.
    """

    def __init__(self, model: Model, typical: Mapping[str, Any] | None = None) -> None:
        """``typical`` is Pyro's record of each site; by default, at the model's own start."""
        typical = typical or typical_sites(
            model, model.start(), init_to_median(num_samples=MEDIAN_OF)
        )
        self.model, self.sites, self.values, self.supports, size = model, {}, {}, {}, 0
        for name, site in typical.items():
            if not site["is_observed"]:
                self.values[name], self.supports[name] = site["value"], site["fn"].support
                shape = torch.Size(bijection(site["fn"].support).inverse_shape(site["value"].shape))
                self.sites[name] = Site(slice(size, size := size + shape.numel()), shape)
        self.start, self.units = self.point({}), np.ones(size)
        for name, unit in model.units().items():
            if name in self.sites:
                self.units[self.sites[name].span] = unit.numpy(force=True).ravel()

    def point(self, values: Values) -> np.ndarray:
        """The vector for ``values``, with any other site at its typical value."""
        return flatten(self.supports, self.values | values)

    def feed(self, point: Tensor, *, scored: bool) -> Feed:
        """The Pyro handler that puts the model at ``point``."""
        return Feed(self, point, scored)

    def evaluate(self, point: Tensor) -> Tensor:
        """The log density, in torch."""
        with pyro.poutine.block(), self.feed(point, scored=True) as run:
            self.model()
        if run.unmet:
            raise changing_site(min(run.unmet))
        return torch.stack([x.double() for x in run.terms]).sum()

    @torch.inference_mode(False)
    @torch.enable_grad()
    def with_gradient(self, point: Tensor) -> Values:
        """The log density and its gradient, in torch."""
        with pyro.validation_enabled(False):
            total = self.evaluate(point.requires_grad_())
        return {"value": total, "grad": torch.autograd.grad(total, point)[0]}

    @torch.inference_mode(False)
    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(z, device=self.model.device)
        try:
            if not needs_no_sync(point.device):  # so all comes down at once, unless a check fails
                with deferred_checks(ranges=True) as verdicts:
                    results = self.with_gradient(point).values()
                passed, found = np.split(_download(*verdicts, *results), [len(verdicts)])
                if passed.all() and np.isfinite(found[0]):
                    return unpack(found)
            return unpack(_download(*self.with_gradient(point).values()))
        except (DomainError, torch.linalg.LinAlgError):
            return -math.inf, np.zeros_like(z)

    def draw(self, point: Tensor) -> Values:
        """What a posterior holds of ``point``."""
        return record_draw(self.model, self.feed(point, scored=False))

    def constrain(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        """What a posterior holds of each of ``(draw, size)`` points."""
        values: dict[str, np.ndarray] = {}
        step = _DRAWS_AT_ONCE if (batched := self.model.broadcasts) else 1
        points = torch.tensor(np.vstack([zs, *[zs[-1]] * _SPARE]), device=self.model.device)
        for i in range(0, len(zs), step):
            for name, x in self.draw(
                points[i : i + step + _SPARE] if batched else points[i]
            ).items():
                if name not in values:
                    values[name] = np.empty((len(zs), *x.shape[batched:]))
                rows = values[name][i : i + step]
                rows[:] = (x[: len(rows)] if batched else x).numpy(force=True)
        return values

    def problems(self, draws: list[np.ndarray]) -> list[str]:
        """Why ``draws`` from this density cannot be trusted, if there is a reason."""
        return []


class Likelihood(Density):
    """The log likelihood alone, in the same coordinates."""

    def evaluate(self, point: Tensor) -> Tensor:
        with self.feed(point, scored=False):
            parameters = self.model.sample_parameters()
        return self.model.log_likelihood(parameters)


def _download(*tensors: Tensor) -> np.ndarray:
    return torch.hstack(tensors).numpy(force=True)


def unpack(found: np.ndarray) -> tuple[float, np.ndarray]:
    """A log density and a copy of the gradient that follows it.

    A NaN would leave a chain stuck in silence, so it gives minus infinity, which is a divergence.
    """
    value, grad = found.item(0), found[1:].copy()
    if math.isfinite(value + np.vdot(grad, grad)):
        return value, grad
    return -math.inf, np.zeros_like(grad)


def has_density(density: LogDensity, z: np.ndarray) -> bool:
    """Whether the log density is finite at a point picked at random, where a model may fail."""
    try:
        return math.isfinite(density(z)[0])
    except MODEL_ERRORS:
        return False
