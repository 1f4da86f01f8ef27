"""Names that ``models`` still imports from here. They are in ``process`` itself."""

from .._values import all_finite, check_not_infinite

__all__ = ["all_finite", "check_not_infinite"]
