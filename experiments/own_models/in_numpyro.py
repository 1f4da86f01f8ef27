"""The same models in NumPyro, with the whole chain in one jitted call."""

import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import hmc, init_to_median, util

from ..speed.jax_peer import log_likelihood, root
from ..speed.problem import Sampled
from .tasks import Task


def _parameters(x: np.ndarray, m: int, lags: int, size: float) -> tuple[Array, Array, Array]:
    """A, the Cholesky factor of Sigma, and the mean."""
    a = numpyro.sample("a", dist.Normal(0.0, 0.5).expand([lags, m, m]).to_event(3))
    sd = numpyro.sample("sd", dist.HalfNormal(size).expand([m]).to_event(1))
    factor = sd[:, None] * numpyro.sample("corr", dist.LKJCholesky(m, 2.0))
    beta = numpyro.sample("beta", dist.Normal(0.0, size).expand([x.shape[1], m]).to_event(2))
    return a, factor, x @ beta


def _one_lag(a: Array, sigma: Array) -> tuple[Array, Array]:
    """Phi, and the symmetric root of the stationary variance."""
    b, b_inv = root(jnp.eye(len(a)) + a @ a.T)
    r, r_inv = root(b_inv @ sigma @ b_inv)
    return b @ r @ a @ b_inv @ r_inv @ b_inv, b @ r @ b


def seasonal(y: np.ndarray, x: np.ndarray) -> None:
    a, factor, loc = _parameters(x, y.shape[1], 2, 1.0)
    numpyro.factor("y", log_likelihood(a, factor @ factor.T, factor, y - loc))


def plankton(y: np.ndarray, x: np.ndarray) -> None:
    m = y.shape[1]
    (a,), factor, loc = _parameters(x, m, 1, 1.0)
    noise, sigma = numpyro.sample("noise", dist.LogNormal(-1.0, 0.3)), factor @ factor.T
    phi, scale = _one_lag(a, sigma)

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        """A cell at a time, which spares the loop any call of LAPACK."""
        (mean, cov), (values, seen), total = state, row, 0.0
        for i in range(m):
            variance, error = cov[i, i] + noise**2, values[i] - mean[i]
            gain = seen[i] * cov[i] / variance
            mean, cov = mean + gain * error, cov - jnp.outer(gain, cov[i])
            total -= seen[i] * (jnp.log(2 * jnp.pi * variance) + error**2 / variance) / 2
        return (phi @ mean, phi @ cov @ phi.T + sigma), total

    rows = np.nan_to_num(y) - loc, 1.0 - np.isnan(y)
    numpyro.factor("y", jax.lax.scan(step, (jnp.zeros(m), scale @ scale), rows)[1].sum())


def counts(y: np.ndarray, x: np.ndarray, lags: int) -> None:
    a, factor, loc = _parameters(x, y.shape[1], lags, 0.3)
    path = numpyro.sample("path", dist.Normal(0.0, 0.1).expand(y.shape).to_event(2).mask(False))
    numpyro.factor("law", log_likelihood(a, factor @ factor.T, factor, path - loc))
    numpyro.sample("y", dist.Poisson(y.mean(0) * jnp.exp(path)).to_event(2), obs=y)


def counts_by_innovations(y: np.ndarray, x: np.ndarray) -> None:
    """At one lag, with the path's standardised errors as the site, which suits small counts."""
    (a,), factor, loc = _parameters(x, y.shape[1], 1, 0.3)
    phi, scale = _one_lag(a, factor @ factor.T)
    noise = numpyro.sample("noise", dist.Normal().expand(y.shape).to_event(2))
    shocks = jnp.vstack([scale @ noise[0], noise[1:] @ factor.T])
    rows = jax.lax.scan(lambda last, e: ((phi * last).sum(1) + e,) * 2, 0 * shocks[0], shocks)[1]
    path = numpyro.deterministic("path", loc + rows)
    numpyro.sample("y", dist.Poisson(y.mean(0) * jnp.exp(path)).to_event(2), obs=y)


def model_of(name: str, task: Task, *, innovations: bool) -> Callable[..., None]:
    if not name.startswith("counts"):
        return {"seasonal": seasonal, "plankton": plankton}[name]
    return counts_by_innovations if innovations else partial(counts, lags=task.lags)


def sampler(
    model: Callable[..., None], task: Task, warmup: int, draws: int, *, dense: bool
) -> Callable[[int], Sampled]:
    """Compile once, and give a function from a seed to a timed chain."""
    args, key = (task.y, task.x), jax.random.PRNGKey(0)
    info = util.initialize_model(
        key, model, model_args=args, init_strategy=init_to_median, validate_grad=False
    )
    initialize, step = hmc.hmc(info.potential_fn, algo="NUTS")

    def advance(state: hmc.HMCState, _: None) -> tuple[hmc.HMCState, tuple]:
        state = step(state)
        return state, (info.postprocess_fn(state.z), state.diverging, state.num_steps)

    def chain(key: Array) -> tuple:
        state = initialize(info.param_info.z, warmup, dense_mass=dense, rng_key=key)
        return jax.lax.scan(advance, state, length=warmup + draws)[1]

    compiled = jax.jit(chain).lower(key).compile()

    def sample(seed: int) -> Sampled:
        began = time.process_time()
        output = jax.block_until_ready(compiled(jax.random.PRNGKey(seed)))
        seconds = time.process_time() - began
        values, diverging, steps = jax.tree.map(lambda x: np.asarray(x)[warmup:], output)
        kept = {name: values[name] for name in task.sites}
        return Sampled(kept, seconds, int(diverging.sum()), float(steps.mean()))

    return sample
