"""How tight the structured guide is, where the exact answer is known.

    python -m experiments.deep.elbo_gap

With a linear decoder and Gaussian noise the deep model is a ``LatentVAR``. Its trained ELBO is set
beside that law's exact log likelihood at the same parameters, and beside the best ELBO that any
mean-field guide, independent over time, can reach. That has a closed form, so it owes nothing to
an optimiser; and the model is also trained afresh to suit it.
"""

import torch
from torch import Tensor

import torchstatvar as tsv
from torchstatvar.distributions import LatentVAR
from torchstatvar.models import DeepStateSpace


def as_latent_var(model: DeepStateSpace, duration: int) -> LatentVAR:
    """The linear Gaussian model in the data's units."""
    linear, units = model.decoder.linear, model.observations.units
    noise = (units.spread * model.observations.log_scale.exp()).square()
    dyn = tsv.to_var(model.latent.a, gamma0=torch.eye(model.dim))
    loads, loc = units.spread[:, None] * linear.weight, units.centre + units.spread * linear.bias
    return LatentVAR(dyn, loads, noise, duration, loc)


def best_mean_field(law: LatentVAR, y: Tensor) -> Tensor:
    """The ELBO of the best ``prod_t q(x[t])``, for p = 1.

    It has the posterior's mean and the diagonal blocks of its precision, and falls short of the
    log likelihood by half the difference in log determinants.
    """
    dyn, posterior, steps = law.dyn, law.posterior(y), law.duration
    phi, noise = dyn.phi[0], dyn.sigma.inverse()
    ahead = phi.T @ noise @ phi
    prior = [dyn.gamma0.inverse() + ahead, *[noise + ahead] * (steps - 2), noise]
    weights = ~y.isnan() / posterior.obs_cov[..., 0]
    blocks = torch.stack(prior) + law.obs_matrix.T * weights[..., None, :] @ law.obs_matrix
    peak = (blocks / (2 * torch.pi)).logdet().sum() / 2
    return law.log_prob(y).sum() - peak + posterior.log_prob(posterior.mean).sum()


def main(sequences: int = 16, duration: int = 100, steps: int = 600) -> dict[str, float]:
    torch.manual_seed(0)
    a = torch.tensor([[[2.0, -0.8, 0.0], [0.8, 2.0, 0.0], [0.0, 0.3, 1.0]]])
    truth = LatentVAR(tsv.to_var(a, gamma0=torch.eye(3)), 0.6 * torch.randn(8, 3), 1.0, duration)
    y = truth.sample((sequences,))
    y[torch.rand(y.shape) < 0.1] = torch.nan

    model = DeepStateSpace(series=8, dim=3, hidden=())
    model.fit(y, steps=steps)
    law = as_latent_var(model, duration)
    found = {
        "exact, at the true parameters": truth.log_prob(y).sum().item(),
        "exact": law.log_prob(y).sum().item(),
        "structured": model.elbo(y, samples=500),
        "mean field": best_mean_field(law, y).item(),
    }
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(steps // 4):
        optimizer.zero_grad()
        (-(bound := best_mean_field(as_latent_var(model, duration), y))).backward()
        optimizer.step()
    return found | {"mean field, refitted": bound.item()}


if __name__ == "__main__":
    results = main()
    for name, value in results.items():
        print(f"{name:30} {value:10.1f} {100 * (1 - value / results['exact']):+8.3f}%")
