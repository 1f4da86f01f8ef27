"""Any combination of parts at random parameters, and its density from the manual's equations."""

import numpy as np
import pandas as pd
import torch
from scipy import linalg, stats

import torchstatvar as tsv
from torchstatvar.data import Scaling
from torchstatvar.inference.density import Density
from torchstatvar.parts import SeriesModel, Spec, isolated, law_from

CPU, ROWS, DIM, PAST = torch.device("cpu"), 12, 3, 250
INPUTS = {"x": {"column": 0, "centre": 0.0}}
NOISES = ["gaussian", "student_t", "stochastic_volatility"]


def random_parts(rng, **fixed):
    """Arguments of ``Spec``, each part present or not, that go together."""
    parts = {
        "lags": int(rng.integers(1, 3)),
        "ma_lags": int(rng.random() < 0.25),
        "mean": rng.random() < 0.8,
        "noise": NOISES[rng.integers(3)],
        "factors": 2 * (rng.random() < 0.35),
        "measurement_error": rng.random() < 0.3,
        "periods": (4,) * (rng.random() < 0.35),
        "members": (ROWS - 4, 1, 3) * (rng.random() < 0.35),
    }
    return parts | fixed


def model_of(parts, rng, dim=DIM):
    """The model of some rows with gaps and a regressor. A panel's members are out of season."""
    y, exog = rng.normal(size=(ROWS, dim)), rng.normal(size=(ROWS, 1))
    y[0, 1] = y[3] = y[5, 1:] = y[-2, -1] = np.nan
    spec = Spec(tsv.priors.Adaptive(), **parts)
    if spec.counts:
        y, scale = np.floor(np.exp(1 + y)), np.linspace(0.5, 1, dim)
        if spec.noise == "stochastic_volatility":  # whose root of Sigma is on the fitted scale
            scale[:] = 0.7
        spec = spec._replace(scaling=Scaling(1 - scale, scale, np.zeros(1), np.ones(1)))
    if spec.members and spec.periods:
        spec = spec._replace(
            clock=tuple(np.hstack([np.arange(n) + i for i, n in enumerate(spec.members)]))
        )
    return SeriesModel(torch.tensor(y), torch.tensor(exog), spec)


def draws_of(model, points, scale=None):
    """The posterior's arrays at these points, for series of this scale."""
    scale = np.ones(model.dim) if scale is None else scale
    scaling = model.spec.scaling or Scaling(0 * scale, scale, np.zeros(1), np.ones(1))
    return model.in_data_units(Density(model).constrain(points), scaling)


def law_at_random(parts, rng, draws=2, scale=None, dim=DIM):
    """A law of some draws, the arrays of the last, and the regressor."""
    scale = rng.uniform(0.5, 3, dim) if scale is None else scale
    with isolated(0, CPU):
        model = model_of(parts, rng, dim)
        start = Density(model).start
        arrays = draws_of(model, start + 0.3 * rng.normal(size=(draws, len(start))), scale)
    scale = model.spec.scaling.scale if model.spec.counts else scale
    law = law_from(arrays, parts | {"law": model.spec.kind, "scale": scale})
    return law, {name: x[-1] for name, x in arrays.items()}, model.exog.numpy()


def location(draw, exog, times):
    effect = exog @ draw["beta"]
    mean = draw["mean"] + (carried(draw, effect) if "input_start" in draw else effect)
    if "cosine" not in draw:
        return mean
    angles = 2 * np.pi * np.outer(times, draw["harmonic_frequency"])
    return mean + np.cos(angles) @ draw["cosine"] + np.sin(angles) @ draw["sine"]


def carried(draw, impact):
    """The whole effect of inputs. Factors carry on what a weighted regression gives them."""
    impact = impact + np.eye(len(impact), len(draw["phi"])) @ draw["input_start"]
    loadings, drive = draw.get("loadings", np.eye(impact.shape[1])), impact
    if "loadings" in draw:
        sd = draw["measurement_sd"][:, None]
        drive = np.linalg.lstsq(loadings / sd, impact.T / sd)[0].T
    path = []
    for row in drive:
        path.append(row + sum(phi @ x for phi, x in zip(draw["phi"], path[::-1], strict=False)))
    return impact + (path - drive) @ loadings.T


def count_law(draw, logs):
    """That of counts with these log rates."""
    if "overdispersion" not in draw:
        return stats.poisson(np.exp(logs))
    size = 1 / (draw["overdispersion"] ** 2 + 1e-8)
    return stats.nbinom(size, size / (size + np.exp(logs)))


