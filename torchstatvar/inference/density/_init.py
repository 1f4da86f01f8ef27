"""The ``init`` of ``sample``: where the user wants each chain to start."""

from collections.abc import Mapping
from typing import Any

import pyro
import torch
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ._starts import BOX, near_origin
from ._user_model import UserModel


class ByStrategy(InitMessenger):
    """Applies one of Pyro's ``init_to_*`` to the continuous sites. The others are summed out.

    It is an ``InitMessenger`` so that a reparameteriser turns a value into one for its own sites.
    """

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and not (site_is_subsample(msg) or msg["fn"].support.is_discrete):
            super()._pyro_sample(msg)


class _AtValues(ByStrategy):
    """Puts the sites that ``values`` names there, and the others at random in Stan's box."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(self._value)
        self.values, self.used = values, set[str]()

    def _value(self, site: Any) -> Tensor | None:
        if (name := site["name"]) not in self.values:
            try:
                return near_origin(site, BOX)
            except ValueError:  # it has no coordinates, so a reparameteriser must give it others
                return None
        self.used.add(name)
        like, value = near_origin(site), torch.as_tensor(self.values[name]).detach()
        try:
            return value.to(like).expand_as(like).clone()
        except RuntimeError:
            raise ValueError(
                f"init gives {name!r} the shape {tuple(value.shape)}, but the site has "
                f"{tuple(like.shape)}. For a start a chain, pass a list of dicts."
            ) from None


def read_init(init: Any, chains: int) -> list[Messenger]:
    """For each chain, a handler that puts the model at its start; none, if ``init`` is None."""
    if init is None:
        return []
    each = init if isinstance(init, list | tuple) else [init] * chains
    if not all(isinstance(x, Mapping) or callable(x) for x in each):
        raise TypeError(
            "init must be a dict of values by site, one of Pyro's init_to_* or a list of those, "
            f"not {init!r}."
        )
    if len(each) != chains:
        raise ValueError(f"init has {len(each)} starts for {chains} chains. Give one for each.")
    return [_AtValues(x) if isinstance(x, Mapping) else ByStrategy(x) for x in each]


def check_init(model: UserModel) -> None:
    """Refuse a value that no site takes, or that is not in its site's support."""
    for start in model.given_starts:
        if not isinstance(start, _AtValues):
            continue
        with pyro.validation_enabled(False):
            sites = model.trace(start, summed=False).nodes
        for name in start.values:
            if name not in start.used:
                raise ValueError(
                    f"init names {name!r}, which is no continuous latent site. Those are "
                    f"{', '.join(map(repr, model.latent))}."
                )
            if not (support := sites[name]["fn"].support).check(sites[name]["value"]).all():
                raise ValueError(f"init puts {name!r} outside its support, {support}. Move it in.")
