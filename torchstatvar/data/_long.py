"""Long tables, in which some columns say whose each row is and others count each member's rows."""

import itertools
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._limits import check_shape
from ._messages import listing, option, quote, warn
from ._numbers import MISSING, as_number, plain_numbers, sample, to_numbers
from ._source import Source, clean_name
from .time import COUNTERS, name_key, names_a_clock

_MEMBER_NAME = re.compile(
    r"(?i)(?:.*[ _.]|p|s|user|subj|subject|person|firm|unit|item|case)?id"
    r"|subj(?:ect)?[ _.]?(?:no|nr)?|member|participant|person|patient|individual|respondent"
    r"|country|firm|ticker|entity|permno|who|shop|store|site|station"
)
_COUNTER_NAME = re.compile(rf"({COUNTERS}) ?(no|nr|num|number|index)?")
_FEWEST_ROWS = 3  # of a typical member, where no repeated date gives the members away
_MOST_KEYS = 8  # columns to try together


def member_codes(columns: pd.DataFrame, source: Source) -> tuple[pd.Series, list[Hashable]]:
    """Each row's member as 0, 1, ..., and their keys. Several ``columns`` give tuples as keys."""
    if not (labels := [_keys(cells, source) for _, cells in columns.items()]):
        return pd.Series(0, columns.index), [None]
    codes, keys = pd.MultiIndex.from_arrays(labels).factorize()
    return pd.Series(codes, columns.index), [key if labels[1:] else key[0] for key in keys]


def find_counters(
    frame: pd.DataFrame, owner: pd.Series, *, is_dated: bool
) -> tuple[pd.Index | None, list[str]]:
    """The step of each row within its member, if columns count them; and all such columns.

    Counters such as ``day`` and ``beep`` count together, as the digits of one number do.
    """
    wholes = _wholes(frame)
    units = {x: found[1] for x in wholes if (found := _COUNTER_NAME.fullmatch(name_key(x)))}
    counters = sorted(units, key=lambda name: COUNTERS.index(units[name]))
    if is_dated or (frame.shape[1] == 1 and not names_a_clock(frame.columns[0])):
        return None, counters  # the only series stays one, however steadily it rises
    for first, *others in _choices(counters) + [(x,) for x in wholes if x not in units]:
        steps, title = wholes[first], first
        for name in others:
            span = np.ptp(wholes[name]) + 1
            steps, title = steps * span + wholes[name], f"{title} * {span:g} + {name}"
        # A column of any other name must count upwards by ones, in the order that the rows have.
        is_clock = names_a_clock(first)
        gaps = (steps.sort_values() if is_clock else steps).groupby(owner).diff().dropna()
        is_steady = first in units or np.mean(gaps == (gaps.min() if is_clock else 1)) > 0.5
        if is_steady and len(gaps) >= 3 and gaps.min() > 0 and not steps.hasnans:
            return pd.Index(steps, np.int64, name=title), counters + [first] * (first not in units)
    return None, counters


def check_one_history(
    frame: pd.DataFrame,
    series: pd.DataFrame,
    times: pd.Index | None,
    levels: Sequence[str],
    source: Source,
) -> None:
    """Refuse a table that holds several members, or leave that to a fit that will see them too.

    Args:
        frame: The cells, without the time columns.
        series: Those of its columns that are kept.
        times: Each row's date or step, if the table has any.
        levels: The columns that were levels of a MultiIndex.
        source: Where the table came from.
    """
    if times is not None and times.has_duplicates:
        if keys := _distinguishing(frame, times):
            raise ValueError(
                f"{source} has several rows for one date, told apart by {listing(keys)}. "
                f"To read them as the members of a panel, pass {_member_option(keys)}."
            )
        return
    for name, cells in frame.items():
        is_named = name in levels or _MEMBER_NAME.fullmatch(name)
        # Under distinct dates, only its name can show that a column has members.
        if not (is_named or times is None) or (codes := _codes(cells)) is None:
            continue
        # Two runs of numbers are a dummy, and two of words are as likely the phases of one history.
        is_words, is_many = _holds_words(cells), codes.max() > 1
        if is_named:
            is_panel = times is None or _is_orderly(codes)
        else:
            is_panel = (is_words and is_many and np.diff(codes).min() >= 0) or (
                (is_words or is_many) and _is_orderly(codes) and _has_counter(frame, codes)
            )
        if is_panel and _FEWEST_ROWS * (codes.max() + 1) <= len(codes):
            message = (
                f"{source} seems to hold several members, told apart by {quote(name)}, which no "
                f"model may take for one history. For a panel, pass {option('member', name)}; if "
                f"it is none, pass {option('member', False)}."
            )
            if not source.is_file or name not in series:
                raise ValueError(message)
            return warn(message)


def spread(
    frame: pd.DataFrame, times: pd.Index, owner: pd.Series, source: Source
) -> tuple[pd.DataFrame, pd.Index]:
    """A table with one column of values beside their names, as one with a column for each name.

    Any other table is unchanged. Each of the new rows takes the number of its first value's.
    """
    slots = pd.Index(owner.groupby([owner, times], sort=False).ngroup())
    keys = _distinguishing(frame, slots) if slots.has_duplicates and frame.columns.is_unique else []
    if not keys or not all(_holds_labels(frame[x]) for x in keys):
        return frame, times
    series, names = pd.MultiIndex.from_frame(frame[keys]).factorize()
    # Values change within a series, unlike a code or a unit.
    rest = frame.drop(columns=keys)
    counts = rest.groupby(series).nunique().max()
    values = [x for x in rest if counts[x] > 1 and not _holds_words(rest[x])]
    if len(values) != 1:
        return frame, times
    is_first, others = ~slots.duplicated(), rest.columns.drop(values)
    check_shape(is_first.sum(), len(names), source)
    wide = np.full((is_first.sum(), len(names)), np.nan)
    wide[slots, series] = to_numbers(rest[values], source).ravel()
    warn(
        f"{source} is a long table: {quote(values[0] or 'the value')} was spread into "
        f"{len(names)} series by {listing(keys)}."
        + (f" Columns left out: {listing(others)}." if len(others) else "")
        + ("" if source.member else f" For a panel instead, pass {_member_option(keys)}.")
    )
    _warn_of_twins(names := list(map(clean_name, names)), source)
    return pd.DataFrame(wide, frame.index[is_first], names), times[is_first]


