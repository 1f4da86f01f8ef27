"""Two posteriors of posteriordb with local modes, written in Pyro from their Stan programs."""

import json

import pyro
import pyro.distributions as dist
import torch
from torch.distributions import constraints

_SUBSTEPS = 3  # of Runge and Kutta's method, in a year


def positive(name, law):
    """A site whose law is cut off at zero."""
    value = pyro.sample(name, dist.ImproperUniform(constraints.positive, (), law.batch_shape))
    pyro.factor(f"{name} prior", law.log_prob(value).sum())
    return value


def arma11(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    phi, theta = (pyro.sample(name, dist.Normal(0.0, 2.0)) for name in ("phi", "theta"))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    errors = []
    for surprise in y - mu - phi * torch.cat([mu[None], y[:-1]]):
        errors.append(surprise - theta * errors[-1] if errors else surprise)
    pyro.sample("errors", dist.Normal(0.0, sigma), obs=torch.stack(errors))


def lotka_volterra(y):
    theta = positive(
        "theta", dist.Normal(y.new_tensor([1, 0.05] * 2), y.new_tensor([0.5, 0.05] * 2))
    )
    start = pyro.sample("z_init", dist.LogNormal(y.new_full((2,), 10).log(), 1.0).to_event(1))
    sigma = pyro.sample("sigma", dist.LogNormal(y.new_full((2,), -1), 1.0).to_event(1))
    rates = theta.view(2, 2) * y.new_tensor([[1, -1], [-1, 1]]) / _SUBSTEPS
    growth, meeting = rates.unbind(1)

    def change(logs):
        return growth + meeting * logs.flip(0).exp()

    path = [z := start.log()]
    for _ in range(_SUBSTEPS * (len(y) - 1)):
        first = change(z)
        second = change(z + first / 2)
        third = change(z + second / 2)
        path.append(z := z + (first + 2 * (second + third) + change(z + third)) / 6)
    pyro.sample("y", dist.LogNormal(torch.stack(path[::_SUBSTEPS]), sigma).to_event(2), obs=y)


def load(model, shared):
    """A model's data, and the reference means and sds of its sites, in the order of the file."""
    entries = json.loads((shared / "reference" / "posteriordb.json").read_text())
    (entry,) = (x for name, x in entries.items() if name.endswith(model.__name__))
    data, reference = entry["data"], {}
    for name, moments in entry["reference"].items():
        reference.setdefault(name.split("[")[0], []).append((moments["mean"], moments["sd"]))
    y = [data["y_init"], *data["y"]] if "y_init" in data else data["y"]
    return torch.tensor(y, dtype=torch.get_default_dtype()), reference
