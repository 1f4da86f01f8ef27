"""Our volatilities beside Primiceri's (2005): ``python experiments/applied/primiceri.py FILE``.

His model is sampled here by Gibbs, with none of the package's code. The coefficients b, the unit
lower triangle A and the log sds h of ``A (y[t] - b x[t]) = exp(h) z`` are all random walks, under
priors that least squares on the first 40 rows sets. Two of its parts are then taken away.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import linalg, stats

import torchstatvar as tsv

LAGS, TRAINING = 2, 40
K_Q, K_S, K_W = 0.01, 0.1, 0.01  # the prior sizes of the steps of b, A and h
STILL = 1e-4  # a K_Q that leaves the coefficients constant
# Kim, Shephard and Chib's normal mixture for the log of a squared standard normal.
WEIGHT = np.array([0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750])
MEAN = np.array([-10.12999, -3.97281, -8.56686, 2.77786, 0.61942, 1.79518, -1.08819]) - 1.2704
VARIANCE = np.array([5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261])
OFFSET = 1e-3  # inside that log


class Walk:
    """A ``(time, k)`` random walk from N(mean, var). Its steps' variance is IW(df * step, df)."""

    def __init__(
        self, rows: int, mean: np.ndarray, var: np.ndarray, step: np.ndarray, df: int
    ) -> None:
        self.path, self.mean, self.precision = np.tile(mean, (rows, 1)), mean, np.linalg.inv(var)
        self.step, self.scale, self.df, self.correlated = step, df * step, df, True

    def draw(self, information: np.ndarray, pull: np.ndarray, rng: np.random.Generator) -> None:
        """Given each row's log likelihood, ``pull @ x - x @ information @ x / 2``."""
        (rows, k), tie = pull.shape, np.linalg.inv(self.step)
        blocks = np.zeros((rows, 3 * k, k))  # of the joint precision, from its diagonal down
        blocks[:, :k] = information + 2 * tie
        blocks[0, :k] += self.precision - tie
        blocks[-1, :k] -= tie
        blocks[:-1, k : 2 * k] = -tie
        bands = blocks[:, np.arange(2 * k)[:, None] + np.arange(k), np.arange(k)]
        root = linalg.cholesky_banded(bands.transpose(1, 0, 2).reshape(2 * k, -1), lower=True)
        pull = np.concatenate([pull[0] + self.precision @ self.mean, *pull[1:]])
        half = linalg.lapack.dtbtrs(root, pull, uplo="L")[0] + rng.normal(size=rows * k)
        self.path = linalg.lapack.dtbtrs(root, half, uplo="L", trans="T")[0].reshape(rows, k)
        steps = np.diff(self.path, axis=0)
        df, scale = self.df + len(steps), self.scale + steps.T @ steps
        if self.correlated:
            self.step = np.atleast_2d(stats.invwishart.rvs(df, scale, random_state=rng))
        else:  # each variance keeps its prior
            self.step = np.diag(scale.diagonal() / rng.chisquare(df - k + 1, k))


def priors(y: np.ndarray, x: np.ndarray, rows: int, k_q: float) -> tuple[Walk, list[Walk], Walk]:
    """Of b, of each row of A but the first, and of h, from the training rows."""
    (n, m), coef = y.shape, np.linalg.lstsq(x, y)[0]
    errors = y - x @ coef
    sigma = errors.T @ errors / n
    var, root = np.kron(sigma, np.linalg.inv(x.T @ x)), np.linalg.cholesky(sigma)
    b = Walk(rows, coef.T.ravel(), 4 * var, k_q**2 * var, n)
    sd, a = root.diagonal(), []
    for i in range(1, m):
        mean, var = np.linalg.inv(root / sd)[i, :i], sd[i] ** 2 * np.linalg.inv(n * sigma[:i, :i])
        a.append(Walk(rows, mean, 4 * var, K_S**2 * var, i + 1))
    return b, a, Walk(rows, np.log(sd), np.eye(m), K_W**2 * np.eye(m), m + 1)


def his(table: pd.DataFrame, sweeps: int, k_q: float = K_Q, *, tied: bool = True) -> pd.DataFrame:
    """The posterior mean of each series' noise sd, from the last four fifths of the sweeps."""
    rng, first = np.random.default_rng(0), LAGS + TRAINING
    x = np.c_[np.ones(len(table)), *(table.shift(lag + 1) for lag in range(LAGS))]
    b, a, h = priors(table.to_numpy()[LAGS:first], x[LAGS:first], len(table) - first, k_q)
    h.correlated = tied
    y, x, eye = table.to_numpy()[first:], x[first:], np.eye(table.shape[1])
    design, lower, sds = np.kron(eye, x[:, None]), np.tile(eye, (len(y), 1, 1)), []
    for _ in range(sweeps):
        whiten = lower / np.exp(h.path)[..., None]
        z = whiten @ design
        b.draw(z.mT @ z, (z.mT @ whiten @ y[..., None])[..., 0], rng)
        errors = y - (design @ b.path[..., None])[..., 0]
        for i, row in enumerate(a, 1):
            z = errors[:, : i + 1] / np.exp(h.path[:, i, None])
            row.draw(z[:, :i, None] * z[:, None, :i], -z[:, :i] * z[:, i:], rng)
            lower[:, i, :i] = row.path
        logs = np.log((lower @ errors[..., None]) ** 2 + OFFSET) - MEAN
        odds = np.log(WEIGHT / VARIANCE**0.5) - (logs - 2 * h.path[..., None]) ** 2 / VARIANCE / 2
        part = (odds + rng.gumbel(size=odds.shape)).argmax(-1)
        logs = np.take_along_axis(logs, part[..., None], -1)[..., 0]
        h.draw(4 * eye / VARIANCE[part][..., None], 2 * logs / VARIANCE[part], rng)
        sds.append(np.linalg.norm(np.linalg.inv(lower) * np.exp(h.path)[:, None], axis=-1))
    return pd.DataFrame(np.mean(sds[sweeps // 5 :], 0), table.index[first:], table.columns)


def least_squares(table: pd.DataFrame) -> pd.DataFrame:
    """The root mean square of a constant VAR's residuals, over the two years about each row."""
    x = np.c_[np.ones(len(table)), *(table.shift(lag + 1) for lag in range(LAGS))][LAGS:]
    errors = table[LAGS:] - x @ np.linalg.lstsq(x, table[LAGS:])[0]
    return (errors**2).rolling(9, center=True).mean() ** 0.5


def ours(table: pd.DataFrame) -> pd.DataFrame:
    fit = tsv.fit(table, LAGS, noise="stochastic_volatility", draws=300, progress=False)
    return fit.volatility().mean("sample").to_pandas()


def spells(sds: pd.DataFrame) -> pd.Series:
    """The peaks in two stormy spells, and the average in a calm one."""
    found = {"1974-76": sds["1974":"1976"].max(), "1980-82": sds["1980":"1982"].max()}
    return pd.DataFrame(found | {"1994-96": sds["1994":"1996"].mean()}).stack()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--sweeps", type=int, default=2000)
    options = parser.parse_args()
    table = tsv.read_table(options.file)
    found = {
        "his": his(table, options.sweeps),
        "his, constant coefficients": his(table, options.sweeps, STILL),
        "his, independent volatilities": his(table, options.sweeps, tied=False),
        "least squares": least_squares(table[TRAINING:]),
        "ours": ours(table),
    }
    print(pd.DataFrame({name: spells(sds) for name, sds in found.items()}).round(2).to_string())
