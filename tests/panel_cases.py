"""Simulated panels, and a density of one member that shares no code with the package."""

import numpy as np
import pandas as pd
import scipy.linalg
import torch
from scipy import stats

import torchstatvar as tsv

CENTRE = torch.tensor([[[0.5, 0.2], [-0.1, 0.3]]], dtype=torch.float64)


def simulate(lengths, spread=0.25):
    """Tables in units of 1 and 100, by key; and the members' true A."""
    a = CENTRE + spread * torch.randn(len(lengths), 1, 2, 2, dtype=torch.float64)
    sd = (0.3 * torch.randn(len(a), 2, 1, dtype=torch.float64)).exp()
    dyn = tsv.to_var(a, torch.tensor([[1, 0.4], [0.4, 1]]) * (sd * sd.mT))
    y = tsv.distributions.VAR(dyn, max(lengths)).sample() + 5 + 2 * torch.randn(len(a), 1, 2)
    tables = {
        f"p{i}": pd.DataFrame(y[i, :n].numpy() * [1, 100], columns=["a", "b"])
        for i, n in enumerate(lengths)
    }
    return tables, a


def dense_log_density(y, loc, phi, sigma):
    """Of the cells that are not NaN, from their joint variance."""
    (n, m), p = y.shape, len(phi)
    transition = np.vstack([np.hstack(list(phi)), np.eye((p - 1) * m, p * m)])
    noise = scipy.linalg.block_diag(sigma, np.zeros(((p - 1) * m,) * 2))
    state = scipy.linalg.solve_discrete_lyapunov(transition, noise)
    gamma = [(np.linalg.matrix_power(transition, k) @ state)[:m, :m] for k in range(n)]
    cov = np.block(
        [[gamma[s - t] if s >= t else gamma[t - s].T for t in range(n)] for s in range(n)]
    )
    if not (seen := ~np.isnan(y).ravel()).any():
        return 0.0
    return stats.multivariate_normal.logpdf((y - loc).ravel()[seen], cov=cov[np.ix_(seen, seen)])
