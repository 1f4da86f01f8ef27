"""Matching by label: columns by name, and members by key."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from ._frames import is_unnamed
from ._messages import listing

Names = str | Sequence[str] | None


def positions(known: Sequence[str] | pd.Index, names: Names, argument: str = "series") -> list[int]:
    """Where ``names`` stand among the ``known`` series; None means all of them."""
    known = list(known)
    if names is None:
        return list(range(len(known)))
    single = isinstance(names, str) or not isinstance(names, Iterable)
    wanted = [str(names)] if single else [str(name) for name in names]
    if unknown := [name for name in wanted if name not in known]:
        raise ValueError(f"{argument} names {listing(unknown)}; the series are {listing(known)}.")
    if not wanted or len(set(wanted)) < len(wanted):
        raise ValueError(f"{argument} must name at least one series, and none twice: {wanted}.")
    return [known.index(name) for name in wanted]


def match_columns(
    frame: pd.DataFrame, known: Iterable[str], name: str, *, allow_more: bool = False
) -> pd.DataFrame:
    """The ``known`` columns of ``frame``: by name, or by position if it has no names."""
    known, own = list(known), frame.columns.tolist()
    if own == known:
        return frame
    if set(known) <= set(own) and (allow_more or len(own) == len(known)):
        return frame[known].copy()  # a view may have negative strides, which torch refuses
    if not is_unnamed(own):
        lacking, more = [x for x in known if x not in own], [x for x in own if x not in known]
        found = f"lacks {listing(lacking)}" if lacking else f"also has {listing(more)}"
    elif len(own) != len(known):
        found = f"has {len(own)} columns"
    else:
        return frame.set_axis(known, axis=1)
    raise ValueError(
        f"{name} {found}, but must have the columns [{listing(known)}]. Give tables that go "
        "together the same columns, with NaN for a series that was not observed."
    )


def match_members(own: pd.Index | int, members: pd.Index | int, name: str) -> list[int]:
    """Where each of ``members`` stands in ``own``. A count stands for members that have no keys.

    They are matched by key if both have keys, and else by position.
    """
    if isinstance(own, pd.Index) and isinstance(members, pd.Index):
        if own.equals(members):
            return list(range(len(own)))
        if own.has_duplicates:
            raise ValueError(f"{name} has {listing(own[own.duplicated()])} twice. Keep one.")
        if ((found := own.get_indexer(members)) >= 0).all():
            return found.tolist()
        fault = f"lacks {listing(members[found < 0])}"
    elif _count(own) == _count(members):
        return list(range(_count(own)))
    else:
        fault = f"has {_count(own)} for {_count(members)}"
    raise ValueError(f"{name} must have one entry for each sequence of the data, but {fault}.")


def _count(members: Any) -> int:
    return members if isinstance(members, int) else len(members)
