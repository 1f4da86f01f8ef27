"""How well the model explains some sequences: the bound, the likelihood, and its path's part."""

import math
from collections.abc import Iterator

import pyro
import torch
from pyro import poutine
from torch import Tensor

from ._core import Batch, DeepCore, chunk_sizes


def elbo(model: DeepCore, data: Batch, samples: int) -> float:
    """The bound on all of ``data``, with the prior's part counted once."""
    groups, total = data.groups(), 0.0
    for group in groups:
        for own, shared in _log_weights(model, group, samples):
            total += float(own.sum() + shared / len(groups)) / samples
    return total


def log_likelihood(model: DeepCore, data: Batch, samples: int) -> float:
    """The sum over sequences of the log of their mean importance weight."""
    total = 0.0
    for group in data.groups():
        weights = torch.cat([own for own, _ in _log_weights(model, group, samples)])
        total += float((weights.logsumexp(0) - math.log(samples)).sum())
    return total


def path_gain(model: DeepCore, data: Batch) -> Tensor:
    """How much better paths from the guide explain the rows than paths from the prior do.

    Returns:
        That gain in nats, and the number of rows.
    """
    total = data.y.new_zeros(2)
    for group in data.groups():
        seen = model._encode(group)
        for sign, z in ((1, seen.z), (-1, seen.z * math.nan)):
            x = model._sample_paths(group, seen._replace(z=z))
            law, filled = model.observations.masked(model._decode(x, group.covariates), group.y)
            total[0] += sign * law.log_prob(filled).sum()
        total[1] += (group.y == group.y).any(-1).sum()
    return total


def _log_weights(model: DeepCore, data: Batch, samples: int) -> Iterator[tuple[Tensor, Tensor]]:
    """``log p - log q`` of each ``(draw, sequence)``, and summed over the sites that all share."""
    for size in chunk_sizes(samples, data.y.shape[:2].numel(), model):
        draws = pyro.plate("draws", size, dim=-2, device=str(data.y.device))
        guide = poutine.trace(draws(model.guide)).get_trace(*data)
        joint = poutine.trace(poutine.replay(draws(model.model), guide)).get_trace(*data)
        own = data.y.new_zeros(size, len(data.y), dtype=torch.float64)
        shared = own.new_zeros(())
        for sign, trace in ((1, joint), (-1, guide)):
            trace = poutine.util.prune_subsample_sites(trace)
            trace.compute_log_prob()
            for site in (x for x in trace.nodes.values() if x["type"] == "sample"):
                if any(frame.name == "sequences" for frame in site["cond_indep_stack"]):
                    own += sign * site["log_prob"]
                else:
                    shared += sign * site["log_prob_sum"]
        yield own, shared
