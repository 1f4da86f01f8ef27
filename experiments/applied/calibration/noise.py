"""Two series under either noise, from the manual's equations. A further row checks forecasts."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, stats

import torchstatvar as tsv

from .common import GAPS, KEPT, ROWS, Quantities, fit_table, moderate

DIM, PRIOR = 2, tsv.priors.Exchangeable()
VOLATILE_ROWS = [0, 13, ROWS - 1]  # whose h is ranked

Noise = Callable[[np.random.Generator], tuple[Quantities, np.ndarray]]
"""Gives the noise's parameters, and ``(ROWS + 1, DIM)`` errors of unit variance."""


def student_t(rng: np.random.Generator) -> tuple[Quantities, np.ndarray]:
    df = 2 + rng.gamma(2, 10)
    shape = np.eye(DIM) * (df - 2) / df
    return {"df": df}, stats.multivariate_t(shape=shape, df=df).rvs(ROWS + 1, rng)


def stochastic_volatility(rng: np.random.Generator) -> tuple[Quantities, np.ndarray]:
    a, sd = rng.lognormal(np.log(2), 0.7, DIM), np.abs(rng.normal(size=DIM))
    phi = a / np.sqrt(1 + a**2)
    roots = [np.linalg.cholesky(linalg.toeplitz(x ** np.arange(ROWS + 1))) for x in phi]
    h = sd * np.transpose([root @ rng.normal(size=ROWS + 1) for root in roots]) - sd**2 / 2
    own = {"h_phi": phi, "h_sd": sd, "h": h[VOLATILE_ROWS]}
    return own, np.exp(h / 2) * rng.normal(size=h.shape)


def run(noise: Noise, rng: np.random.Generator) -> tuple[Quantities, Quantities]:
    def simulate() -> tuple[Quantities, np.ndarray]:
        dyn, (own, white) = PRIOR(DIM, 1), noise(rng)
        phi, sigma = dyn.phi.numpy(), dyn.sigma.numpy()
        rows = [linalg.sqrtm(dyn.gamma0.numpy()) @ white[0]]
        for error in white[1:] @ linalg.sqrtm(sigma):
            rows.append(phi[0] @ rows[-1] + error)
        y = np.array(rows[:-1])
        truth = {"phi": phi, "sigma": sigma[np.tril_indices(DIM)], "gaps": y[GAPS]}
        return truth | own | {"next": rows[-1]}, y

    truth, y = moderate(simulate)
    fit, seed = fit_table(y, rng, prior=PRIOR, noise=noise.__name__), int(rng.integers(2**31))
    draws = {name: x.values[0, KEPT] for name, x in fit.posterior.items()}
    draws["sigma"] = draws["sigma"][:, *np.tril_indices(DIM)]
    draws["gaps"] = fit.impute(seed=seed).values[KEPT, *GAPS]
    draws["next"] = fit.forecast(1, seed=seed).samples.values[KEPT, 0]
    return truth, draws | ({"h": draws["h"][:, VOLATILE_ROWS]} if "h" in draws else {})
