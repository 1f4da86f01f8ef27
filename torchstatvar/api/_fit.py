"""``fit``: from a table to a ``Fit``, by any engine."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._checks import check_count
from .._errors import ConvergenceWarning
from ..data import (
    DataWarning,
    Scaling,
    Table,
    check_fittable,
    check_moving,
    check_regressors,
    end_to_end,
    listing,
    local_clock,
    make_table,
    member_keys,
    member_lengths,
    positions,
    within_members,
    without_regressors,
)
from ..maps import check_root
from ..nn import as_periods
from ..parts import (
    PriorLike,
    Run,
    SeriesModel,
    Spec,
    as_float64,
    check_count_data,
    check_prior,
    check_size,
    choose_engine,
    first_times,
    isolated,
    read_aggregates,
    rough_log_rates,
    weights_of,
)
from ..results import Fit, Panel, assemble, gross_outliers
from ._engines import load_engine
from ._members import warn_of_members

# The many log rates decide when a trajectory turns back, which is too soon for a parameter that the
# counts say little of.
_THINNING_OF_COUNTS = 3


def fit(
    data: Any,
    lags: int = 4,
    *,
    prior: PriorLike | None = None,
    method: str = "nuts",
    ma_lags: int = 0,
    periods: float | Sequence[float] | None = None,
    noise: str = "gaussian",
    factors: int | None = None,
    measurement_error: bool = False,
    aggregate: dict[str, str] | None = None,
    observations: str = "gaussian",
    exog: Any = None,
    inputs: Any = None,
    member: str | Sequence[str] | bool | None = None,
    rows_as_steps: bool = False,
    mean: bool = True,
    standardize: bool = True,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: bool = True,
    **options: Any,
) -> Fit | Panel:
    """Fit ``y[t] = mean + exog[t] @ beta + x[t]``, where x is a stationary VAR or VARMA.

    The arguments from ``ma_lags`` to ``member`` each add a part to the model, and they combine.

    Args:
        data: a DataFrame, array or tensor, ``(time, m)``. NaN marks a cell that was not observed.
            A dict or list of such tables, of any lengths, is a panel, and gives a ``Panel``.
        lags: the autoregressive order, p.
        prior: one of :mod:`torchstatvar.priors`, or any callable ``prior(dim, lags)`` that samples
            its Pyro sites and returns ``to_var(a, sigma)``. ``Minnesota`` and ``SemiConjugate``
            bring their own samplers, so leave ``method`` out. The default is ``Adaptive()``.
        method: ``"nuts"``, ``"svi"`` or ``"mle"``.
        ma_lags: the moving-average order, q. With one, ``lags`` may be zero.
        periods: the lengths of any cycles, in rows, such as ``(24, 168)`` for hourly data. They add
            a seasonal mean, a wandering level and damped rotations. With them ``lags`` may be zero:
            then no VAR links the series, and ``prior`` plays no part.
        noise: the law of the errors: ``"gaussian"``, ``"student_t"`` for outliers, or
            ``"stochastic_volatility"``.
        factors: the number of hidden series that follow the VAR. x is then ``loadings @ factors``,
            plus an independent error in each series.
        measurement_error: whether each series of the VAR is read with an independent error.
        aggregate: series that are read only every few rows, such as quarterly ones among monthly,
            each in the last row of its period. It maps their names to "growth", "mean" or "sum",
            which says how the period's value follows from the hidden rows.
        observations: ``"poisson"`` or ``"negative_binomial"`` if the series are counts. The rest of
            the model is then that of the logs of their rates.
        exog: ``(time, k)`` regressors for the mean; for a panel, also one table a member.
        inputs: regressors whose effect feeds through the dynamics, as in a VARX: a table like
            ``exog``, or the names of some of its columns. Forecasts take them in their ``exog``.
        member: the column that says whose each row is, if ``data`` is a panel in one long table.
            False says that a table which looks like a panel is none.
        rows_as_steps: whether each row is the step after the one before, whatever its date or
            number. Otherwise what is absent is a gap, and times that lie on no grid are refused.
        mean: whether the mean is a parameter. If not, it is the sample mean under ``standardize``,
            and otherwise zero.
        standardize: whether to fit each series in units of its sample sd (around the regressors,
            if any), which the priors expect. Results come back in the data's units.
        chains: the number of chains.
        draws: the number of draws in each, after warm-up. For counts NUTS keeps every third.
        warmup: the number of transitions for tuning; chosen for you if None.
        seed: repeats the run.
        device: where the log density is computed.
        progress: whether to show progress bars.
        **options: for the engine. NUTS takes ``sampler`` ("pyro" or "nutpie"), ``cores``,
            ``target_accept`` and ``max_tree_depth``. SVI takes ``guide``, ``rank``, ``max_steps``,
            ``learning_rate``, ``particles``, ``checkpoint``, ``callbacks``, ``logger`` and
            ``root``, and gives one chain.
            Maximum likelihood takes ``root``, ``starts``, ``max_steps`` and
            ``tolerance``, ignores ``prior``, and gives one draw.

    Returns:
        A :class:`Fit`, whose draws have the axes ``(chain, draw, ...)``; for a panel, a
        :class:`Panel`.

    >>> import torchstatvar as tsv
    >>> result = fit(tsv.data.example_table(), lags=1, chains=1, progress=False)
    >>> result.posterior["phi"].dims
    ('chain', 'draw', 'lag', 'row', 'col')
    """
    periods = as_periods(() if periods is None else periods)
    check_count("ma_lags", ma_lags, 0)
    check_count("lags", lags, 0 if ma_lags or periods else 1)
    run = Run(chains, draws, warmup, seed, progress)
    _check_switches(
        rows_as_steps=rows_as_steps,
        mean=mean,
        standardize=standardize,
        measurement_error=measurement_error,
    )
    check_count("factors", 1 if factors is None else factors)
    spec = Spec(check_prior(prior), lags, ma_lags, mean, noise, periods=periods)
    spec = spec._replace(factors=int(factors or 0), measurement_error=bool(measurement_error))
    if method == "svi":  # whose root is the model's: it decides what the prior's A means
        spec = spec._replace(root=options.pop("root", spec.root))
        check_root(spec.root)
    device = _as_device(device)
    table, inputs = table_with_inputs(
        data, exog, inputs, member=member, rows_as_steps=rows_as_steps
    )
    spec = spec._replace(members=member_lengths(table), observations=observations, inputs=inputs)
    series, regressors = end_to_end(table)
    spec = spec._replace(clock=_clock(table) if periods else ())
    spec = spec._replace(
        aggregate=None if aggregate is None else read_aggregates(aggregate, table.series)
    )
    name = choose_engine(spec, series, method)
    engine = load_engine(name, options)
    thin = _THINNING_OF_COUNTS if spec.counts and name == "nuts" else 1
    check_size(spec, series.shape, name, chains * draws * thin)
    check_regressors(regressors, centred=mean or standardize)
    rest = _log_rates(table, series) if spec.counts else series
    rest = without_regressors(rest, regressors, centred=mean or standardize)
    rest = within_members(rest, spec.members) if mean else rest
    check_fittable(
        rest,
        lags=lags + ma_lags,
        allow_wide=name in ("svi", "exact"),
        full_covariance=not factors,
        may_wander=bool(periods) and not factors,
    )
    if not spec.counts:  # whose noise does not vanish where they repeat
        check_moving(series, noise)
        warn_of_members(table)
    scaling = Scaling.of(rest, regressors, mean=mean, standardize=standardize)
    if spec.aggregate and standardize:  # so that it is the hidden rows whose sd is about one
        sizes = np.linalg.norm(weights_of(spec.aggregate, series.shape[1]), axis=1)
        scaling = scaling._replace(scale=scaling.scale / sizes)
    if inputs:
        columns = zip(inputs, positions(regressors.columns, inputs), strict=True)
        inputs = {x: {"column": at, "centre": float(scaling.exog_centre[at])} for x, at in columns}
        spec = spec._replace(inputs=inputs)

    with isolated(seed, device):
        model = SeriesModel.of(series, regressors, scaling, spec, device)
        result = engine(model, replace(run, draws=draws * thin), **options).thinned(thin)

    settings = (result.spec or spec).settings(name, run, device, standardize=standardize)
    fitted = assemble(result, model, series, regressors, scaling, settings)
    for problem in fitted.warnings:
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    found = Panel._of(fitted, table, scaling, member) if spec.members else fitted
    if not spec.counts and (outliers := gross_outliers(found)):
        warnings.warn(outliers, DataWarning, stacklevel=2)
    return found


def table_with_inputs(data: Any, exog: Any, inputs: Any, **options: Any) -> tuple[Table, Any]:
    """The table whose covariates are the regressors and the inputs, and the names of the inputs."""
    table = make_table(data, exog, covariates_name="exog", **options)
    if inputs is None:
        return table, None
    known = table.names.get("covariates", [])
    if inputs is True or (
        isinstance(inputs, str | list | tuple) and all(isinstance(x, str) for x in inputs)
    ):
        if not known:
            raise ValueError("inputs names columns of exog, and there is none. Pass it the table.")
        return table, [
            known[at] for at in positions(known, None if inputs is True else inputs, "inputs")
        ]
    data = table.in_kind(list(table.series)) if isinstance(data, Table) else data
    own = make_table(data, inputs, covariates_name="inputs", **options)
    if not own.covariates:
        raise ValueError("inputs has no columns. Leave it out.")
    if both := [name for name in own.covariates[0] if name in known]:
        raise ValueError(
            f"exog and inputs both have {listing(both)}. Give each column a name of its own, or "
            "pass one table as exog, and the names of some of its columns as inputs."
        )
    pairs = zip(*filter(None, [table.covariates, own.covariates]), strict=True)
    return replace(own, covariates=[pd.concat(x, axis=1) for x in pairs]), list(own.covariates[0])


def _log_rates(table: Table, series: pd.DataFrame) -> pd.DataFrame:
    """A guess at those of the table's counts, which ``series`` has end to end."""
    for key, frame in zip(member_keys(table), table.series, strict=True):
        check_count_data(frame, f" of member {key!r}" * (len(table.series) > 1))
    if empty := list(series.columns[series.max() == 0]):
        raise ValueError(f"Series with no count above zero: {listing(empty)}. Leave these out.")
    return pd.DataFrame(rough_log_rates(as_float64(series)).numpy(), series.index, series.columns)


def _clock(table: Table) -> tuple[float, ...]:
    """Each row's time for the seasons, with members end to end; nothing, if that is its number."""
    clocks = [local_clock(frame.index) for frame in table.series]
    if len(clocks) == 1:
        return () if clocks[0] is None else tuple(clocks[0])
    own = (
        np.arange(len(x)) if clock is None else clock
        for x, clock in zip(table.series, clocks, strict=True)
    )
    return tuple(
        np.concatenate([first + t for first, t in zip(first_times(table.series), own, strict=True)])
    )


def _check_switches(**switches: object) -> None:
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, not {value!r}.")


def _as_device(device: torch.device | str) -> torch.device:
    try:
        return torch.empty(0, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"device={device!r} cannot be used: {cause}") from None
