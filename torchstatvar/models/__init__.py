"""The models. Each is a Pyro program, with the law that its draws imply."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..api.deep import DeepStateSpace

__all__ = ["DeepStateSpace"]


def __getattr__(name: str) -> Any:
    if name == "DeepStateSpace":  # it joins tables, engines and results, so it lives above them
        from ..api.deep import DeepStateSpace

        return DeepStateSpace
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