def variance(draw, rows, scales=None):
    """That of all cells, row after row, given any ``(..., rows, 1 or k)`` scales of the noise."""
    k = len(draw["sigma"]) if "sigma" in draw else len(draw["mean"])
    lags, cov = abs(np.subtract.outer(range(rows), range(rows))), np.zeros((rows * k, rows * k))
    if "sigma" in draw:
        psi = [np.eye(k)]
        for h in range(1, PAST + rows):
            theta = draw["theta"][h - 1] if h <= len(draw.get("theta", ())) else 0
            psi.append(
                theta
                + sum(x @ y for x, y in zip(draw.get("phi", ()), psi[::-1], strict=False))
                + 0 * psi[0]
            )
        weights = np.array(psi) @ linalg.sqrtm(draw["sigma"])
        delay = np.subtract.outer(np.arange(rows) + PAST, np.arange(rows + PAST))
        effects = (
            (weights[delay] * (delay >= 0)[..., None, None])
            .transpose(0, 2, 1, 3)
            .reshape(rows * k, -1)
        )
        old, new = np.split(effects, [PAST * k], 1)
        scales = np.ones((rows, 1)) if scales is None else scales
        scales = np.broadcast_to(scales, (*scales.shape[:-1], k)).reshape(*scales.shape[:-2], 1, -1)
        cov = old @ old.T + new * scales @ new.T
    for life, frequency, sd in zip(
        *(draw.get(x, ()) for x in ("half_life", "mode_frequency", "mode_sd")), strict=True
    ):
        cov = cov + np.kron(
            0.5 ** (lags / life) * np.cos(2 * np.pi * frequency * lags), np.diag(sd**2)
        )
    seen = np.kron(np.eye(rows), draw.get("loadings", np.eye(k)))
    return seen @ cov @ seen.T + np.diag(np.resize(draw.get("measurement_sd", 0.0), len(seen)) ** 2)


def aggregated_variance(draw, rows, weights, scales=None):
    """The same where the series have these ``(series, delay)`` weights on their hidden rows."""
    (m, width), bare = weights.shape, {k: x for k, x in draw.items() if k != "measurement_sd"}
    scales = None if scales is None else np.pad(scales, [(width - 1, 0), (0, 0)], constant_values=1)
    sums = sum(
        np.kron(np.eye(rows, rows + width - 1, width - 1 - j), np.diag(w))
        for j, w in enumerate(weights.T)
    )
    errors = np.resize(draw.get("measurement_sd", 0.0), rows * m) ** 2
    return sums @ variance(bare, rows + width - 1, scales) @ sums.T + np.diag(errors)


def gaussian_log_density(x, cov):
    """Of the cells of zero-mean rows that are not missing."""
    x, seen = x.ravel(), np.flatnonzero(~np.isnan(x))
    factor = np.linalg.cholesky(cov[..., seen, :][..., seen])
    white = np.linalg.solve(factor, x[seen][:, None])[..., 0]
    return stats.norm.logpdf(white).sum(-1) - np.log(factor.diagonal(0, -2, -1)).sum(-1)


def one_step_errors(draw, x):
    """Each complete row's error and its variance, were the process Gaussian."""
    cov, m = variance(draw, len(x)), x.shape[1]
    for t, row in enumerate(x):
        past, now = slice(t * m), slice(t * m, (t + 1) * m)
        weights = np.linalg.solve(cov[past, past], cov[past, now]).T
        yield row - weights @ x[:t].ravel(), cov[now, now] - weights @ cov[past, now]


def law_of_log_scales(draw, rows):
    """The log density of a ``(rows, 1 or k)`` path of them, and a function that draws so many."""
    if "df" in draw:
        law = stats.invgamma(draw["df"] / 2, scale=draw["df"] / 2 - 1)
        return lambda h: (law.logpdf(np.exp(h)) + h).sum(), lambda n, rng: np.log(
            law.rvs((n, rows, 1), rng)
        )
    laws = [
        stats.multivariate_normal(
            np.full(rows, -(sd**2) / 2), sd**2 * linalg.toeplitz(phi ** np.arange(rows))
        )
        for phi, sd in zip(draw["h_phi"], draw["h_sd"], strict=True)
    ]
    return (
        lambda h: sum(law.logpdf(path) for law, path in zip(laws, h.T, strict=True)),
        lambda n, rng: np.stack([law.rvs(n, rng) for law in laws], -1),
    )


def table(rows, seed=0, start=0):
    """Three quarterly series in unlike units, with gaps."""
    y = np.random.default_rng(seed).normal(size=(rows, DIM))
    for t in range(1, rows):
        y[t] += 0.5 * y[t - 1] + 0.2 * y[t - 1].mean()
    y[3, 1] = y[7] = np.nan
    index = pd.period_range("2000Q1", periods=rows + start, freq="Q")[start:]
    return pd.DataFrame(y * [1, 10, 0.1] + 5, index, list("abc"))
