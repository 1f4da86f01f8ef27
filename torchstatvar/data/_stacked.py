"""Noticing that a table holds several members, one under another or in turn."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._messages import DoubtWarning, Source, listing, option, warn
from ._numbers import MISSING, looks_like_number
from .time import names_a_clock

_MEMBER_NAME = re.compile(
    r"(?:.*[ _.]|p|s|user|subj|subject|person|firm|unit|item|case)?id|subj(?:ect)?[ _.]?(?:no|nr)?"
    r"|member|participant|person|patient|individual|respondent|country|firm|ticker|entity|permno",
    re.IGNORECASE,
)
_NOT_WORDS = MISSING | {"true", "false"}
_FEWEST_ROWS = 3  # of a typical member, where no repeated date gives the members away
_MOST_KEYS = 8  # columns to try in pairs
_SAMPLE = 50  # rows that show a column of measurements for what it is


def check_one_member(frame: pd.DataFrame, times: pd.Index | None, source: Source) -> None:
    """Refuse members that share dates, and warn of others that look stacked.

    Args:
        frame: the cells, without the time columns. Levels of its index count too.
        times: each row's date or step, if the table has any.
        source: where the table came from.
    """
    levels = index_levels(frame.index)
    if times is not None and times.has_duplicates:
        if keys := distinguishing(_beside(levels, frame), times):
            raise ValueError(
                f"{source.name} has several rows for one date, told apart by {listing(keys)}. "
                f"To read them as the members of a panel, pass {member_option(keys, source)}."
            )
    elif (
        key := _member_level(levels) or _member_column(frame, dated=times is not None)
    ) is not None:
        warn(
            f"{source.name} seems to hold several members, told apart by {listing([key])}, but its "
            f"rows are taken as one history. For a panel, pass {member_option([key], source)}; "
            + source.remedy(
                f"if it is none, pass {option('member', False)}.", "if it is none, drop it."
            ),
            DoubtWarning,
        )


def index_levels(index: pd.Index) -> pd.DataFrame:
    """The levels of a MultiIndex, or a named index, under the names that ``reset_index`` gives."""
    if not isinstance(index, pd.MultiIndex) and index.name is None:
        return pd.DataFrame(index=pd.RangeIndex(len(index)))
    names = [f"level_{at}" if x is None else str(x) for at, x in enumerate(index.names)]
    return index.set_names(range(len(names))).to_frame(index=False).set_axis(names, axis=1)


def distinguishing(frame: pd.DataFrame, times: pd.Index) -> list[str]:
    """The fewest columns of labels that tell apart the rows of each date; none if none do."""
    many_repeat = times.duplicated().mean() >= 0.25  # one repeated date is a slip
    labels = {
        name: codes
        for name, cells in frame.items()
        if name and not names_a_clock(name) and (many_repeat or _MEMBER_NAME.fullmatch(str(name)))
        if (codes := _codes(cells)) is not None
        if holds_labels(str(name), cells) or _is_orderly(codes)
    }
    ranked = sorted(labels, key=lambda name: not _MEMBER_NAME.fullmatch(str(name)))[:_MOST_KEYS]
    for count in (1, 2, 3):
        for keys in itertools.combinations(ranked, count):
            if pd.MultiIndex.from_arrays([times, *(labels[key] for key in keys)]).is_unique:
                return [str(key) for key in keys]
    return []


def whole_numbers(cells: pd.Series) -> np.ndarray | None:
    """The cells as floats, if all are whole numbers or missing."""
    if cells.dtype.kind in "Mm" or isinstance(cells.dtype, pd.PeriodDtype):
        return None
    for part in (cells.iloc[:_SAMPLE], cells):
        values = pd.to_numeric(part, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        known = values[np.isfinite(values)]
        if 2 * len(known) < len(values) or (known != np.round(known)).any():
            return None
    return values


def member_option(keys: Sequence[str], source: Source) -> str:
    """How to say that the columns ``keys`` name the members."""
    names = keys[0] if len(keys) == 1 else list(keys)
    if source.is_file:
        return option("member", names)
    return f"member={names!r} to fit or backtest, and elsewhere a dict of tables"


def _beside(levels: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([levels, frame.reset_index(drop=True)], axis=1)


def _member_level(levels: pd.DataFrame) -> str | None:
    for name, cells in levels.items():
        codes = None if names_a_clock(name) else _codes(cells)
        if codes is not None and (levels.shape[1] > 1 or holds_labels(str(name), cells)):
            return str(name)
    return None


def _member_column(frame: pd.DataFrame, *, dated: bool) -> str | None:
    """The column that says whose each row is. Under distinct dates, only its name can show it."""
    for at, name in enumerate(map(str, frame.columns)):
        is_named = bool(_MEMBER_NAME.fullmatch(name))
        if not name or (not is_named and (dated or names_a_clock(name))):
            continue
        codes = _codes(cells := frame.iloc[:, at])
        if codes is None or _FEWEST_ROWS * (codes.max() + 1) > len(codes):
            continue
        if not _is_orderly(codes):
            if is_named and not dated:
                return name
            continue
        starts = np.flatnonzero(np.diff(codes)) + 1
        in_runs = len(starts) == codes.max()
        lengths = np.diff([0, *starts, len(codes)])
        balanced = at == 0 and len(lengths) > 2 and np.ptp(lengths) == 0
        if holds_labels(name, cells) or (in_runs and (balanced or _restarts(frame, starts))):
            return name
    return None


def holds_labels(name: str, cells: pd.Series) -> bool:
    """Whether a column names things: it holds text, or has a name such as "id"."""
    return bool(_MEMBER_NAME.fullmatch(name)) or is_text(cells)


def is_text(cells: pd.Series) -> bool:
    """Whether most cells are words."""
    if cells.dtype.kind != "O" or isinstance(cells.dtype, pd.PeriodDtype):
        return False
    sample = [str(cell).strip().lower() for cell in cells.iloc[:_SAMPLE]]
    words = [x for x in sample if re.search(r"[^\W\d]", x) and x not in _NOT_WORDS]
    return 2 * sum(not looks_like_number(x) for x in words) > len(sample)


def _codes(cells: pd.Series) -> np.ndarray | None:
    """Labels as 0, 1, ... in their order of appearance; None unless they vary and repeat."""
    if cells.dtype.kind in "bc" or not (is_text(cells) or whole_numbers(cells) is not None):
        return None
    codes, labels = pd.factorize(cells, use_na_sentinel=False)
    return codes if 1 < len(labels) < len(codes) else None


def _is_orderly(codes: np.ndarray) -> bool:
    """Whether each label has one run of rows, or the labels take turns."""
    steps = np.diff(codes)
    return bool((steps >= 0).all() or (codes == np.arange(len(codes)) % (codes.max() + 1)).all())


def _restarts(frame: pd.DataFrame, starts: np.ndarray) -> bool:
    """Whether some column counts up, and falls back at ``starts`` and nowhere else."""
    for _, cells in frame.items():
        if (values := whole_numbers(cells)) is not None:
            steps = np.diff(values)
            if np.array_equal(np.flatnonzero(steps < 0) + 1, starts) and (steps > 0).mean() > 0.5:
                return True
    return False
