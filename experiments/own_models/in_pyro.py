"""The models, as a user of Pyro writes them."""

from collections.abc import Callable
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torchstatvar as tsv
from torchstatvar.distributions import VAR, InnovationReparam, LatentVAR

from .tasks import Task


def _parameters(x: Tensor, m: int, lags: int, size: float) -> tuple[tsv.Dynamics, Tensor]:
    """Dynamics with LKJ noise, and a mean, for series of about that ``size``."""
    a = pyro.sample("a", dist.Normal(0.0, 0.5).expand([lags, m, m]).to_event(3))
    sd = pyro.sample("sd", dist.HalfNormal(size).expand([m]).to_event(1))
    factor = sd[:, None] * pyro.sample("corr", dist.LKJCholesky(m, 2.0))
    beta = pyro.sample("beta", dist.Normal(0.0, size).expand([x.shape[1], m]).to_event(2))
    return tsv.to_var(a, factor @ factor.T), x @ beta


def seasonal(y: Tensor, x: Tensor) -> None:
    dyn, loc = _parameters(x, y.shape[1], 2, 1.0)
    pyro.sample("y", VAR(dyn, len(y), loc), obs=y)


def plankton(y: Tensor, x: Tensor) -> None:
    dyn, loc = _parameters(x, y.shape[1], 1, 1.0)
    noise = pyro.sample("noise", dist.LogNormal(-1.0, 0.3))
    pyro.sample("y", LatentVAR(dyn, torch.eye(y.shape[1]), noise**2, len(y), loc), obs=y)


def counts(y: Tensor, x: Tensor, lags: int) -> None:
    dyn, loc = _parameters(x, y.shape[1], lags, 0.3)
    path = pyro.sample("path", VAR(dyn, len(y), loc))
    pyro.sample("y", dist.Poisson(y.mean(0) * path.exp()).to_event(2), obs=y)


def model_of(name: str, task: Task) -> Callable[[Tensor, Tensor], None]:
    if not name.startswith("counts"):
        return {"seasonal": seasonal, "plankton": plankton}[name]
    y = torch.tensor(task.y)
    config = {"path": InnovationReparam(y, exposure=y.mean(0))}
    return pyro.poutine.reparam(partial(counts, lags=task.lags), config)
