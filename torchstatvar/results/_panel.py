"""The result of fitting many members at once."""

import copy
import os
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import check_count
from .._errors import ConvergenceWarning
from .._limits import MAX_HORIZON
from ..data import (
    Names,
    Scaling,
    Table,
    by_member,
    check_complete,
    check_same_units,
    describe_members,
    listing,
    make_table,
    member_keys,
    take_apart,
)
from ..parts import arrays_of, arrays_of_member, arrays_of_newcomer, first_times, isolated
from ..parts.panel import MEMBER
from ._fit import Fit
from ._forecast import Forecast
from ._panel_report import panel_report
from ._report import as_html, as_text
from .posterior import choose, fitted_rows, label, law_of, seeded, walk
from .predictive import Task, average, check_horizons, losses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECORD = "panel"  # in the settings: what tells the members apart


class Panel:
    """A fitted panel, from :func:`torchstatvar.fit` or :func:`torchstatvar.load`.

    Each member is a stationary VAR with its own dynamics, mean and noise, all drawn towards those
    of the population.

    Args:
        whole: the fit of all the members' rows, end to end.
        keys: the members' keys, if not those that ``whole`` has kept.

    Attributes:
        posterior: draws, with ``chain`` and ``draw`` first. The population's have the names that
            they have in a ``Fit``. The sds between members are ``spread`` (of A) and
            ``phi_spread``, both ``(lag, row, col)``; ``mean_spread`` and ``noise_spread`` (of the
            log of its sd), both ``(series,)``; ``beta_spread``, ``(regressor, series)``; and the
            scalar ``correlation_spread``. Each member's own begin with ``member_``, and have the
            dimension ``member`` after ``draw``.
        members: the members' keys, in order.
        data: each member's table, by its key.
        sample_stats: as in a ``Fit``; so are ``settings``, ``warnings``, ``complete`` and
            ``guide``.

    >>> import torchstatvar as tsv
    >>> table = tsv.data.example_table()
    >>> tables = {"early": table[:90], "late": table[90:]}
    >>> panel = tsv.fit(tables, lags=1, method="svi", max_steps=20, draws=20, progress=False)
    >>> panel.member("late").forecast(4).mean.shape
    (4, 3)
    """

    def __init__(self, whole: Fit, keys: Sequence[Hashable] | None = None) -> None:
        record = whole.settings[_RECORD]
        self._whole, self._scaling = whole, Scaling(*map(np.array, record["scaling"]))
        self._table = take_apart(whole.data, whole.exog, record["members"])
        self.members = list(keys or member_keys(self._table))
        self.data = dict(zip(self.members, self._table.series, strict=True))
        self.posterior, self.sample_stats = whole.posterior, whole.sample_stats
        self.settings = {name: x for name, x in whole.settings.items() if name != _RECORD}
        self._law = law_of(whole)
        self._spec = self._law.spec._replace(members=())
        self._first_times = first_times(self._table.series) if self._spec.periods else None
        self.warnings, self.complete, self.guide = whole.warnings, whole.complete, whole.guide

    def __getstate__(self) -> dict[str, Any]:
        return {"_whole": self._whole, "members": self.members}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Panel.__init__(self, state["_whole"], state["members"])

    @classmethod
    def _of(cls, whole: Fit, table: Table, scaling: Scaling, column: Any = None) -> "Panel":
        """From the fit of the members of ``table``, end to end, which a ``column`` may name."""
        names = np.array([str(key) for key in member_keys(table)], dtype=object)
        record = {"members": describe_members(table), "scaling": [x.tolist() for x in scaling]}
        record |= {"column": column} if column else {}
        posterior = whole.posterior.assign_coords(member=names)
        whole = replace(whole, posterior=posterior, settings=whole.settings | {_RECORD: record})
        return cls(whole, member_keys(table))

    @property
    def population(self) -> Fit:
        """The centre, as the ``Fit`` of a typical member of whom one empty row is known.

        It has responses, roots, half-lives and plots, with the uncertainty of the centre alone.
        """
        posterior = self.posterior[
            [name for name in arrays_of(self._spec) if name in self.posterior]
        ]
        return self._fit(posterior, self._empty_member(), {})

    def member(self, key: Hashable) -> Fit:
        """The ordinary ``Fit`` of one member, found by its key or by that key's text.

        Args:
            key: one of ``members``.

        Returns:
            A ``Fit`` with all the panel's draws, whose table is the member's.
        """
        at = self._position(key)
        own = self._own_arrays(self.posterior, at)
        return self._member_fit(at, self._member_posterior(self.posterior, own))

    def _own_arrays(self, posterior: xr.Dataset, at: int) -> dict[str, np.ndarray]:
        """Those of the member in this position."""
        cut = {"member": at, "time": slice(len(self._table.series[at]))}
        kept = {
            name: posterior.variables[name] for name in self._law.names if name.startswith(MEMBER)
        }
        return {
            name.removeprefix(MEMBER): np.array(x.isel(cut, missing_dims="ignore"))
            for name, x in kept.items()
        }

    def _member_fit(self, at: int, posterior: xr.Dataset) -> Fit:
        seasons = {"first_time": self._first_times[at]} if self._first_times else {}
        return self._fit(
            posterior, self._table.member(at), {"member": str(self.members[at])} | seasons
        )

    def new_member(
        self, rows: Any = None, *, exog: Any = None, draws: int = 500, seed: int = 0
    ) -> Fit:
        """The ``Fit`` of a member that was not in the panel, given its first rows.

        For each draw of the population, the member's own A, mean, slopes and noise are drawn from
        their posterior given ``rows``. The population itself learns nothing from them.

        Args:
            rows: its ``(time, m)`` table, of any length, which may have gaps. With none, the
                result is that of any member not yet seen.
            exog: the regressors for ``rows``, if the panel has any.
            draws: use at most this many of the panel's draws.
            seed: repeats the result.

        Returns:
            A ``Fit`` of one chain, whose table is ``rows``.
        """
        check_count("draws", draws)
        table = self._empty_member() if rows is None else self._new_table(rows, exog)
        common = self.posterior.drop_dims("member")
        taken = xr.concat(list(walk(common, 0, draws)), "draw", coords="minimal", compat="override")
        stated: dict[str, Any] = {
            "method": "hmc",
            "chains": 1,
            "draws": taken.sizes["draw"],
            "info": {"markov": True},
        }
        if self._first_times and rows is not None:
            stated["first_time"] = first_times([*self._table.series, table.frame])[-1]
        fit = self._fit(xr.Dataset(), table, stated)
        generator, peers = seeded(seed), [frame.to_numpy() for frame in self._table.series]
        with isolated(seed, generator.device):
            law = self._law.with_draws(taken)
            own, mixed = arrays_of_newcomer(law, fitted_rows(fit), peers, self._scaling, generator)
        shared = taken.drop_vars("chain").expand_dims("chain")
        fit.posterior = self._member_posterior(shared, {name: x[None] for name, x in own.items()})
        fit.sample_stats = xr.Dataset()
        if not mixed:
            fit.warnings.append(
                "The draws of the new member have not mixed, so its rows may be far from any that "
                "the panel holds. Check their units, or fit the panel again with this member in it."
            )
            warnings.warn(fit.warnings[-1], ConvergenceWarning, stacklevel=2)
        return fit

    def forecast(self, steps: int = 8, **options: Any) -> dict[Hashable, Forecast]:
        """Every member's forecast, by its key.

        Args:
            steps: how far to look.
            **options: those of :meth:`Fit.forecast`. ``new`` is a dict by member, which may leave
                some out. ``exog`` and ``given`` are such dicts, or one value for all. If the panel
                was fitted with ``member``, each may also be a long table with that column. Each
                member has its own noise, and path i of each comes from the same draw of the
                population.

        Returns:
            A dict of each member's ``Forecast``, whose paths are ``(sample, steps, m)``.
        """
        seed = options.pop("seed", 0)
        check_count("seed", seed, 0)
        by_key = {
            name: self._split(options.pop(name, None), name) for name in ("new", "exog", "given")
        }
        if by_key["new"] is not None and not self._is_by_member(by_key["new"]):
            raise ValueError("new must be a dict of tables, by the keys of the panel's members.")
        each = {name: self._for_each(value) for name, value in by_key.items()}
        return {
            key: self.member(key).forecast(
                steps,
                seed=seed * len(self.members) + at,
                **{name: values[at] for name, values in each.items()},
                **options,
            )
            for at, key in enumerate(self.members)
        }

    def score(
        self,
        test: Any,
        horizons: int | Sequence[int] = (1, 2, 4, 8),
        series: Names = None,
        *,
        exog: Any = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The table of :meth:`Fit.score`, averaged over the observed rows of all members.

        Args:
            test: a dict of the ``(time, m)`` rows that follow each member's fitted ones. It may
                leave members out. One with too few rows for a horizon does not count towards it.
            horizons: how far ahead to forecast.
            series: the names of the series to score; all by default.
            exog: the regressors for ``test``: a dict by member, or one table for all.
            seed: repeats the samples behind "crps" and "energy".

        Returns:
            One row a ``horizon``, ``metric`` and ``series``, with its ``value``.
        """
        test, exog = self._split(test, "test"), self._split(exog, "exog")
        if not self._is_by_member(test):
            raise ValueError(
                f"test must be a dict of tables, by the keys of members: {listing(self.members)}. "
                "For one that was not fitted, use new_member(rows).score(...)."
            )
        given = zip(self.members, self._for_each(test), self._for_each(exog), strict=True)
        generator, parts, held = seeded(seed), [], [x for x in given if x[1] is not None]
        longest = 0
        steps = check_horizons(horizons, MAX_HORIZON)
        for key, rows, regressors in held:
            task = Task.of(self.member(key), rows, 1, series, regressors)
            task = task._replace(targets=task.targets._replace(horizons=steps))
            parts.append(losses(task, generator))
            longest = max(longest, len(task.targets.origins))
        check_horizons(horizons, longest)
        return average(parts, steps, choose(self._whole, series)[1])

    def summary(self, variables: str | Sequence[str] | None = None) -> pd.DataFrame:
        """As :meth:`Fit.summary`.

        Args:
            variables: names in ``posterior``; by default, the population's and the spreads.

        Returns:
            One row an entry, with the columns of :meth:`Fit.summary`.
        """
        return self._whole.summary(variables)

    def order(self) -> pd.Series:
        """As :meth:`Fit.order`, of the population, and with the rows of all members as n.

        Returns:
            The probability of each order from 0 to ``lags``. Members may still differ at any lag.
        """
        return replace(self.population, data=self._whole.data).order()

    def plot(self, series: Names = None, **options: Any) -> "Figure":
        """The population's lag-one network, beside that of the spread between members.

        Args:
            series: the names of the series to show; all by default.
            **options: those of :func:`torchstatvar.results.plots.lag_network`.

        Returns:
            The matplotlib figure.
        """
        from .plots import lag_network

        return lag_network(self, series, **options)

    def to_datatree(self) -> xr.DataTree:
        """The panel for ArviZ.

        Returns:
            The groups that it reads. The members' rows stand end to end.
        """
        return self._whole.to_datatree()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole panel as one netCDF file, as :meth:`Fit.save` does.

        Args:
            path: the file, which :func:`torchstatvar.load` opens.
            overwrite: whether to replace one that exists.
        """
        self._whole.save(path, overwrite=overwrite)

    def __repr__(self) -> str:
        return as_text(panel_report(self._whole, self.data, self.settings))

    def _repr_html_(self) -> str:
        return as_html(panel_report(self._whole, self.data, self.settings))

    def _position(self, key: Hashable) -> int:
        if key in self.members:
            return self.members.index(key)
        if str(key) in (names := list(map(str, self.members))):
            return names.index(str(key))
        raise ValueError(
            f"The panel has no member {key!r}; it has {listing(self.members)}. "
            "For one that was not fitted, use new_member(rows)."
        )

    def _split(self, value: Any, name: str) -> Any:
        """A long table with the column of members that was fitted, as a dict by those members."""
        column = self._whole.settings[_RECORD].get("column")
        if (tables := by_member(value, column, name, "x" if name == "exog" else "y")) is value:
            return value
        return {key: x for key, x in tables.items() if name != "exog" or key in self.data}

    def _is_by_member(self, value: Any) -> bool:
        """Whether ``value`` is a dict of members, and not one of columns."""
        names = set(map(str, self.members))
        return isinstance(value, dict) and any(
            key in self.data or str(key) in names for key in value
        )

    def _for_each(self, value: Any) -> list[Any]:
        if not self._is_by_member(value):
            return [value] * len(self.members)
        found = {self._position(key): x for key, x in value.items()}
        return [found.get(at) for at in range(len(self.members))]

    def _empty_member(self) -> Table:
        empty = pd.DataFrame(np.nan, range(1), self._whole.data.columns)
        if (exog := self._whole.exog) is None:
            return Table([empty])
        return Table([empty], [pd.DataFrame(self._scaling.exog_centre[None], columns=exog.columns)])

    def _new_table(self, rows: Any, exog: Any) -> Table:
        if (exog is None) != (self._whole.exog is None):
            had = (
                "no regressors, so leave exog out" if exog is not None else "regressors: pass exog"
            )
            raise ValueError(f"The panel was fitted with {had}.")
        table = make_table(
            rows,
            exog,
            like=self._table.names,
            calendar=self._table.calendar,
            name="rows",
            covariates_name="exog",
        )
        check_same_units(self._table.series[0], table.frame, "rows")
        check_complete(table.regressors())
        return table

    def _member_posterior(self, shared: xr.Dataset, own: dict[str, np.ndarray]) -> xr.Dataset:
        coords = {
            str(k): x.values
            for k, x in self.posterior.coords.items()
            if k not in ("chain", "draw", "time")
        }
        axes = {name: x.axes for name, x in arrays_of(self._spec).items()}
        return label(arrays_of_member(self._law, shared, own), coords, axes)

    def _fit(self, posterior: xr.Dataset, table: Table, stated: dict[str, Any]) -> Fit:
        return Fit(
            posterior=posterior,
            sample_stats=self.sample_stats,
            data=table.frame,
            exog=None if table.covariates is None else table.covariates[0],
            settings=copy.deepcopy(self.settings) | {"law": self._spec.kind} | stated,
            warnings=list(self.warnings),
            complete=self.complete,
        )


def as_result(fit: Fit) -> Fit | Panel:
    """A saved fit as what was saved."""
    return Panel(fit) if _RECORD in fit.settings else fit
