"""Pyro's NUTS on a likelihood of one's own: yes-or-no series whose log odds are a hidden VAR.

python -m experiments.latent.nuts            # the path is sampled through its innovations
python -m experiments.latent.nuts --direct   # or as it is, for comparison
"""

import argparse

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


def main(direct: bool = False, steps: int = 60, draws: int = 400, depth: int = 10) -> dict:
    pyro.set_rng_seed(0)
    truth = tsv.to_var(torch.tensor([[[2.0, 0.5], [-0.5, 1.0]]]), gamma0=torch.eye(2))
    y = dist.Bernoulli(logits=VAR(truth, duration=steps).sample()).sample()

    form = model if direct else pyro.poutine.reparam(model, config={"x": InnovationReparam()})
    kernel = NUTS(form, init_strategy=init_to_median, max_tree_depth=depth)
    mcmc = MCMC(kernel, draws, warmup_steps=draws // 2, disable_progbar=True)
    mcmc.run(y)

    samples = mcmc.get_samples(group_by_chain=True)
    least = min(effective_sample_size(samples[name]).min().item() for name in ("a", "scale"))
    print(
        f"least ESS {least:.0f} of {draws} draws, "
        f"{len(mcmc.diagnostics()['divergences']['chain 0'])} divergences, "
        f"mean scale {samples['scale'].mean((0, 1)).numpy().round(2)}"
    )
    return samples


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--direct", action="store_true")
    main(parser.parse_args().direct)
