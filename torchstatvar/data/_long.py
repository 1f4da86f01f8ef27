"""Long tables, in which some columns say whose each row is and others count each member's rows."""

import itertools
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._messages import Source, listing, quote, warn
from ._numbers import MISSING, looks_like_number, plain_numbers, sample
from .time import COUNTERS, name_key, names_a_clock

_MEMBER_NAME = re.compile(
    r"(?:.*[ _.]|p|s|user|subj|subject|person|firm|unit|item|case)?id|subj(?:ect)?[ _.]?(?:no|nr)?"
    r"|member|participant|person|patient|individual|respondent|country|firm|ticker|entity|permno"
    r"|who|shop|store|site|station",
    re.IGNORECASE,
)
_COUNTER_NAME = re.compile(rf"({'|'.join(COUNTERS)}) ?(no|nr|num|number|index)?")
_FEWEST_ROWS = 3  # of a typical member, where no repeated date gives the members away
_MOST_KEYS = 8  # columns to try in pairs


def member_codes(columns: pd.DataFrame, source: Source) -> tuple[np.ndarray, list[Hashable]]:
    """Each row's member as 0, 1, ..., and their keys. Several ``columns`` give tuples as keys."""
    labels = [_keys(cells, source) for _, cells in columns.items()]
    codes, keys = pd.MultiIndex.from_arrays(labels).factorize()
    return codes, [key if len(key) > 1 else key[0] for key in keys]


def find_counters(
    frame: pd.DataFrame, owner: np.ndarray, *, is_dated: bool
) -> tuple[pd.Index | None, list[str]]:
    """The step of each row within its member, if columns count them; and all such columns.

    Counters such as ``day`` and ``beep`` count together, as the digits of one number do.
    """
    wholes = {str(name): x for name, cells in frame.items() if (x := whole(cells)) is not None}
    named = {x: found[1] for x in wholes if (found := _COUNTER_NAME.fullmatch(name_key(x)))}
    counters = sorted(named, key=lambda name: COUNTERS.index(named[name]))
    if is_dated or (frame.shape[1] == 1 and not names_a_clock(frame.columns[0])):
        return None, counters  # the only series stays one, however steadily it rises
    choices = [x for count in (1, 2, 3) for x in itertools.combinations(counters, count)]
    for names in choices + [(name,) for name in wholes if name not in named]:
        steps, title = wholes[names[0]], names[0]
        for name in names[1:]:
            span = np.ptp(wholes[name]) + 1
            steps, title = steps * span + wholes[name], f"{title} * {span:g} + {name}"
        # A column of any other name must count upwards in the order that the rows have.
        is_clock = names_a_clock(names[0])
        order = np.lexsort((steps, owner) if is_clock else (owner,))
        gaps = np.diff(steps[order])[np.diff(owner[order]) == 0]
        if len(gaps) < 3 or not (gaps > 0).all() or np.isnan(steps).any():
            continue
        if names[0] in named or np.mean(gaps == (gaps.min() if is_clock else 1)) > 0.5:
            return pd.Index(steps.astype(np.int64), name=title), [*names, *counters]
    return None, counters


def find_members(frame: pd.DataFrame, times: pd.Index | None, levels: Sequence[str]) -> list[str]:
    """The columns that show a table to hold several members, one under another or in turn.

    Args:
        frame: The cells, without the time columns.
        times: Each row's date or step, if the table has any.
        levels: Those of the columns that were levels of a MultiIndex.
    """
    if times is not None and times.has_duplicates:
        return distinguishing(frame, times)
    for name, cells in frame.items():
        is_named = name in levels or bool(_MEMBER_NAME.fullmatch(name))
        if not name or names_a_clock(name) or not (is_named or times is None):
            continue  # under distinct dates, only its name can show that a column has members
        if (codes := _codes(cells)) is None or _FEWEST_ROWS * (codes.max() + 1) > len(codes):
            continue
        if is_named and (times is None or _is_orderly(codes)):
            return [name]
        # Two runs of numbers are a dummy, and two of words are as likely the phases of one history.
        is_words, is_many = holds_words(cells), codes.max() > 1
        if is_words and is_many and (np.diff(codes) >= 0).all():
            return [name]
        if (is_words or is_many) and _is_orderly(codes) and _has_counter(frame, codes):
            return [name]
    return []


