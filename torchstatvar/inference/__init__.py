"""The engines behind ``fit``, and for a Pyro model of your own: NUTS, SVI, Lightning classes.

Lightning is slow to import, so it loads only when one of its classes is first used.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .nuts import NUTS
    from .static import SVI
    from .svi import Plateau, SeriesDataModule, VariationalModule, VARModule

__all__ = ["NUTS", "SVI", "Plateau", "SeriesDataModule", "VARModule", "VariationalModule"]


def __getattr__(name: str) -> Any:
    if name == "NUTS":
        from .nuts import NUTS

        return NUTS
    if name == "SVI":
        from .static import SVI

        return SVI
    if name in __all__:
        from . import svi

        return getattr(svi, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
