"""Random inputs of bounded condition, and a dense Gaussian that owes nothing to the package."""

import numpy as np
import pytest
import scipy.linalg
import torch

needs_whole_graphs = pytest.mark.skipif(
    torch.__version__ < "2.7", reason="torch 2.6 cannot trace the properties of a named tuple"
)


def random_a(m, p, batch=(), scale=1.0):
    return scale * torch.randn(*batch, p, m, m, dtype=torch.float64) / m**0.5


def random_cov(m, batch=()):
    w = torch.randn(*batch, m, m, dtype=torch.float64)
    return w @ w.mT / m + 0.3 * torch.eye(m, dtype=torch.float64)


def numpy_companion(phi):
    p, m, _ = phi.shape
    return np.vstack([np.hstack(list(np.asarray(phi, dtype=float))), np.eye((p - 1) * m, p * m)])


def radius(phi):
    return np.abs(np.linalg.eigvals(numpy_companion(phi))).max()


def dense_covariance(phi, sigma, n):
    """The variance of n rows, flattened, from SciPy's Lyapunov solver."""
    f, m = numpy_companion(phi), len(sigma)
    noise = np.zeros_like(f)
    noise[:m, :m] = np.asarray(sigma)
    state = scipy.linalg.solve_discrete_lyapunov(f, noise)
    lags = [(np.linalg.matrix_power(f, k) @ state)[:m, :m] for k in range(n)]
    return np.block(
        [[lags[i - j] if i >= j else lags[j - i].T for j in range(n)] for i in range(n)]
    )
