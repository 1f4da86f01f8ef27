"""A built-in prior as plain values, and back.

Every built-in prior is a frozen dataclass, so its fields are its identity: its ``repr``, equality,
copies and YAML follow from them, and so does the form here, which JSON can hold.
"""

import dataclasses
import sys
from typing import Any


def to_config(prior: Any) -> Any:
    """``{"class": name, "fields": {...}}``, for a prior and for any prior among its fields.

    Raises:
        TypeError: the prior, or one of its fields, is the user's own code.
    """
    name = type(prior).__name__
    if _built_in(name) is type(prior):
        fields = {x.name: to_config(getattr(prior, x.name)) for x in dataclasses.fields(prior)}
        return {"class": name, "fields": fields}
    if hasattr(prior, "tolist"):
        return prior.tolist()
    if isinstance(prior, tuple | list):
        return list(map(to_config, prior))
    if isinstance(prior, int | float | str | None):
        return prior
    raise TypeError(f"A {name} is not a plain value.")


def from_config(config: Any) -> Any:
    """The prior that :func:`to_config` describes."""
    if isinstance(config, list):
        return tuple(map(from_config, config))
    if not isinstance(config, dict):
        return config
    if (kind := _built_in(config["class"])) is None:
        raise ValueError(f"This release has no prior {config['class']!r}. Upgrade torchstatvar.")
    return kind(**{name: from_config(value) for name, value in config["fields"].items()})


def _built_in(name: str) -> Any:
    kind = getattr(sys.modules[__package__], name, None)
    return kind if dataclasses.is_dataclass(kind) else None
