"""Fits at chosen parameters, and the dense Gaussian that they stand for."""

import numpy as np
import pandas as pd
import torch
import xarray as xr

import torchstatvar as tsv
from torchstatvar.formats.fits import upgrade
from torchstatvar.parts import Spec, arrays_of
from torchstatvar.results.posterior import label, table_coordinates

ROWS = 30
UNITS = np.array([1e-6, 1.0, 1e7])


def parameters(seed, m=3, p=2, q=0, k=0, units=UNITS):
    """One stationary and invertible draw, on scales that differ by thirteen orders."""
    rng, units = np.random.default_rng(seed), np.resize(units, m)
    w = rng.normal(size=(m, m))
    sigma = w @ w.T / m + 0.4 * np.eye(m)
    draw = {"sigma": sigma * np.outer(units, units), "mean": 5 * rng.normal(size=m) * units}
    for name, lags, sign in (("phi", p, 1), ("theta", q, -1)):
        if lags:
            a = torch.tensor(0.5 * rng.normal(size=(lags, m, m)) / m**0.5)
            dyn = tsv.to_var(a, torch.tensor(sigma))
            draw[name] = sign * dyn.phi.numpy() * units[:, None] / units
            if name == "phi":  # not on the fitted scale, as under a user's own prior
                draw |= {"a": a.numpy(), "pacf": dyn.pacf.numpy()}
    return draw | ({"beta": rng.normal(size=(k, m)) * units} if k else {})


def table(rows=ROWS, m=3, seed=1, units=UNITS):
    values = (np.random.default_rng(seed).normal(size=(rows, m)) * 2 + 1) * np.resize(units, m)
    index = pd.period_range("2000Q1", periods=rows, freq="Q", name="quarter")
    return pd.DataFrame(values, index, [f"s{i}" for i in range(m)])


def fit_at(draws, data, exog=None, chains=1):
    draws = [draws] if isinstance(draws, dict) else draws
    p, q = (len(draws[0].get(name, ())) for name in ("phi", "theta"))
    values = {
        name: np.reshape([draw[name] for draw in draws], (chains, -1, *x.shape))
        for name, x in draws[0].items()
    }
    coords = table_coordinates(list(data), [] if exog is None else list(exog))
    coords |= {"lag": np.arange(1, p + 1), "ma_lag": np.arange(1, q + 1)}
    settings = {"method": "fixed", "lags": p, "ma_lags": q, "mean": True, "standardize": True}
    fit = tsv.Fit(
        posterior=label(
            values, coords, {k: x.axes for k, x in arrays_of(Spec(None, 1, 1)).items()}
        ),
        sample_stats=xr.Dataset(),
        data=data,
        exog=exog,
        settings=settings | {"info": {}},
    )
    upgrade(fit)  # which names the law, as for a fit of the first format
    return fit


def comparator(draw, factor=1.0):
    """The draw as an unconstrained prior would give it; a large ``factor`` makes it explosive."""
    return {"phi": draw["phi"] * factor, "sigma": draw["sigma"], "mean": draw["mean"]}


def psi(draw, count):
    m = len(draw["sigma"])
    weights = [np.eye(m)]
    for h in range(1, count):
        total = draw["theta"][h - 1] if h <= len(draw.get("theta", ())) else np.zeros((m, m))
        terms = zip(draw.get("phi", ()), reversed(weights), strict=False)
        weights.append(total + sum(phi @ earlier for phi, earlier in terms))
    return np.array(weights)


def dense(draw, rows, exog=None):
    """The mean ``(rows, m)`` and the flat variance of the stationary process, from 400 weights."""
    w = psi(draw, 400 + rows)
    lag = [np.einsum("hij,hkj->ik", w[h : h + 400] @ draw["sigma"], w[:400]) for h in range(rows)]
    blocks = [[lag[i - j] if i >= j else lag[j - i].T for j in range(rows)] for i in range(rows)]
    mean = np.tile(draw["mean"], (rows, 1))
    return mean if exog is None else mean + np.asarray(exog)[:rows] @ draw["beta"], np.block(blocks)


def condition(draw, values, exog=None):
    """The mean ``(rows, m)`` and variance ``(rows, m, rows, m)`` given the observed cells."""
    values = np.asarray(values)
    mean, cov = dense(draw, len(values), exog)
    sd, seen = np.sqrt(np.diag(cov)), ~np.isnan(values.ravel())
    corr = cov / np.outer(sd, sd)
    gain = np.linalg.solve(corr[np.ix_(seen, seen)], corr[seen]).T
    shift = sd * (gain @ ((values - mean).ravel() / sd)[seen])
    rest = (corr - gain @ corr[seen]) * np.outer(sd, sd)
    return mean + shift.reshape(mean.shape), rest.reshape(*mean.shape, *mean.shape)


def assert_sampled_from(samples, mean, cov, units=UNITS):
    """Every mean and covariance of ``(n, rows, m)`` samples is within five standard errors."""
    n, scale = len(samples), np.resize(units, mean.size)
    x = (samples - mean).reshape(n, -1) / scale
    cov = cov.reshape(mean.size, -1) / np.outer(scale, scale)
    var = np.diag(cov).clip(0)
    assert (np.abs(x.mean(0)) <= 5 * np.sqrt(var / n) + 1e-8).all()
    assert (
        np.abs(x.T @ x / n - cov) <= 5 * np.sqrt((np.outer(var, var) + cov**2) / n) + 1e-8
    ).all()


def with_gaps(data, kind):
    data = data.copy()
    if kind == "ragged":
        data.iloc[-1, 1:] = data.iloc[-3:, 2] = data.iloc[0, 0] = data.iloc[10] = np.nan
    if kind == "scattered":  # no row is complete
        for t in range(len(data)):
            data.iloc[t, t % data.shape[1]] = np.nan
    return data


CASES = {
    "var": ({}, None),
    "var-exog": ({"k": 2}, None),
    "var-ragged": ({"k": 2}, "ragged"),
    "var-scattered": ({}, "scattered"),
    "varma": ({"p": 2, "q": 2, "k": 2}, None),
    "varma-ragged": ({"p": 1, "q": 2}, "ragged"),
    "ma": ({"p": 0, "q": 1}, None),
}


def case(name, extra=0):
    """A draw, its one-draw fit, and the table and regressors with ``extra`` more rows."""
    options, gaps = CASES[name]
    draw, whole = parameters(0, **options), table(ROWS + extra)
    whole.iloc[:ROWS] = with_gaps(whole.iloc[:ROWS], gaps)
    exog = None
    if "k" in options:
        exog = table(ROWS + extra, 2, seed=2, units=[1.0]).set_axis(["u", "v"], axis=1)
    fit = fit_at(draw, whole.iloc[:ROWS], None if exog is None else exog.iloc[:ROWS])
    return draw, fit, whole, exog
