"""The log density of a user's own program, and its points in the forms that Pyro has for them."""

import contextlib
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform

from ..._errors import MODEL_ERRORS, DomainError
from ...parts import Site, Values
from ._density import Density, Substitute
from ._starts import Start, StartAt, near_origin, near_prior, try_starts
from ._supports import bijection, bounds, log_prob
from ._user_model import UserModel


class _Feed(Substitute):
    """Also gives each site its own dtype, and insists that every run has the same sites."""

    def __init__(self, density: "UserDensity", z: Tensor, *, scored: bool) -> None:
        super().__init__(density.sites, z, scored=scored)
        self.model, self.unmet = density.model, set(density.sites)

    def free(self, name: str) -> Tensor:
        self.unmet.discard(name)
        return super().free(name).to(self.model.latent[name]["value"].dtype)

    def score(self, msg: Any) -> None:
        if not self.model.summed:
            super().score(msg)
            return
        # The trace is scored as a whole, and Pyro takes a site's density from it if it is there.
        density = log_prob(msg["fn"], msg["value"], observed=msg["is_observed"])
        msg["unscaled_log_prob"] = density
        msg["log_prob"] = scale_and_mask(density, msg["scale"], msg["mask"])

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
        self.units = np.ones(size)
        try:
            found = [try_starts(self._finite_point)]
        except DomainError:
            model.validate(StartAt(near_origin))  # whose error names the site at fault
            raise
        # A vague prior's median may be absurd, and the origin may be far from a precise prior.
        with contextlib.suppress(*MODEL_ERRORS), warnings.catch_warnings(action="ignore"):
            found.append(self._finite_point(StartAt(near_prior)))
        self.start = max(found, key=lambda x: x[0])[1]
        model.validate(self.feed(torch.tensor(self.start, device=model.device), scored=False))

    def _finite_point(self, feed: Any) -> tuple[float, np.ndarray]:
        """The log density where the handler ``feed`` puts the model, and that point."""
        z = self._point_of(feed)
        if math.isfinite(value := self(z)[0]):
            return value, z
        raise DomainError(
            "No starting point has a finite log density and gradient. Check that the data are "
            "finite, and that some values of the latent sites put them within their supports."
        )

    def _point_of(self, feed: Any) -> np.ndarray:
        with torch.no_grad(), pyro.validation_enabled(False):
            sites: Any = self.model.trace(feed, summed=False).nodes
        if missing := self.sites.keys() - sites.keys():
            raise _changing(min(missing))
        free = (bijection(sites[k]["fn"].support).inv(sites[k]["value"]) for k in self.sites)
        return np.concatenate([x.double().numpy(force=True) for x in free], axis=None)

    def point(self, values: Values) -> np.ndarray:
        """The vector for ``values``, with any other site near the origin or its prior."""
        return self._point_of(
            StartAt(lambda x: values[x["name"]] if x["name"] in values else near_prior(x))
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
                return near_origin(site)
            back = transforms[name].inv if name in transforms else bijection(site["fn"].support)
            like, found = self.model.latent[name]["value"], back(params[name].detach())
            if found.shape != like.shape:
                raise ValueError(
                    f"initial_params gives {name!r} the shape {tuple(found.shape)}, "
                    f"but the site has {tuple(like.shape)}."
                )
            return found.to(like)

        return self._point_of(StartAt(value))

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

    def draw(self, point: Tensor) -> Values:
        """What a posterior holds of ``point``; NaN if the model fails there, to keep the rest."""
        try:
            return super().draw(point)
        except Exception as error:
            warnings.warn(
                f"At a draw the model raised {error!r}, so that draw is NaN.",
                RuntimeWarning,
                stacklevel=2,
            )
            return {name: torch.full(x, math.nan) for name, x in self.model.shapes.items()}

    def evaluate(self, point: Tensor) -> Tensor:
        feed = self.feed(point, scored=True)
        with self.model.as_given():  # the densities are computed here too
            if self.model.summed:
                feed.terms.append(self.model.sum_out(self.model.trace(feed)))
            else:
                with poutine.block(), feed:
                    self.model.program()
        return torch.stack([x.double() for x in feed.terms]).sum()
