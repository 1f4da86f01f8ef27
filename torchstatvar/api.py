"""``fit`` and ``load``: from a table to a ``Fit``, by any engine."""

import importlib
import inspect
import os
import warnings
from collections.abc import Callable
from typing import Any

import torch

from ._checks import check_count
from ._errors import ConvergenceWarning
from ._limits import check_memory, check_model_size
from .data._checks import check_fittable
from .data._frames import as_table
from .inference._engine import Draws, Run, isolated
from .models._observed import ObservedModel, PriorLike
from .priors import Exchangeable
from .results import Fit
from .results._assemble import assemble
from .results._regressors import as_regressors
from .results._scaling import Scaling

__all__ = ["fit", "load"]

_METHODS = ("nuts", "svi", "mle")


def fit(
    data: Any,
    lags: int = 4,
    *,
    prior: PriorLike | None = None,
    method: str = "nuts",
    ma_lags: int = 0,
    exog: Any = None,
    mean: bool = True,
    standardize: bool = True,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit ``y[t] = mean + exog[t] @ beta + x[t]``, where x is a stationary VAR or VARMA.

    Args:
        data: a DataFrame, array or tensor, ``(time, m)``. NaN marks a cell that was not observed.
        lags: the autoregressive order, p.
        prior: one of :mod:`torchstatvar.priors`, or any callable ``prior(dim, lags)`` that samples
            its Pyro sites and returns ``to_var(a, sigma)``.
        method: ``"nuts"``, ``"svi"`` or ``"mle"``.
        ma_lags: the moving-average order, q.
        exog: ``(time, k)`` regressors for the mean.
        mean: whether the mean is a parameter. If not, it is the sample mean under ``standardize``,
            and otherwise zero.
        standardize: whether to fit each series in units of its sample sd, which the priors
            expect. Results come back in the data's units.
        chains: the number of chains.
        draws: the number of draws in each, after warm-up.
        warmup: the number of transitions for tuning; chosen for you if None.
        seed: repeats the run.
        device: where the log density is computed.
        progress: whether to show progress bars.
        **options: for the engine. NUTS takes ``sampler`` ("pyro" or "nutpie"), ``cores``,
            ``target_accept`` and ``max_tree_depth``.

    >>> import torchstatvar as tsv
    >>> result = fit(tsv.data.example_table(), lags=1, chains=1, progress=False)
    >>> result.posterior["phi"].dims
    ('chain', 'draw', 'lag', 'row', 'col')
    """
    _check_counts(lags, ma_lags, chains, draws, warmup, seed)
    prior = Exchangeable() if prior is None else prior
    engine = _choose_engine(method, prior, options)
    device = _as_device(device)
    table = as_table(data)
    dim = table.shape[1]
    check_model_size(dim, lags, ma_lags, method if engine.__name__ == "fit_nuts" else "")
    if method == "nuts":
        size = chains * draws * (5 * (lags + ma_lags) + 4) * dim**2
        check_memory("The draws", size, "Take fewer draws, use SVI (method='svi')")
    check_fittable(table, lags=lags + ma_lags, allow_wide=method == "svi")
    regressors = as_regressors(exog, table, centred=mean or standardize)
    scaling = Scaling.of(table, regressors, mean=mean, standardize=standardize)

    with isolated(seed, device):
        model = ObservedModel(
            torch.tensor((table.to_numpy() - scaling.centre) / scaling.scale),
            torch.tensor((regressors.to_numpy() - scaling.exog_centre) / scaling.exog_scale),
            prior=prior,
            lags=lags,
            ma_lags=ma_lags,
            mean=mean,
        )
        result = engine(model, Run(chains, draws, warmup, seed, progress), **options)

    settings = {
        "method": method,
        "prior": None if method == "mle" else repr(prior),
        "lags": int(lags),
        "ma_lags": int(ma_lags),
        "mean": bool(mean),
        "standardize": bool(standardize),
        "chains": int(chains),
        "draws": int(draws),
        "seed": int(seed),
        "device": str(device),
        "info": result.info,
    }
    fitted = assemble(result, table, regressors, scaling, settings, getattr(prior, "dims", {}))
    for problem in fitted.warnings:
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    return fitted


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that ``Fit.save`` wrote, in this release or an earlier one. No code is run."""
    from .results import _storage

    return _storage.load(path)


def _check_counts(
    lags: int, ma_lags: int, chains: int, draws: int, warmup: int | None, seed: int
) -> None:
    check_count("ma_lags", ma_lags, 0)
    check_count("lags", lags, 0 if ma_lags else 1)
    check_count("chains", chains)
    check_count("draws", draws)
    check_count("seed", seed, 0)
    if warmup is not None:
        check_count("warmup", warmup, 0)


def _choose_engine(method: str, prior: object, options: dict[str, Any]) -> Callable[..., Draws]:
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
    if isinstance(prior, type):
        raise TypeError(f"prior must be an instance: pass {prior.__name__}(), with the brackets.")
    if not callable(prior):
        raise TypeError(f"prior must be one of torchstatvar.priors, or a callable, not {prior!r}.")
    module = importlib.import_module(f".inference._{method}", __package__)
    engine = getattr(module, f"fit_{method}")
    known = list(inspect.signature(engine).parameters)[2:]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"fit got the unknown option {unknown[0]!r}; here it takes {known}.")
    return engine


def _as_device(device: torch.device | str) -> torch.device:
    try:
        return torch.empty(0, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"device={device!r} cannot be used: {cause}") from None
