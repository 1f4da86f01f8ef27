"""A Pyro model as a log density of one flat, unconstrained vector."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import pyro
import torch
from pyro.infer.autoguide import init_to_median, init_to_value
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from ..._errors import DomainError
from ...models.var import ObservedModel, describe_draw, yule_walker

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From a point to its log density and a fresh gradient. Outside the domain the value is -inf."""

_CHUNK = 256


class Site(NamedTuple):
    """Where a latent site sits in the vector, and its unconstrained shape."""

    span: slice
    shape: torch.Size


class _Substitute(Messenger):
    """Feeds a model its latent sites from a vector, and sums the log density as it runs."""

    def __init__(self, sites: dict[str, Site], z: Tensor, scored: bool) -> None:
        super().__init__()
        self.sites, self.z, self.scored = sites, z, scored
        self.terms: list[Tensor] = []

    def _pyro_sample(self, msg: Message) -> None:
        fn, name = msg["fn"], msg["name"]
        if name in self.sites:
            span, shape = self.sites[name]
            free = self.z[..., span].reshape((*self.z.shape[:-1], *shape))
            transform = biject_to(fn.support)  # type: ignore[attr-defined]
            msg["value"] = transform(free)
            if self.scored:
                self.terms.append(transform.log_abs_det_jacobian(free, msg["value"]).sum())
        elif site_is_subsample(msg) or (msg["infer"] or {}).get("_deterministic"):
            return
        if self.scored:
            density = fn.log_prob(msg["value"])  # type: ignore[attr-defined]
            self.terms.append(
                pyro.distributions.util.scale_and_mask(density, msg["scale"], msg["mask"]).sum()
            )


class TracedPotential:
    """The log density of any model, by running it. ``start`` is a point near the data's mode.

    ``batched`` promises that the prior broadcasts over a leading dimension of its sites' values.
    """

    def __init__(self, model: ObservedModel, *, batched: bool = False) -> None:
        self.model, self._batched = model, batched
        self.sites: dict[str, Site] = {}
        guess = yule_walker(model)
        by_median = init_to_median(num_samples=101)

        def initial(site: Any) -> Tensor:
            fits = site["name"] in guess and guess[site["name"]].shape == site["fn"].shape()
            return init_to_value(site, guess) if fits else by_median(site)

        pieces, size = [], 0
        trace = pyro.poutine.trace(InitMessenger(initial)(model.sample_parameters)).get_trace()
        for name, site in trace.iter_stochastic_nodes():
            if site_is_subsample(site):
                continue
            support = site["fn"].support  # type: ignore[attr-defined]
            if support.is_discrete:
                raise ValueError(
                    f"The prior's site {name!r} is discrete, and has no gradient. "
                    "Sum it out, as with MixtureSameFamily."
                )
            free = biject_to(support).inv(cast(Tensor, site["value"]).detach().double())
            self.sites[name] = Site(slice(size, size + free.numel()), free.shape)
            pieces.append(free.flatten())
            size += free.numel()
        if not pieces:
            raise ValueError("The prior samples no site, so there is nothing to infer.")
        self.start = torch.cat(pieces).numpy(force=True)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(z, device=self.model.y.device, requires_grad=True)
        try:
            with pyro.validation_enabled(False), _Substitute(self.sites, point, True) as run:
                self.model()
        except (DomainError, torch.linalg.LinAlgError):
            return -math.inf, np.zeros_like(z)
        total = torch.stack(run.terms).sum()
        grad = torch.autograd.grad(total, point)[0].numpy(force=True)
        return finite_or_rejected(total.item(), grad)

    def constrain(self, zs: np.ndarray) -> dict[str, np.ndarray]:
        """What a posterior holds of each of ``(draw, size)`` points."""
        values: dict[str, np.ndarray] = {}
        points = torch.tensor(zs, device=self.model.y.device)
        chunks = [slice(i, i + _CHUNK) for i in range(0, len(zs), _CHUNK)]
        for where in chunks if self._batched else range(len(zs)):
            feed = _Substitute(self.sites, points[where], False)
            for name, value in describe_draw(self.model, feed).items():
                if name not in values:
                    values[name] = np.empty((len(zs), *value.shape[self._batched :]))
                values[name][where] = value.numpy(force=True)
        return values


def finite_or_rejected(value: float, grad: np.ndarray) -> tuple[float, np.ndarray]:
    """A NaN gradient would leave a chain stuck in silence; minus infinity is a divergence."""
    if math.isfinite(value + grad.dot(grad)):
        return value, grad
    return -math.inf, np.zeros_like(grad)
