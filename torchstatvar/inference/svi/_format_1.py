"""Recognising the run behind a checkpoint of format 1, which knew its prior by ``repr``.

Nothing here may change: it describes files that exist.
"""

import dataclasses
import hashlib
import inspect
import re
from collections.abc import Mapping
from typing import Any

DEFAULT_OPTIONS = {"guide": "kronecker", "rank": 20, "learning_rate": 0.1, "particles": 1}

# The fields that each of the package's priors had.
_FIELDS = {
    "Adaptive": ("sigma", "scale", "decay", "df"),
    "Diagonal": ("sigma", "e", "f2", "g", "h", "loc", "cov"),
    "Exchangeable": ("sigma", "e", "f2", "g", "h"),
    "HierarchicalSigma": (),
    "Horseshoe": ("sigma", "scale", "slab_scale", "slab_df"),
    "InverseWishartSigma": ("df", "scale", "correlation"),
    "LKJSigma": ("concentration", "scale"),
    "LogNormalSigma": ("mean", "sd", "correlation"),
    "Prior": ("sigma",),
    "SpikeSlab": ("sigma", "spike", "slab", "alpha", "beta"),
    "UnknownOrder": ("sigma", "first_shape", "later_shape", "df"),
    "Vague": ("sigma",),
}


def fingerprint(model: Any, options: Mapping[str, Any]) -> str | None:
    """The digest that format 1 kept of a fit; None for a kind of model that it did not have."""
    try:
        form = prior_name(model.prior), model.lags, model.ma_lags, model.y.shape
        data = model.y, model.x
    except AttributeError:
        return None
    settings = tuple(options[name] for name in (*DEFAULT_OPTIONS, "seed"))
    digest = hashlib.sha256(repr((*form, settings)).encode())
    for x in data:
        digest.update(x.float().numpy(force=True).tobytes())  # another CPU rounds otherwise
    return digest.hexdigest()


def prior_name(prior: object) -> str:
    """Its ``repr``, without addresses, and without later fields that are at their defaults."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", _repr_without_later_fields(prior))


def _repr_without_later_fields(value: Any) -> str:
    if isinstance(value, type) or not dataclasses.is_dataclass(value):
        return repr(value)
    fields = [field for field in dataclasses.fields(value) if field.repr]

    def written(texts: Mapping[str, str]) -> str:
        return f"{type(value).__qualname__}({', '.join(f'{k}={v}' for k, v in texts.items())})"

    if repr(value) != written({x.name: repr(getattr(value, x.name)) for x in fields}):
        return repr(value)  # the class writes its own
    kept = (x.name for x in fields if not _is_later_and_at_its_default(value, x))
    return written({name: _repr_without_later_fields(getattr(value, name)) for name in kept})


def _is_later_and_at_its_default(value: Any, field: dataclasses.Field) -> bool:
    ours = [cls for cls in type(value).__mro__ if cls.__name__ in _FIELDS]
    declared = any(field.name in inspect.get_annotations(cls) for cls in ours)
    if not declared or any(field.name in _FIELDS[cls.__name__] for cls in ours):
        return False
    factory = field.default_factory
    default = field.default if factory is dataclasses.MISSING else factory()
    return repr(getattr(value, field.name)) == repr(default)
