"""The same model in JAX and NumPyro, jitted, with the gap-free derivative of the matrix root."""

import time
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import multigammaln
from numpyro.infer import hmc, util

from .measuring import cut_off
from .problem import LAGS, Problem, Sampled, Values, dense_limit, regression

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)  # no second thread to wait for


def _root_forward(x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, u = jnp.linalg.eigh(x)
    r = jnp.sqrt(values)
    return ((u * r) @ u.T, (u / r) @ u.T), (u, r)


def _root_backward(saved: tuple[Array, Array], bars: tuple[Array, Array]) -> tuple[Array]:
    u, r = saved
    inner = u.T @ bars[0] @ u - u.T @ bars[1] @ u / jnp.outer(r, r)
    return (u @ ((inner + inner.T) / (2 * (r[:, None] + r))) @ u.T,)


root = jax.custom_vjp(lambda x: _root_forward(x)[0])
root.defvjp(_root_forward, _root_backward)


def _of_regression(a: Array, sigma: Array, scale: Array, data: Sequence[Array], n: int) -> Array:
    """``scale`` is the Cholesky factor of ``sigma``; ``data`` the ``regression`` of ``n`` rows."""
    (p, m, _), (y, now, past) = a.shape, map(jnp.asarray, data)
    eye = jnp.eye(m)
    b, b_inv = jax.vmap(root)(eye + a @ a.mT)
    pacf, shrink = b_inv @ a, jnp.linalg.cholesky(eye + a.mT @ a)
    roots, variance = [], sigma
    for k in reversed(range(p)):
        r, r_inv = root(b_inv[k] @ variance @ b_inv[k])
        roots.insert(0, (b[k] @ r @ b[k], b_inv[k] @ r_inv @ b_inv[k]))
        variance = roots[0][0] @ roots[0][0]
    total = -jnp.arange(1, p + 1) @ jnp.log(jnp.diagonal(shrink, axis1=1, axis2=2)).sum(1)
    (star, star_inv), forward, backward = roots[0], eye[:, :0], eye[:, :0]
    for k, (s, s_inv) in enumerate(roots):
        total -= jnp.sum((s_inv @ (y[k] - forward @ y[:k][::-1].ravel())) ** 2) / 2
        last, last_star = s @ pacf[k] @ star_inv, star @ pacf[k].T @ s_inv
        forward, backward = (
            jnp.hstack([forward - last @ backward, last]),
            jnp.hstack([last_star, backward - last_star @ forward]),
        )
        if k < p - 1:
            w = solve_triangular(shrink[k], star, lower=True)
            star, star_inv = root(w.T @ w)
    white = solve_triangular(scale, (now - past @ forward.T).T, lower=True)
    log_det = jnp.log(jnp.diag(scale)).sum()
    return total - jnp.sum(white**2) / 2 - n * log_det - n * m * jnp.log(2 * jnp.pi) / 2


def log_likelihood(a: Array, sigma: Array, scale: Array, y: Array) -> Array:
    """The same, of rows that may differ from call to call."""
    p = len(a)
    past = jnp.hstack([y[p - i : -i] for i in range(1, p + 1)])
    return _of_regression(a, sigma, scale, (y[:p], y[p:], past), len(y))


def model(problem: Problem) -> None:
    """Sigma is sampled as its Cholesky factor, so that it is never factored."""
    n, m = problem.y.shape
    mu = numpyro.sample("mu", dist.Normal(0, problem.f2**0.5).expand([LAGS, 2]).to_event(2))
    omega = numpyro.sample("omega", dist.Gamma(problem.g, problem.h).expand([LAGS, 2]).to_event(2))
    kind = 1 - np.eye(m, dtype=int)
    a = numpyro.sample("a", dist.Normal(mu[:, kind], omega[:, kind] ** -0.5).to_event(3))
    support = dist.constraints.lower_cholesky
    scale = numpyro.sample("scale", dist.ImproperUniform(support, (), (m, m)))
    df, logs = m + 4, jnp.log(jnp.diag(scale))
    trace = jnp.sum(solve_triangular(scale, jnp.eye(m), lower=True) ** 2)
    constant = df * m / 2 * jnp.log(2) + multigammaln(df / 2, m)
    numpyro.factor("iw", -(df + m + 1) * logs.sum() - trace / 2 - constant)
    numpyro.factor("jacobian", _log_jacobian(scale))
    numpyro.factor("y", _of_regression(a, scale @ scale.T, scale, regression(problem.y), n))


def _log_jacobian(scale: Array) -> Array:
    """Of the way from the factor to Sigma."""
    return jnp.sum(jnp.log(2) + jnp.arange(len(scale), 0, -1) * jnp.log(jnp.diag(scale)))


def _sites(point: Values) -> dict[str, Array]:
    sites = {name: jnp.asarray(x) for name, x in point.items()}
    return {"scale": jnp.linalg.cholesky(sites.pop("sigma"))} | sites


def _constrain(z: dict[str, Array]) -> Values:
    scale = dist.biject_to(dist.constraints.lower_cholesky)(z["scale"])
    return {"a": np.asarray(z["a"]), "sigma": np.asarray(scale @ scale.mT)}


class NumPyro:
    def __init__(self, problem: Problem, *, dense: bool = False) -> None:
        self.problem, self.dense = problem, dense

    def _potential(self, z: Values) -> Array:
        return util.potential_energy(model, (self.problem,), {}, z)

    def _unconstrain(self, point: Values) -> Values:
        return util.unconstrain_fn(model, (self.problem,), {}, _sites(point))

    def log_density(self, point: Values) -> float:
        sites = _sites(point)
        total, _ = util.log_density(model, (self.problem,), {}, sites)
        return float(total - _log_jacobian(sites["scale"]))

    def gradient(self, point: Values) -> Callable[[], object]:
        compiled, z = jax.jit(jax.value_and_grad(self._potential)), self._unconstrain(point)
        return lambda: jax.block_until_ready(compiled(z))

    def sample(self, warmup: int, draws: int, seed: int) -> Sampled:
        initialize, step = hmc.hmc(self._potential, algo="NUTS")

        def advance(state: hmc.HMCState, _: None) -> tuple[hmc.HMCState, tuple]:
            state = step(state)
            return state, (state.z, state.diverging, state.num_steps)

        def chain(z: Values, key: Array) -> tuple:
            state = initialize(z, warmup, dense_mass=self.dense, rng_key=key)
            return jax.lax.scan(advance, state, length=warmup + draws)

        inputs = self._unconstrain(self.problem.random_point(seed)), jax.random.PRNGKey(seed)
        compiled = jax.jit(chain).lower(*inputs).compile()
        began = time.process_time()
        with cut_off(dense_limit(self.problem.y.shape[1]) if self.dense else 0):
            _, output = jax.block_until_ready(compiled(*inputs))
        seconds = time.process_time() - began
        z, diverging, steps = jax.tree.map(lambda x: x[warmup:], output)
        return Sampled(_constrain(z), seconds, int(diverging.sum()), float(steps.mean()))


class NutpieOnJax(NumPyro):
    """nutpie's sampler around the jitted gradient, as nutpie itself wraps a JAX model."""

    def __init__(self, problem: Problem, *, low_rank: bool = False) -> None:
        self.problem, self.low_rank = problem, low_rank

    def sample(self, warmup: int, draws: int, seed: int) -> Sampled:
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        start, unravel = ravel_pytree(self._unconstrain(self.problem.random_point(seed)))
        compiled = jax.jit(jax.value_and_grad(lambda z: -self._potential(unravel(z))))

        def density(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = compiled(z)
            return float(value), np.asarray(grad)

        density(np.array(start))
        wrapped = from_pyfunc(
            start.size,
            make_logp_fn=lambda: density,
            make_expand_fn=lambda *seeds: lambda z: {"z": z.copy()},
            expanded_dtypes=[np.dtype(np.float64)],
            expanded_shapes=[start.shape],
            expanded_names=["z"],
            make_initial_point_fn=lambda seed: np.array(start),
        )
        options = {"progress_bar": False, "low_rank_modified_mass_matrix": self.low_rank}
        began = time.process_time()
        trace = nutpie.sample(
            wrapped, draws=draws, tune=warmup, chains=1, seed=seed, return_raw_trace=True, **options
        )
        seconds = time.process_time() - began
        (values,), (stats,) = trace.get_arrow_trace()
        z, diverging, steps = (
            np.array(column.to_pylist()[warmup:])
            for column in (values["z"], stats["diverging"], stats["n_steps"])
        )
        return Sampled(
            _constrain(jax.vmap(unravel)(z)), seconds, int(diverging.sum()), steps.mean()
        )


def likelihood_gradient(a: np.ndarray, sigma: np.ndarray, y: np.ndarray) -> Callable[[], object]:
    """The likelihood alone and its gradient, for one model or a batch, on rows as they come."""

    def one(a: Array, sigma: Array, y: Array) -> Array:
        return log_likelihood(a, sigma, jnp.linalg.cholesky(sigma), y)

    each = one if a.ndim == 3 else jax.vmap(one)
    compiled = jax.jit(jax.value_and_grad(lambda *x: each(*x).sum(), (0, 1)))
    inputs = [jnp.asarray(x) for x in (a, sigma, y)]
    return lambda: jax.block_until_ready(compiled(*inputs))
