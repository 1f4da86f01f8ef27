"""A deep model as plain settings and weights, and built again from them."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import priors
from ..results import files
from ._core import DeepCore
from ._networks import Decoder, Drive, Encoder, Perceptron
from ._start import isolated

_SIZES = ("series", "dim", "lags", "covariate_dim", "context_dim", "embedding_dim", "periods")
_DEFAULTS = {"decoder": Decoder, "encoder": Encoder, "drive": Drive, "dynamics_net": Perceptron}
_PROBE_ROWS = 4


def save(model: DeepCore, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Write ``model``, with the names of the parts that only their owner can build."""
    networks, family = _networks(model), model.observations.family
    own = [name for name, x in networks.items() if type(x) is not _DEFAULTS[name]]
    bend = next((x.bend for x in networks.values() if type(x) in (Decoder, Encoder)), None)
    arguments = {name: getattr(model, name) for name in _SIZES} | {
        "hidden": [x.out_features for x in bend or () if isinstance(x, nn.Linear)][:-1],
        "observations": None if callable(family) else family,
        "categories": model.observations.categories,
        "drive": model.drive is not None,
        "unit_variance": model.latent.unit_variance,
        "root": model.latent.root,
    }
    own += ["observations"] * callable(family)
    try:
        prior = _describe(model.latent.prior)
    except TypeError:
        prior, own = None, [*own, "prior"]
    settings = {"arguments": arguments, "prior": prior, "own": own, "probes": _probes(model, own)}
    files.save_network(files.Network(settings, model.state_dict()), path, overwrite=overwrite)


def rebuild(
    kind: Callable[..., DeepCore], saved: files.Network, parts: dict[str, Any], path: str
) -> DeepCore:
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
        model = kind(**settings["arguments"] | {"prior": _build(settings["prior"])} | parts)
    # A network of the user's may keep a precision of its own, so each tensor takes the saved one.
    for name, x in model.state_dict(keep_vars=True).items():
        if isinstance(x, Tensor) and name in saved.weights:
            x.data = x.data.to("cpu", saved.weights[name].dtype)
    try:
        model.load_state_dict(saved.weights)
    except RuntimeError as error:
        raise ValueError(f"The weights in {path} do not fit the parts given. {error}") from None
    for name, found in _probes(model, own).items():
        if not _agree(found, settings["probes"][name]):
            raise ValueError(
                f"With the weights in {path}, this {name} gives other results than the one that "
                "was saved. Build it with the same layers and activations."
            )
    return model


def _networks(model: DeepCore) -> dict[str, Any]:
    found = model.decoder, model.encoder, model.drive, model.latent.network
    return {name: x for name, x in zip(_DEFAULTS, found, strict=True) if x is not None}


def _probes(model: DeepCore, own: list[str]) -> dict[str, list[float]]:
    """What the user's networks make of fixed inputs, since weights do not tell ReLU from tanh."""
    like = model.context_units.centre
    shapes: dict[str, tuple[int, ...]] = {
        **{name: (1, _PROBE_ROWS, width) for name, width in model._row_widths.items()},
        "dynamics_net": (_PROBE_ROWS, model.context_dim + model.embedding_dim),
    }
    probes: dict[str, list[float]] = {}
    with isolated(model, 0, training=False):
        for name, network in _networks(model).items():
            if name not in own:
                continue
            inputs = torch.arange(torch.Size(shapes[name]).numel()).to(like).sin()
            try:
                output = network(inputs.view(shapes[name]))
            except (RuntimeError, ValueError, IndexError):  # it takes only some lengths
                output = ()
            parts = [output] if isinstance(output, Tensor) else output
            probes[name] = [x for part in parts for x in part.flatten().tolist()]
    return probes


def _agree(found: list[float], saved: list[float]) -> bool:
    """To within what another device or precision of products would change."""
    x, y = (torch.tensor(values, device="cpu").nan_to_num() for values in (found, saved))
    return x.shape == y.shape and bool((x - y).norm() <= 0.01 * y.norm() + 1e-6)


def _describe(x: Any) -> Any:
    """A built-in prior, or one of its fields, as JSON. Anything else raises a TypeError."""
    name = type(x).__name__
    if dataclasses.is_dataclass(x) and getattr(priors, name, None) is type(x):
        fields = (field.name for field in dataclasses.fields(x) if field.init)
        return {"class": name, "fields": {field: _describe(getattr(x, field)) for field in fields}}
    if hasattr(x, "tolist"):
        return x.tolist()
    if isinstance(x, tuple | list):
        return [_describe(part) for part in x]
    if x is None or isinstance(x, bool | int | float | str):
        return x
    raise TypeError(f"A {name} is not a plain value.")


def _build(x: Any) -> Any:
    if isinstance(x, list):
        return tuple(map(_build, x))
    if not isinstance(x, dict):
        return x
    kind: Any = getattr(priors, x["class"]) if x["class"] in priors.__all__ else None
    if not isinstance(kind, type):
        raise ValueError(f"This release has no prior {x['class']!r}. Upgrade torchstatvar.")
    return kind(**{name: _build(value) for name, value in x["fields"].items()})
