"""A deep model as plain settings and weights, and built again from them."""

# ruff: noqa: D417
# The public functions here are methods of DeepStateSpace.

import contextlib
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from ..priors import from_config, to_config
from ..results import files
from ._networks import MISFITS, Decoder, Encoder, flat, own_networks
from ._running import Deep, isolated

_SIZES = ("series", "dim", "lags", "covariate_dim", "context_dim", "embedding_dim", "periods")
_PROBE_ROWS = 4


def save(self: Deep, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the settings, weights, names and units to one netCDF file, for ``tsv.load``.

    Code is not saved. Networks, observations or a prior of your own are given to ``load``.

    Args:
        path: of the file.
        overwrite: whether to replace one that exists.
    """
    if type(self).save is not vars(type(self)).get("save"):
        name = type(self).__name__
        raise TypeError(f"load could not rebuild a {name}. Save its state_dict() instead.")
    family, latent, prior = self.observations.family, self.latent, None
    own = [*own_networks(self), *["observations"] * callable(family)]
    bends = [x.bend for x in (self.decoder, self.encoder) if type(x) in (Decoder, Encoder)]
    layers = next(filter(None, bends), ())
    arguments = {name: getattr(self, name) for name in _SIZES} | {
        "hidden": [x.out_features for x in layers if isinstance(x, nn.Linear)][:-1],
        "observations": None if callable(family) else family,
        "categories": self.observations.categories,
        "drive": self.drive is not None,
        "unit_variance": latent.unit_variance,
        "root": latent.root,
        "continuous": self.continuous,
        "own_states": self.own_states,
    }
    try:
        prior = to_config(latent.prior)
    except TypeError:  # only its owner can build it
        own.append("prior")
    settings = {"arguments": arguments, "prior": prior, "own": own, "probes": _probes(self)}
    files.save_network(files.Network(settings, self.state_dict()), path, overwrite=overwrite)


def rebuild(
    kind: Callable[..., Deep], saved: files.Network, parts: dict[str, Any], path: str
) -> Deep:
    """The model in the file at ``path``, around the user's own ``parts``."""
    settings, own = saved.settings, saved.settings["own"]
    if missing := [name for name in own if parts.get(name) is None]:
        call = ", ".join(f"{name}=..." for name in own)
        raise ValueError(
            f"{path} is a deep model with your own {' and '.join(missing)}, and holds no code. "
            f"Build the same again, with any weights, and call tsv.load(path, {call})."
        )
    if unused := [name for name in parts if name not in own]:
        raise TypeError(f"The model in {path} has no {' or '.join(unused)} of your own to replace.")
    with torch.random.fork_rng([]), torch.device("cpu"):
        model = kind(**settings["arguments"] | {"prior": from_config(settings["prior"])} | parts)
    # A network of the user's may keep a precision of its own, so each tensor takes the saved one.
    for name, x in model.state_dict(keep_vars=True).items():
        if name in saved.weights:
            x.data = x.data.to("cpu", saved.weights[name].dtype)
    try:
        model.load_state_dict(saved.weights)
    except RuntimeError as error:
        raise ValueError(f"The weights in {path} do not fit the parts given. {error}") from None
    for name, found in _probes(model).items():
        values = found, settings["probes"][name]
        x, y = (torch.tensor(each, device="cpu").nan_to_num() for each in values)
        # The margin is what another device or precision of products would change.
        if x.shape != y.shape or (x - y).norm() > 0.01 * y.norm() + 1e-6:
            raise ValueError(
                f"With the weights in {path}, this {name} gives other results than the one that "
                "was saved. Build it with the same layers and activations."
            )
    return model


def _probes(model: Deep) -> dict[str, list[float]]:
    """What the user's networks make of fixed inputs, since weights do not tell ReLU from tanh."""
    probes: dict[str, list[float]] = {}
    for name, (network, width) in own_networks(model).items():
        rows = torch.arange(_PROBE_ROWS * width).to(model._like).sin().view(_PROBE_ROWS, width)
        probes[name] = []
        with isolated(model, 0), contextlib.suppress(*MISFITS):
            probes[name] = flat(network(rows if name == "dynamics_net" else rows[None])).tolist()
    return probes
