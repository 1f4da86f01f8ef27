"""The table: what every model is fitted to, and what all later input is matched with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._checks import check_complete
from ._codes import without_codes
from ._frames import as_frame, as_members, is_bare, is_unnamed
from ._matching import match_columns, match_rows, read_covariates, without_fitted
from ._members import Form, Member, context_of, covariates_of, is_file, split
from ._messages import as_flag, as_keyword, for_memory, label, listing, options_spelled, with_option
from ._rows import conditions, join_rows, read_conditions
from ._stack import Stack
from ._transforms import check_same_units
from .reading import read_table
from .time import (
    ROWS_AS_STEPS,
    Calendar,
    followed_by,
    is_dated,
    on_calendar,
    recorded_times,
    rows_ahead,
)

# The columns of the "data", "covariates" and "context", and a DataArray's "axes". It is plain
# JSON, so that a model can keep it in place of the table that it was fitted to.
TableNames = Mapping[str, Sequence[str]]


class Ahead(NamedTuple):
    """What is known of the rows that a forecast runs through.

    Attributes:
        labels: of those rows.
        steps: the positions among them that are forecast. The others are days to pass over.
        given: the conditions on them, ``(row, series)``, with NaN in the cells that are free.
        exog: the regressors of all earlier rows, and then of these.
    """

    labels: pd.Index
    steps: np.ndarray
    given: np.ndarray
    exog: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Table:
    """Series, covariates and context, of one member or of many. :func:`make_table` makes it.

    Attributes:
        series: each member's float64 rows, oldest first, with NaN in the gaps. All have the same
            columns in the same order, and their ``attrs`` record any logs and differences.
        covariates: each member's, on the rows of its series and on any that lie ahead.
        context: the members' constant features, one row each.
        keys: of the members, if they came with any.
        form: how the members came, so that answers can go back in kind.
        axes: the names of a DataArray's axes, as (member, time, column).
        coords: its own labels of the last two, before they were read as dates and names.
    """

    series: Sequence[pd.DataFrame]
    covariates: Sequence[pd.DataFrame] | None = None
    context: pd.DataFrame | None = None
    keys: pd.Index | None = None
    form: Form = "table"
    axes: tuple[str, ...] = ()
    coords: tuple[pd.Index, pd.Index] | None = None

    @property
    def names(self) -> dict[str, list[str]]:
        """What :meth:`like` needs to match another table with this one."""
        names = {
            "data": list(self.series[0]),
            "axes": list(self.axes),
            "covariates": list(self.covariates[0]) if self.covariates else [],
            "context": [] if self.context is None else list(self.context),
        }
        return {part: columns for part, columns in names.items() if columns}

    @property
    def times(self) -> list[pd.Index]:
        """Each member's times as they were recorded, before any was moved to its nearest step."""
        return list(map(recorded_times, self.series))

    @property
    def calendar(self) -> Calendar | None:
        """The one that the members share, if they have dates and were put on one."""
        frames = [] if isinstance(self.series, Stack) else self.series
        dated = [x.index for x in frames if is_dated(x.index)]
        calendar = Calendar.of(dated) if any(len(index) > 1 for index in dated) else None
        return calendar if calendar and all(map(calendar.is_full, dated)) else None

    def like(
        self, names: TableNames, *, name: str = "data", covariates_name: str = "covariates"
    ) -> "Table":
        """This table with the columns of another, in that one's order."""
        series = _alike(self.series, names.get("data"), name)
        covariates, context = self.covariates, self.context
        if covariates:
            covariates = _alike(covariates, names.get("covariates"), covariates_name)
        if context is not None:
            (context,) = _alike([context], names.get("context"), "context")
        return replace(self, series=series, covariates=covariates, context=context)

    def member(self, at: int) -> "Table":
        """The member in position ``at``, as a table of its own."""
        covariates = self.covariates and [self.covariates[at]]
        context = None if self.context is None else self.context.iloc[[at]]
        return Table([self.series[at]], covariates, context)

    def in_kind(self, answers: list[Any]) -> Any:
        """One answer for each member, as the members came: alone, in a dict, or in a list."""
        if self.form == "dict" and self.keys is not None:
            return dict(zip(self.keys, answers, strict=True))
        return answers[0] if self.form == "table" else answers

    # What follows is for a table of one member.

    @property
    def frame(self) -> pd.DataFrame:
        """The series of the only member."""
        if len(self.series) > 1:
            raise ValueError(
                f"data must be a table of shape (time, series), not {len(self.series)} of them. "
                "For a panel, use fit, VARModule or DeepStateSpace."
            )
        return self.series[0]

    def with_rows(self, rows: Any, name: str, *, revise: bool) -> pd.DataFrame:
        """The series and then ``rows``, which, if ``revise``, may also replace some of them."""
        return join_rows(self.frame, rows, name, revise=revise)

    def regressors(self, rows: pd.DataFrame | None = None, exog: Any = None) -> pd.DataFrame:
        """The covariates of ``rows``, which begin with this table's; ``exog`` has the later ones.

        Without covariates the result has no columns.
        """
        rows = self.frame if rows is None else rows
        return self._continued(rows.index, _is_empty(rows), self._later(exog))

    def ahead(self, rows: pd.DataFrame, steps: int, exog: Any, given: Any) -> Ahead:
        """The ``steps`` after ``rows``, which begin with the table's, and what is known of them."""
        later, fixed = self._later(exog), read_conditions(given, rows.index, rows.columns, steps)
        known = [x.dropna(how="all").index for x in (later, *fixed) if x is not None]
        future, kept = rows_ahead(rows.index, steps, known)
        values = np.full((len(future), rows.shape[1]), np.nan)
        values[kept] = conditions(fixed, future[kept], rows.columns)
        index = followed_by(rows.index, future)
        empty = np.append(_is_empty(rows), ~np.isin(np.arange(len(future)), kept))
        return Ahead(future, kept, values, self._continued(index, empty, later))

    def _later(self, exog: Any) -> pd.DataFrame | None:
        """``exog`` with the columns of the covariates."""
        if exog is None:
            return None
        if self.covariates is None:
            raise ValueError("exog was given, but the model was fitted without regressors.")
        return read_covariates(exog, self.frame.index, "exog", self.covariates[0])

    def _continued(
        self, index: pd.Index, empty: np.ndarray, later: pd.DataFrame | None
    ) -> pd.DataFrame:
        """The covariates on ``index``. The ``later`` ones may lack the ``empty`` rows."""
        if self.covariates is None:
            return pd.DataFrame(np.empty((len(index), 0)), index)
        fitted, known = self.covariates[0], len(self.frame)
        if len(index) == known:
            return fitted
        if later is None:
            raise ValueError(
                f"The model has the regressors {listing(fitted)}: pass exog (--exog), with their "
                f"values for the {len(index) - known} rows after {label(fitted.index[-1])}."
            )
        later = without_fitted(later, fitted, empty)
        check_complete(later := match_rows(later, index[known:], "exog", empty[known:]))
        return pd.DataFrame(np.vstack([fitted, later]), index, fitted.columns)


