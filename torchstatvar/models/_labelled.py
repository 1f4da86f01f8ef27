"""The deep model's names, and the way from a user's data to its tensors."""

import warnings
from collections.abc import Callable
from types import MappingProxyType
from typing import Any

from torch import Tensor

from .._checks import check_finite
from ..data import Calendar, Table, TableNames, make_table
from ..parts import Rows, as_float64
from ._core import Batch, DeepCore
from ._evidence import path_gain
from ._predictive import DeepLaw
from ._start import check_resolution, initialize, isolated
from ._tables import decode_names, encode_names, stacked

_CALENDAR = "calendar"  # kept beside the names: that of the first dated table that was fitted


class LabelledCore(DeepCore):
    """The part of ``DeepStateSpace`` that knows which column is which."""

    _names: TableNames = MappingProxyType({})

    @property
    def column_names(self) -> TableNames:
        """The columns of "data", "covariates" and "context", in the order of its tensors."""
        return {part: names for part, names in self._names.items() if part != _CALENDAR}

    def get_extra_state(self) -> Tensor:
        return encode_names(self._names)

    def set_extra_state(self, state: Tensor) -> None:
        self._names = decode_names(state) or dict(self._names)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        nameless = {prefix + "_extra_state": encode_names({})}  # as the first release wrote them
        super()._load_from_state_dict(nameless | state, prefix, *args)

    def initialize(self, data: Any, covariates: Any = None, context: Any = None) -> None:
        """Measure the data's units, and start the default model at its principal components.

        The first ``fit`` does this. Call it yourself before training by other means.

        Args:
            data: the series.
            covariates: theirs, if the model has any.
            context: likewise.
        """
        batch, names = self._batch(data, covariates, context)
        if (empty := batch.y.isnan().flatten(0, 1).all(0)).any():
            at = int(empty.nonzero()[0])
            name = repr(names["data"][at])
            raise ValueError(f"The series {name} has no observed value, so it cannot be learned.")
        initialize(self, batch)
        self._names = names

    def _table(self, data: Any, *known: Any, name: str = "data", ahead: int = 0) -> Table:
        """The data, covariates and context in the model's order of columns, with checked values."""
        fields: Any = self._names.get(_CALENDAR)
        calendar = Calendar(*fields) if fields else None
        table = make_table(
            data, *known, like=self._names, calendar=calendar, ahead=ahead, name=name
        )
        self._check_values(table, name)
        return table

    def _check_values(self, table: Table, name: str) -> None:
        """A position would mislead, since columns are reordered. So a fault is told by label."""
        values = as_float64(stacked(Table(table.series))[0].values)
        if (bad := self.observations.impossible(values)).any():
            at, row, column = bad.nonzero()[0].tolist()
            frame, key = table.series[at], at if table.keys is None else table.keys.tolist()[at]
            member = name if table.form == "table" else f"{name}[{key!r}]"
            cell = f"In {member}, the series {frame.columns[column]!r} at {frame.index[row]}"
            self.observations.check(values[at, row, column], cell)

    def _batch(
        self, data: Any, covariates: Any, context: Any, *, name: str = "data"
    ) -> tuple[Batch, TableNames]:
        """The data, covariates and context as one padded batch, and the names of their columns."""
        table = self._table(data, covariates, context, name=name)
        rows, features = stacked(table)
        if not self.initialized:
            values = as_float64(rows.values).flatten(0, 1)
            check_resolution(values, self.context_units.centre.dtype)
        dated: Any = {_CALENDAR: list(calendar)} if (calendar := table.calendar) else {}
        return DeepLaw(self, features).batch(rows), {**dated, **self._names, **table.names}

    def _each(
        self,
        answer: Callable[[Table, DeepLaw, Rows], Any],
        data: Any,
        covariates: Any,
        context: Any,
        seed: int | None,
        ahead: int = 0,
    ) -> Any:
        """``answer`` for a table or stack, or for each member of a list or dict."""

        def one(part: Table) -> Any:
            rows, features = stacked(part, ahead)
            check_finite("covariates", as_float64(rows.exog))  # empty rows are drawn too
            return answer(part, DeepLaw(self, features), rows)

        table = self._table(data, covariates, context, ahead=ahead)
        self._warn_if_untrained(stacklevel=4)
        with isolated(self, seed, training=False):
            if table.form in ("table", "stack"):
                return one(table)
            return table.in_kind([one(table.member(at)) for at in range(len(table.series))])

    def _path_gain(self, *args: Any, scale: float = 1.0, **kwargs: Any) -> Tensor:
        """For a VariationalModule, which gives the arguments of ``model``."""
        with isolated(self, None, training=False):
            return path_gain(self, self._checked(*args, **kwargs))

    def _warn_if_untrained(self, *, stacklevel: int) -> None:
        """The dynamics are built at exactly zero, so any optimiser at all leaves its mark there."""
        if self.initialized:
            return
        dynamics = [self.latent.a] if self.latent.prior is None else self.latent.locs
        if not any(x.any() for x in dynamics):
            warnings.warn(
                "The model has not been trained, so its answers come from random weights and "
                "ignore the data's units. Call fit, or load a state dict, first.",
                stacklevel=stacklevel,
            )