def fewest_apart(labels: list[pd.Series], *shared: pd.Index) -> Sequence[pd.Series]:
    """The first one, two or three ``labels`` that, with any ``shared``, tell all rows apart."""
    choices = _choices(labels[:_MOST_KEYS])
    return next((x for x in choices if pd.MultiIndex.from_arrays([*shared, *x]).is_unique), ())


def whole(cells: pd.Series) -> np.ndarray | None:
    """The cells as floats, if all are whole numbers or missing."""
    for part in cells.iloc[:50], cells:  # a few rows show most series for what they are
        if (values := plain_numbers(part)) is None or (abs(np.modf(values)[0]) > 0).any():
            return None
    return values


def _choices(items: Sequence[Any]) -> list[tuple[Any, ...]]:
    """Each one of the ``items``, then each two, and then each three."""
    return [x for count in (1, 2, 3) for x in itertools.combinations(items, count)]


def _distinguishing(frame: pd.DataFrame, times: pd.Index) -> list[str]:
    """The fewest columns of labels that tell apart the rows of each date; none if none do."""
    many_repeat = times.duplicated().mean() >= 0.25  # one repeated date is a slip
    labels = [
        cells
        for name, cells in frame.items()
        if (many_repeat or _MEMBER_NAME.fullmatch(name))
        and (codes := _codes(cells)) is not None
        and (_holds_labels(cells) or _is_orderly(codes))
    ]
    labels.sort(key=lambda cells: not _MEMBER_NAME.fullmatch(cells.name))
    return [cells.name for cells in fewest_apart(labels, times)]


def _member_option(keys: list[str]) -> str:
    return option("member", keys if keys[1:] else keys[0])


def _wholes(frame: pd.DataFrame) -> pd.DataFrame:
    """The columns of whole numbers, as floats."""
    found = {name: x for name, cells in frame.items() if (x := whole(cells)) is not None}
    return pd.DataFrame(found, frame.index)


def _holds_labels(cells: pd.Series) -> bool:
    """Whether a column names things: it holds words, or has a name such as "id"."""
    return bool(_MEMBER_NAME.fullmatch(cells.name) or _holds_words(cells))


def _holds_words(cells: pd.Series) -> bool:
    """Whether most of the cells that are not missing are words."""
    texts = sample(cells) if cells.dtype.kind == "O" else []
    return 2 * sum(any(map(str.isalpha, x)) and not as_number(x) for x in texts) > len(texts)


def _codes(cells: pd.Series) -> np.ndarray | None:
    """Labels as 0, 1, ... in their order of appearance, if they vary, repeat and tell no time."""
    is_label = cells.name and not names_a_clock(cells.name)
    if not (is_label and (_holds_words(cells) or whole(cells) is not None)):
        return None
    codes, labels = pd.factorize(cells, use_na_sentinel=False)
    return codes if 1 < len(labels) < len(codes) else None


def _is_orderly(codes: np.ndarray) -> bool:
    """Whether each label has one run of rows, or the labels take turns."""
    in_turn = np.arange(len(codes)) % (codes.max() + 1)
    return np.diff(codes).min() >= 0 or np.array_equal(codes, in_turn)


def _has_counter(frame: pd.DataFrame, codes: np.ndarray) -> bool:
    """Whether some column counts up within each label, over numbers that the labels share."""
    return any(
        not x.is_unique and x.groupby(codes).diff().min() > 0 for _, x in _wholes(frame).items()
    )


def _warn_of_twins(names: list[str], source: Source) -> None:
    """Say so if some names differ only in their case, their spaces or a last full stop."""
    spellings: dict[str, set[str]] = {}
    for name in names:
        plain = clean_name(unicodedata.normalize("NFKC", name).casefold()).rstrip(".")
        spellings.setdefault(plain, set()).add(name)
    if len(twins := max(spellings.values(), key=len)) > 1:
        warn(
            f"{source} has the names {listing(sorted(twins))}, which are taken as different. "
            "If they are one, spell it in one way."
        )


def _keys(cells: pd.Series, source: Source) -> np.ndarray:
    """Each row's key. Whole numbers become integers, unless that would lose a leading zero."""
    codes, unique = pd.factorize(cells, use_na_sentinel=False)
    keys: list[Any] = [key.strip() if isinstance(key, str) else key for key in unique.tolist()]
    for at, text in enumerate(texts := list(map(str, keys))):
        # NA may be Namibia or North America, but not among numbers.
        if text.lower() in MISSING and (not text or unique.isna()[at] or whole(cells) is not None):
            fault = "names no member. Give every row its member."
            raise source.bad_cell(cells, cells.index[codes == at][0], fault)
    _warn_of_twins(texts, source)
    numbers = [re.fullmatch(r"(-?(?:0|[1-9]\d*))([.,]0+)?", text) for text in texts]
    if (source.is_file or cells.dtype.kind == "f") and all(numbers):
        keys = [int(found[1]) for found in numbers if found]
    return np.fromiter(keys, object)[codes]