@options_spelled(for_memory)
def make_table(
    data: Any,
    covariates: Any = None,
    context: Any = None,
    *,
    member: Member = None,
    rows_as_steps: bool = False,
    like: TableNames | None = None,
    calendar: Calendar | None = None,
    ahead: int = 0,
    reading: Mapping[str, Any] | None = None,
    name: str = "data",
    covariates_name: str = "covariates",
) -> Table:
    """The :class:`Table` of whatever a user passes. What has no labels is matched by position.

    Args:
        data: a DataFrame, Series, dict of columns, array, tensor or DataArray, ``(time, series)``;
            a list or dict of those, of any lengths; or a ``(member, time, series)`` stack. NaN or
            a mask marks a gap. A ``Table`` is only matched with ``like``.
        covariates: likewise, matched with the data by member and by date. One table serves all.
        context: ``(member, feature)``, or a list or dict of rows, matched by member.
        member: the column, or level of a MultiIndex, that says whose each row of one long table
            is; or several, which give tuples as keys. Covariates and context may have it too.
            False says that a table which looks like a panel is none.
        rows_as_steps: whether each row is the step after the one before, whatever its time.
        like: the ``names`` of an earlier table, whose columns this one must have.
        calendar: that of an earlier table, on which dated rows are to be put.
        ahead: how many rows after the data the covariates must cover too.
        reading: options of ``read_table`` for the series. Files are refused without it.
        name: what to call the data in messages.
        covariates_name: and the covariates.

    >>> ann, bo = pd.DataFrame({"a": [1, 2], "b": [3, 4]}), pd.DataFrame({"b": [5], "a": [6]})
    >>> table = make_table({"ann": ann, "bo": bo}, context={"bo": [50], "ann": [20]})
    >>> table.series[1].to_numpy().tolist(), table.context["x1"].tolist()
    ([[6.0, 5.0]], [20.0, 50.0])
    """
    like = like or {}
    if isinstance(data, Table):
        return data.like(like, name=name, covariates_name=covariates_name)
    member = (reading or {}).get("member") if member is None else member
    panel = split(data, like.get("axes", ()), name=name)
    if member and panel.form != "table":
        raise ValueError(f"{name} is a panel already: member= is for one long table.")
    if member and reading is not None and is_file(data):
        panel = split(_read(data, {**reading, "member": member}))
    elif member:
        panel = split(as_members(data, name, member=member))
    given, is_alone = panel.parts, panel.form == "table"
    places = [""] if is_alone else [f"[{key!r}]" for key in panel.labels]
    coords = (given[0].index, given[0].columns) if panel.axes else None
    series: Sequence[pd.DataFrame]
    if panel.form == "stack" and all(map(is_bare, given)):
        series = given = Stack(np.stack(given), as_frame(given[0]).columns)
    else:
        if not member:  # or else they were read as they were split
            given = [
                _read(x, reading)
                if reading is not None and is_file(x)
                else as_frame(x, name + place, member=is_alone and member)
                for x, place in zip(given, places, strict=True)
            ]
        for frame in given if rows_as_steps else ():
            frame.attrs[ROWS_AS_STEPS] = True
        series = on_calendar([name + place for place in places], given, calendar)
    series = without_codes(_alike(series, like.get("data"), name), name)
    if covariates is not None:
        parts = covariates_of(panel, covariates, covariates_name, member)
        parts = [_read(x) if reading is not None and is_file(x) else x for x in parts]
        covariates = [
            _aligned(x, y, original.index, ahead, covariates_name + place)
            for x, y, original, place in zip(parts, series, given, places, strict=True)
        ]
    if context is not None:
        context = context_of(panel, context, "context", member).set_axis(panel.labels)
    table = Table(series, covariates, context, panel.keys, panel.form, panel.axes, coords)
    return table.like(like, name=name, covariates_name=covariates_name)


