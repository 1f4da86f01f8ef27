"""Pyro's NUTS on a likelihood of one's own: yes-or-no series whose log odds are a hidden VAR.

    python experiments/latent/nuts.py

It runs with the path sampled through its innovations, and then directly, for comparison.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_median
from pyro.ops.stats import effective_sample_size
from torch import Tensor

import torchstatvar as tsv
from torchstatvar.distributions import VAR, InnovationReparam


def model(y: Tensor) -> None:
    steps, series = y.shape
    a = pyro.sample("a", dist.Normal(torch.eye(series)[None], 0.5).to_event(3))
    scale = pyro.sample("scale", dist.LogNormal(torch.zeros(series), 0.7).to_event(1))
    dyn = tsv.to_var(a, gamma0=scale.square().diag_embed())
    x = pyro.sample("x", VAR(dyn, duration=steps))
    pyro.sample("y", dist.Bernoulli(logits=x).to_event(2), obs=y)


def main(steps: int = 60, draws: int = 400, max_tree_depth: int = 10) -> dict[str, float]:
    """Returns the least effective sample size among the parameters, for each form."""
    pyro.set_rng_seed(0)
    truth = tsv.to_var(torch.tensor([[[2.0, 0.5], [-0.5, 1.0]]]), gamma0=torch.eye(2))
    y = dist.Bernoulli(logits=VAR(truth, duration=steps).sample()).sample()

    whitened = pyro.poutine.reparam(model, config={"x": InnovationReparam()})
    found = {}
    for name, form in {"innovations": whitened, "direct": model}.items():
        kernel = NUTS(form, init_strategy=init_to_median, max_tree_depth=max_tree_depth)
        mcmc = MCMC(kernel, draws, warmup_steps=draws // 2, disable_progbar=True)
        mcmc.run(y)
        samples = mcmc.get_samples(group_by_chain=True)
        found[name] = min(effective_sample_size(samples[k]).min().item() for k in ("a", "scale"))
        print(
            f"{name}: least ESS {found[name]:.0f} of {draws} draws, "
            f"{len(mcmc.diagnostics()['divergences']['chain 0'])} divergences, "
            f"mean scale {samples['scale'].mean((0, 1)).numpy().round(2)}"
        )
    return found


if __name__ == "__main__":
    main()
