"""The models. Each is a Pyro program, with the law that its draws imply."""

from typing import TYPE_CHECKING, Any

from ._law import Errors, Latent, Law, Paths, Prediction, Rows, Targets, as_float64
from ._model import GuidePlan, Model, Site, Values, record_draw, typical_sites
from ._registry import MODELS, choose_model, law_of_kind
from ._series import SeriesModel, Spec

if TYPE_CHECKING:
    from ..api.deep import DeepStateSpace

__all__ = ["DeepStateSpace"]


def __getattr__(name: str) -> Any:
    if name == "DeepStateSpace":  # it joins tables, engines and results, so it lives above them
        from ..api.deep import DeepStateSpace

        return DeepStateSpace
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