def _aligned(
    covariates: Any, series: pd.DataFrame, given: pd.Index, ahead: int, name: str
) -> pd.DataFrame:
    """The covariates of ``series``, whose rows were ``given`` so, and of the steps ``ahead``."""
    frame = read_covariates(covariates, series.index, name)
    index, empty = series.index, _is_empty(series)
    if not ahead:
        return match_rows(frame, index, name, empty, given)
    future, kept = rows_ahead(index, ahead, [frame.dropna(how="all").index])
    index = followed_by(index, future[kept])
    return match_rows(frame, index, name, np.append(empty, np.zeros(ahead, bool)))


def _is_empty(series: pd.DataFrame) -> np.ndarray:
    return np.isnan(series.to_numpy()).all(axis=1)


def _read(path: Any, reading: Mapping[str, Any] | None = None) -> Any:
    """A file under the options ``reading``. None reach a file of covariates."""

    def spelling(name: str, value: object) -> str:
        if reading is None:
            return f"the table from read_table(path, {as_keyword(name, value)})"
        options = with_option(reading, name, value)
        return f"{as_keyword('reading', options)} ({as_flag('data.reading', options)})"

    with options_spelled(spelling):
        return read_table(path, **reading or {})


def _alike(
    frames: Sequence[pd.DataFrame], known: Sequence[str] | None, name: str
) -> Sequence[pd.DataFrame]:
    """``frames`` with the ``known`` columns; or, if none were named, with the first names given."""
    if isinstance(frames, Stack):  # its first member speaks for all, unless columns move
        first = _alike([frames[0]], known, name)[0]
        if list(first) == list(frames.columns) or set(first) != set(frames.columns):
            return Stack(frames.values, first.columns)
    first = next((x for x in frames if not is_unnamed(x)), frames[0])
    if known is None or (
        is_unnamed(known) and first.shape[1] == len(known) and set(known) != set(first)
    ):
        known = list(first)
    found = []
    for at, frame in enumerate(frames):
        place = name if len(frames) == 1 else f"Table {at + 1} of {name}"
        found.append(match_columns(frame, known, place))
        check_same_units(found[0], found[-1], place)
    return found
