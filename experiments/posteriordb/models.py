"""The models of posteriordb's Stan programs, each written once for both Pyro and NumPyro."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyro
import torch

Data = dict[str, Any]
_SUBSTEPS = 3  # of Runge and Kutta's method, in a year


class Library(NamedTuple):
    """What a model is written in.

    Attributes:
        ppl: Pyro or NumPyro.
        dist: its distributions.
        xp: its functions of arrays.
        scan: ``scan(step, state, inputs)`` stacks the states after each ``step(state, input)``.
    """

    ppl: Any
    dist: Any
    xp: Any
    scan: Callable[..., Any]

    def flat(self, name: str, support: str, shape: tuple[int, ...] = ()) -> Any:
        """A site with a flat prior over its support."""
        law = self.dist.ImproperUniform(getattr(self.dist.constraints, support), (), shape)
        return self.ppl.sample(name, law)

    def restricted(self, name: str, support: str, law: Any) -> Any:
        """A site whose ``law`` is cut down to its support."""
        value = self.flat(name, support, law.batch_shape)
        self.ppl.factor(f"{name} prior", law.log_prob(value).sum())
        return value

    def normal(self, name: str, sd: float, size: int) -> Any:
        """A vector of independent normals around zero."""
        return self.ppl.sample(name, self.dist.Normal(self.xp.zeros(size), sd).to_event(1))

    def observe(self, law: Any, value: Any) -> None:
        self.ppl.sample("observed", law.to_event(len(law.batch_shape)), obs=value)


def _loop(step: Callable[..., Any], state: Any, inputs: Any) -> Any:
    return torch.stack([state := step(state, x) for x in inputs])


PYRO = Library(pyro, pyro.distributions, torch, _loop)


def ar(lib: Library, data: Data) -> None:
    (ppl, dist, xp, _), y, lags = lib, data["y"], data["K"]
    alpha, beta = ppl.sample("alpha", dist.Normal(0.0, 10.0)), lib.normal("beta", 10.0, lags)
    past = xp.stack([y[lags - k : -k] for k in range(1, lags + 1)], 1)
    sigma = ppl.sample("sigma", dist.HalfCauchy(2.5))
    lib.observe(dist.Normal(alpha + past @ beta, sigma), y[lags:])


def arma11(lib: Library, data: Data) -> None:
    (ppl, dist, xp, scan), y = lib, data["y"]
    mu = ppl.sample("mu", dist.Normal(0.0, 10.0))
    phi, theta = (ppl.sample(name, dist.Normal(0.0, 2.0)) for name in ("phi", "theta"))
    sigma = ppl.sample("sigma", dist.HalfCauchy(2.5))
    surprises = y - mu - phi * xp.concatenate([mu[None], y[:-1]])
    errors = scan(lambda error, surprise: surprise - theta * error, xp.zeros(()), surprises)
    lib.observe(dist.Normal(0.0, sigma), errors)


def garch11(lib: Library, data: Data) -> None:
    (ppl, dist, xp, scan), y = lib, data["y"]
    mu, alpha0 = lib.flat("mu", "real"), lib.flat("alpha0", "positive")
    alpha1 = ppl.sample("alpha1", dist.Uniform(0.0, 1.0))
    beta1 = ppl.sample("beta1", dist.Uniform(0.0, 1 - alpha1))
    ppl.factor("flat over the triangle", xp.log(1 - alpha1))
    first = xp.asarray(data["sigma1"] ** 2)
    later = scan(lambda old, news: news + beta1 * old, first, alpha0 + alpha1 * (y[:-1] - mu) ** 2)
    lib.observe(dist.Normal(mu, xp.sqrt(xp.concatenate([first[None], later]))), y)


def gp_poisson(lib: Library, data: Data) -> None:
    (ppl, dist, xp, _), x = lib, data["x"]
    rho, alpha = ppl.sample("rho", dist.Gamma(25.0, 4.0)), ppl.sample("alpha", dist.HalfNormal(2.0))
    cov = alpha**2 * xp.exp(-0.5 * ((x[:, None] - x) / rho) ** 2) + 1e-10 * xp.eye(len(x))
    f = ppl.deterministic("f", xp.linalg.cholesky(cov) @ lib.normal("whitened", 1.0, len(x)))
    lib.observe(dist.Poisson(xp.exp(f)), data["k"])


def hmm(lib: Library, data: Data) -> None:
    ppl, dist, xp, scan = lib
    rows = [ppl.sample(name, dist.Dirichlet(xp.ones(2))) for name in ("theta1", "theta2")]
    mu = lib.restricted("mu", "positive_ordered_vector", dist.Normal(xp.asarray([3.0, 10.0]), 1.0))
    moves, emitted = xp.log(xp.stack(rows)), dist.Normal(mu, 1.0).log_prob(data["y"][:, None])

    def forward(logs: Any, new: Any) -> Any:
        return xp.logaddexp(logs[0] + moves[0], logs[1] + moves[1]) + new

    last = scan(forward, emitted[0], emitted[1:])[-1]
    ppl.factor("observed", xp.logaddexp(last[0], last[1]))


def mixture(lib: Library, data: Data) -> None:
    ppl, dist, xp, _ = lib
    mu = lib.restricted("mu", "ordered_vector", dist.Normal(xp.zeros(2), 2.0))
    sigma = ppl.sample("sigma", dist.HalfNormal(2 * xp.ones(2)).to_event(1))
    theta = ppl.sample("theta", dist.Beta(5.0, 5.0))
    first, second = (dist.Normal(mu[i], sigma[i]).log_prob(data["y"]) for i in (0, 1))
    ppl.factor("observed", xp.logaddexp(first + xp.log(theta), second + xp.log(1 - theta)).sum())


def kilpisjarvi(lib: Library, data: Data) -> None:
    alpha, beta = (
        lib.ppl.sample(name, lib.dist.Normal(float(data[f"pmu{name}"]), float(data[f"ps{name}"])))
        for name in ("alpha", "beta")
    )
    lib.observe(lib.dist.Normal(alpha + beta * data["x"], lib.flat("sigma", "positive")), data["y"])


def diamonds(lib: Library, data: Data) -> None:
    (ppl, dist, _, _), x = lib, data["X"][:, 1:]
    b, level = lib.normal("b", 1.0, x.shape[1]), dist.StudentT(3.0, 8.0, 10.0)
    mean = ppl.sample("Intercept", level) + (x - x.mean(0)) @ b
    sigma = lib.restricted("sigma", "positive", dist.StudentT(3.0, 0.0, 10.0))
    lib.observe(dist.Normal(mean, sigma), data["Y"])


def regression(lib: Library, data: Data) -> None:
    beta, sigma = lib.normal("beta", 10.0, data["D"]), lib.dist.HalfNormal(10.0)
    lib.observe(lib.dist.Normal(data["X"] @ beta, lib.ppl.sample("sigma", sigma)), data["y"])


def lotka_volterra(lib: Library, data: Data) -> None:
    ppl, dist, xp, scan = lib
    prior = dist.Normal(xp.asarray([1, 0.05] * 2), xp.asarray([0.5, 0.05] * 2))
    theta = lib.restricted("theta", "positive", prior)
    start = ppl.sample("z_init", dist.LogNormal(xp.log(10 * xp.ones(2)), 1.0).to_event(1))
    sigma = ppl.sample("sigma", dist.LogNormal(-xp.ones(2), 1.0).to_event(1))
    growth, meeting = (theta.reshape(2, 2) * xp.asarray([[1, -1], [-1, 1]]) / _SUBSTEPS).T

    def change(logs: Any) -> Any:
        return growth + meeting * xp.exp(xp.flip(logs, (0,)))

    def advance(z: Any, _: Any) -> Any:
        first = change(z)
        second = change(z + first / 2)
        third = change(z + second / 2)
        return z + (first + 2 * (second + third) + change(z + third)) / 6

    later = scan(advance, xp.log(start), xp.zeros(_SUBSTEPS * data["N"]))
    path = xp.concatenate([xp.log(start)[None], later])[::_SUBSTEPS]
    lib.observe(dist.LogNormal(path, sigma), xp.concatenate([data["y_init"][None], data["y"]]))


def eight_schools(lib: Library, data: Data) -> None:
    ppl, dist, _, _ = lib
    mu, tau = ppl.sample("mu", dist.Normal(0.0, 5.0)), ppl.sample("tau", dist.HalfCauchy(5.0))
    theta = ppl.deterministic("theta", mu + tau * lib.normal("whitened", 1.0, data["J"]))
    lib.observe(dist.Normal(theta, data["sigma"]), data["y"])


MODELS = {
    "arK": ar,
    "arma11": arma11,
    "garch11": garch11,
    "gp_pois_regr": gp_poisson,
    "hmm_example": hmm,
    "low_dim_gauss_mix": mixture,
    "kilpisjarvi": kilpisjarvi,
    "diamonds": diamonds,
    "blr": regression,
    "lotka_volterra": lotka_volterra,
    "eight_schools_noncentered": eight_schools,
}
