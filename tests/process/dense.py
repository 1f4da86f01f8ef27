"""Random state-space models, and their exact laws as one dense joint Gaussian in NumPy."""

import numpy as np
import torch
from scipy import linalg, stats

import torchstatvar as tsv
from torchstatvar.process import LinearGaussian, StateSpace

NOISES = ["full", "diagonal", "varying full", "varying diagonal", "zero", "singular", "some zero"]


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def random_cov(*shape):
    factor = randn(*shape, shape[-1] + 2)
    return factor @ factor.mT / shape[-1] + 0.1 * torch.eye(shape[-1])


def random_dyn(m, p, batch=()):
    return tsv.to_var(0.5 * randn(*batch, p, m, m), random_cov(*batch, m))


def random_model(noise, steps, m=3, p=2, k=3):
    times = steps if "varying" in noise else 1
    if "full" in noise:
        cov = random_cov(times, k)
    elif noise == "singular":
        cov = (factor := randn(1, k, 1)) @ factor.mT
    else:
        cov = randn(times, k, 1).square() + 0.1
        cov[:, : {"zero": k, "some zero": 1}.get(noise, 0)] = 0
    loads = torch.eye(k, m) + 0.3 * randn(times, k, m)
    return StateSpace.of(random_dyn(m, p), loads, cov)


def with_gaps(y, share=0.25):
    """Scattered gaps, and two whole rows missing, the first among them."""
    y = y.masked_fill(torch.rand(y.shape) < share, torch.nan)
    y[..., [0, y.shape[-2] // 2], :] = torch.nan
    return y


def carry_matrix(transition, steps):
    """From what is added to each state to the whole path. The transition may have a time axis."""
    n = transition.shape[-1]
    later = np.broadcast_to(transition, (steps, n, n))[1:]
    below = linalg.block_diag(np.zeros((n, 0)), *later, np.zeros((0, n)))
    return np.linalg.inv(np.eye(steps * n) - below)


def path_cov(transition, noise, initial, steps):
    carry, later = (
        carry_matrix(transition, steps),
        np.broadcast_to(noise, (steps, *initial.shape))[1:],
    )
    return carry @ linalg.block_diag(initial, *later) @ carry.T


def var_cov(dyn, steps):
    """The variance of a stretch of a VAR, from phi and sigma alone."""
    p, m = dyn.lags, dyn.dim
    transition = np.eye(p * m, k=-m)
    transition[:m] = np.hstack(list(dyn.phi.detach().numpy()))
    noise = linalg.block_diag(dyn.sigma.detach().numpy(), np.zeros(((p - 1) * m,) * 2))
    cov = path_cov(transition, noise, linalg.solve_discrete_lyapunov(transition, noise), steps)
    newest = np.arange(steps * p * m) % (p * m) < m
    return cov[newest][:, newest]


def condition(prior, loads, noise, y):
    """The log density of y's observed cells, and the mean and variance of the states given them."""
    y = np.asarray(y).ravel()
    seen = ~np.isnan(y)
    if not seen.any():
        return 0.0, np.zeros(len(prior)), prior
    loads = loads[seen]
    cov = loads @ prior @ loads.T + noise[seen][:, seen]
    gain = np.linalg.solve(cov, loads @ prior).T
    density = stats.multivariate_normal(cov=cov).logpdf(y[seen])
    return density, gain @ y[seen], prior - gain @ loads @ prior


def condition_var(dyn, y):
    size = y.numel()
    return condition(var_cov(dyn, len(y)), np.eye(size), np.zeros((size, size)), y)


def condition_model(model, y):
    steps, model = len(y), LinearGaussian.of(model)
    f, q, p0, c, r = (x.detach().numpy() for x in model[:5])
    r = r * np.eye(r.shape[1]) if r.shape[-1] == 1 else r
    c, r = (linalg.block_diag(*np.broadcast_to(x, (steps, *x.shape[1:]))) for x in (c, r))
    added = np.zeros((steps, len(p0)))
    added += 0 if model.drive is None else model.drive.detach().numpy()
    added[0] += 0 if model.initial_mean is None else model.initial_mean.detach().numpy()
    mean = carry_matrix(f, steps) @ added.ravel()
    density, moved, cov = condition(path_cov(f, q, p0, steps), c, r, np.ravel(y) - c @ mean)
    return density, mean + moved, cov


def by_step(mean, cov, steps):
    n = len(mean) // steps
    return mean.reshape(steps, n), np.einsum("titj->tij", cov.reshape(steps, n, steps, n))


def assert_close(found, expected, tol=1e-8):
    found, expected = (torch.as_tensor(x).detach().double() for x in (found, expected))
    torch.testing.assert_close(found, expected, rtol=0, atol=tol)


def assert_gaussian(draws, mean, cov):
    """The draws' mean and variance are within five Monte Carlo errors of those given."""
    draws, count = draws.detach().flatten(1).numpy(), len(draws)
    variances = np.diag(cov).clip(0)
    assert (abs(draws.mean(0) - mean) <= 5 * np.sqrt(variances / count) + 1e-7).all()
    error = np.sqrt((np.outer(variances, variances) + cov**2) / count)
    assert (abs(np.cov(draws.T) - cov) <= 5 * error + 1e-7).all()
