"""Models that are modules of their own."""

from typing import TYPE_CHECKING, Any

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
