"""Random VARMA processes, and references for them that owe nothing to the package."""

import numpy as np
import scipy.stats
from statsmodels.tsa.statespace.varmax import VARMAX

from tests.cases import random_a, random_cov
from torchstatvar.maps import to_varma


def random_varma(m, p, q, batch=(), scale=0.6):
    return to_varma(random_a(m, p, batch, scale), random_a(m, q, batch, scale), random_cov(m))


def varma_covariance(dyn, n, terms=1500):
    """The variance of n rows, flattened, from the weights of the infinite moving average."""
    phi, theta, sigma = (x.detach().double().numpy() for x in dyn[:3])
    psi = np.zeros((terms, *sigma.shape))
    psi[0], psi[1 : len(theta) + 1] = np.eye(len(sigma)), theta
    for j in range(1, terms):
        for i, matrix in enumerate(phi[:j]):
            psi[j] += matrix @ psi[j - 1 - i]
    assert np.abs(psi[-20:]).max() < 1e-9
    lags = [np.einsum("tij,tkj->ik", psi[h:] @ sigma, psi[: terms - h]) for h in range(n)]
    return np.block(
        [[lags[i - j] if j <= i else lags[j - i].T for j in range(n)] for i in range(n)]
    )


def dense_log_density(cov, y):
    flat = np.asarray(y, dtype=float).ravel()
    seen = ~np.isnan(flat)
    return scipy.stats.multivariate_normal(cov=cov[np.ix_(seen, seen)]).logpdf(flat[seen])


def dense_conditional(cov, y):
    """The mean and variance of the NaN cells of ``y``, given the others."""
    flat = np.asarray(y, dtype=float).ravel()
    free = np.isnan(flat)
    gain = np.linalg.solve(cov[np.ix_(~free, ~free)], cov[np.ix_(~free, free)]).T
    return gain @ flat[~free], cov[np.ix_(free, free)] - gain @ cov[np.ix_(~free, free)]


def varmax(y, p, q, trend="n"):
    """statsmodels' model, without its shortcut for a filter that has nearly converged."""
    model = VARMAX(np.asarray(y), order=(p, q), trend=trend)
    model.ssm.tolerance = 0
    return model


def varmax_log_likelihood(y, phi, theta, sigma):
    phi, theta, sigma = (np.asarray(x) for x in (phi, theta, sigma))
    factor = np.linalg.cholesky(sigma)[np.tril_indices(len(sigma))]
    parameters = [x.transpose(1, 0, 2).ravel() for x in (phi, theta)]
    return varmax(y, len(phi), len(theta)).loglike(np.concatenate([*parameters, factor]))


def simulate_varma(phi, theta, sigma, n, seed):
    """By the defining recursion, after a long burn-in."""
    m, burn = len(sigma), 300
    eps = np.random.default_rng(seed).multivariate_normal(np.zeros(m), sigma, n + burn)
    y = eps.copy()
    for t in range(max(len(phi), len(theta)), n + burn):
        for coefs, past in ((phi, y), (theta, eps)):
            y[t] += sum(np.asarray(matrix) @ past[t - 1 - i] for i, matrix in enumerate(coefs))
    return y[burn:]