def distinguishing(frame: pd.DataFrame, times: pd.Index) -> list[str]:
    """The fewest columns of labels that tell apart the rows of each date; none if none do."""
    many_repeat = times.duplicated().mean() >= 0.25  # one repeated date is a slip
    labels = {
        name: codes
        for name, cells in frame.items()
        if name and not names_a_clock(name) and (many_repeat or _MEMBER_NAME.fullmatch(name))
        if (codes := _codes(cells)) is not None and (holds_labels(cells) or _is_orderly(codes))
    }
    ranked = sorted(labels, key=lambda name: not _MEMBER_NAME.fullmatch(name))
    return fewest_apart({name: labels[name] for name in ranked}, times)


def fewest_apart(labels: dict[Any, Any], *shared: pd.Index) -> list[Any]:
    """The first one, two or three ``labels`` that, with any ``shared``, tell all rows apart."""
    for count in (1, 2, 3):
        for keys in itertools.combinations(list(labels)[:_MOST_KEYS], count):
            if pd.MultiIndex.from_arrays([*shared, *map(labels.get, keys)]).is_unique:
                return list(keys)
    return []


def whole(cells: pd.Series) -> np.ndarray | None:
    """The cells as floats, if all are whole numbers or missing."""
    for part in (cells.iloc[:50], cells):  # a few rows show most series for what they are
        if (values := plain_numbers(part)) is None or (np.modf(values)[0] ** 2 > 0).any():
            return None
    return values


def holds_labels(cells: pd.Series) -> bool:
    """Whether a column names things: it holds words, or has a name such as "id"."""
    return bool(_MEMBER_NAME.fullmatch(str(cells.name))) or holds_words(cells)


def holds_words(cells: pd.Series) -> bool:
    """Whether most of the cells that are not missing are words."""
    texts = sample(cells) if cells.dtype.kind == "O" else []
    words = [x for x in texts if re.search(r"[^\W\d]", x) and not looks_like_number(x)]
    return 2 * len(words) > len(texts)


def _codes(cells: pd.Series) -> np.ndarray | None:
    """Labels as 0, 1, ... in their order of appearance; None unless they vary and repeat."""
    if not holds_words(cells) and whole(cells) is None:
        return None
    codes, labels = pd.factorize(cells, use_na_sentinel=False)
    return codes if 1 < len(labels) < len(codes) else None


def _is_orderly(codes: np.ndarray) -> bool:
    """Whether each label has one run of rows, or the labels take turns."""
    in_turn = codes == np.arange(len(codes)) % (codes.max() + 1)
    return bool((np.diff(codes) >= 0).all() or in_turn.all())


def _has_counter(frame: pd.DataFrame, codes: np.ndarray) -> bool:
    """Whether some column counts up within each label, over numbers that the labels share."""
    columns = (pd.Series(x) for _, cells in frame.items() if (x := whole(cells)) is not None)
    return any(not x.is_unique and x.groupby(codes).diff().min() > 0 for x in columns)


def _keys(cells: pd.Series, source: Source) -> np.ndarray:
    """Each row's key. Whole numbers become integers, unless that would lose a leading zero."""
    codes, unique = pd.factorize(cells, use_na_sentinel=False)
    keys: list[Any] = [key.strip() if isinstance(key, str) else key for key in unique.tolist()]
    spellings: dict[str, set[str]] = {}
    for at, key in enumerate(keys):
        # NA may be Namibia or North America, but not among numbers.
        is_gap = str(key).lower() in MISSING and whole(cells) is not None
        if pd.isna(key) is True or key == "" or is_gap:
            raise ValueError(
                f"{source.cell(cells.index[codes == at][0], cells.name)}: {quote(key)} names no "
                "member. Give every row its member."
            )
        plain = " ".join(unicodedata.normalize("NFKC", str(key)).casefold().split()).rstrip(".")
        spellings.setdefault(plain, set()).add(str(key))
    if twins := next((x for x in spellings.values() if len(x) > 1), None):
        warn(
            f"{source.name} has the members {listing(sorted(twins))}, which are taken as "
            "different. If they are one, spell it in one way."
        )
    is_written = source.is_file or cells.dtype.kind == "f"
    if is_written and all(re.fullmatch(r"-?(0|[1-9]\d*)([.,]0+)?", str(key)) for key in keys):
        keys = [int(re.split("[.,]", str(key))[0]) for key in keys]
    return np.fromiter(keys, object)[codes]
