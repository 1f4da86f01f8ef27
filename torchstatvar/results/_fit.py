"""The result of every engine."""

import copy
import os
from dataclasses import replace
from typing import Any, Self

import xarray as xr

from . import files, predictive
from . import posterior as draws
from ._report import as_html, as_text, report
from .posterior import Fitted


class Fit(Fitted):
    """A fitted model, from :func:`torchstatvar.fit` or :func:`torchstatvar.load`.

    The model is ``y[t] = mean + exog[t] @ beta + x[t]``, with x a zero-mean VAR or VARMA.

    Attributes:
        posterior: draws, with dimensions ``chain`` and ``draw`` first. ``phi``, ``theta``,
            ``sigma``, ``gamma0``, ``mean`` and ``beta`` are in the data's units; ``a``, ``pacf``
            and the prior's own sites are on the scale that was fitted.
        sample_stats: the sampler's statistics under ArviZ's names; empty for other engines.
        data: the table that was fitted.
        exog: its regressors, if any.
        settings: the arguments of the fit, and under "info" what the engine reported.
        warnings: what the diagnostics found wrong, in words.
        complete: False if the run was interrupted or lost a chain.
        extras: further datasets, such as the "leftover" draws of an incomplete run.
        guide: the fitted guide, after SVI.
    """

    # Each is a function whose first argument is the fit, and is documented there as a method.
    forecast = predictive.forecast
    score = predictive.score
    msfe = predictive.msfe
    impulse_responses = draws.impulse_responses
    variance_decomposition = draws.variance_decomposition
    autocovariances = draws.autocovariances
    spectral_density = draws.spectral_density
    roots = draws.roots
    half_lives = draws.half_lives
    prob_stationary = draws.prob_stationary
    historical_decomposition = predictive.historical_decomposition
    residuals = predictive.residuals
    log_likelihood = predictive.log_likelihood
    impute = predictive.impute
    factors = draws.factors
    factor_shares = draws.factor_shares
    volatility = predictive.volatility
    summary = draws.summary
    order = draws.order

    def to_datatree(self, *, log_likelihood: bool = False) -> xr.DataTree:
        """The fit as ArviZ reads it.

        Args:
            log_likelihood: whether to add the group of that name, which ``arviz.loo`` needs.

        Returns:
            The groups "posterior" and "observed_data", and where the fit has them,
            "sample_stats", "constant_data" for the regressors, and its ``extras``.
        """
        tree = files.to_datatree(self)
        if log_likelihood:
            pointwise = self.log_likelihood()
            times = pointwise.indexes["time"].astype(str).to_numpy(object)
            tree["log_likelihood"] = xr.DataTree(
                pointwise.assign_coords(time=times).to_dataset(name="y")
            )
        return tree

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one netCDF file, atomically, which :func:`torchstatvar.load` and ArviZ open.

        Args:
            path: the file, such as "fit.nc".
            overwrite: whether an existing file may be replaced.
        """
        files.save(self, path, overwrite=overwrite)

    def __getstate__(self) -> dict[str, Any]:
        return files.to_pickle(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(files.from_pickle(state)))

    # A copy does not go through the stored form, so draws that are made on demand stay so.
    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return replace(self, **copy.deepcopy(vars(self), memo))

    def __repr__(self) -> str:
        return as_text(report(self))

    def _repr_html_(self) -> str:
        return as_html(report(self))
